//! Holds each index against a `BTreeMap`.

use std::collections::BTreeMap;

use proptest::{prelude::*, test_runner::RngSeed};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};
use tidecache_store::index::{BPlusTree, Cell, CountingBloom, ExtendibleHash, Index, Tables};

/// For each hash, its handles in order; and the memory of the index under test.
#[derive(Default)]
struct Model(BTreeMap<u32, Vec<u32>>, Tables);

impl Model {
    fn toggle(&mut self, index: &mut impl Index, hash: u32, handle: u32) {
        let handles = self.0.entry(hash).or_default();
        let tables = &mut self.1;
        match handles.binary_search(&handle) {
            Ok(at) => {
                handles.remove(at);
                assert!(index.remove(tables, Cell::new(hash, handle)));
            }
            Err(at) => {
                handles.insert(at, handle);
                assert!(!index.remove(tables, Cell::new(hash, handle)));
                index.insert(tables, Cell::new(hash, handle + 1_000_000)).unwrap();
                index.repoint(tables, Cell::new(hash, handle + 1_000_000), handle);
            }
        }
        tables.tidy(|owner, table| index.follow(owner.hash, table));
        let mut offered = Vec::new();
        let taken = index.find(tables, hash, |candidate| {
            offered.push(candidate);
            false
        });
        assert_eq!((taken, &offered), (None, &*handles));
        assert_eq!(index.find(tables, hash, |_| true), handles.first().copied());
    }

    fn check_scan(&self, index: &impl Index, from: u32, most: usize) {
        let mut scanned = Vec::new();
        index.scan(&self.1, from, |cell| {
            scanned.push((cell.hash(), cell.handle()));
            scanned.len() < most
        });
        let cells =
            self.0.range(from..).flat_map(|(&hash, all)| all.iter().map(move |&h| (hash, h)));
        assert_eq!(scanned, cells.take(most).collect::<Vec<_>>());
    }
}

/// Spread hashes, hashes with a long common prefix, equal ones, and both ends of the range.
fn hashes() -> impl Strategy<Value = u32> {
    prop_oneof![4 => any::<u32>(), 2 => 0..64u32, 1 => u32::MAX - 3..=u32::MAX, 1 => Just(1 << 31)]
}

fn agrees(mut index: impl Index, toggles: &[(u32, u32)]) {
    let mut model = Model::default();
    // The second pass undoes the first, which takes every index through its merges.
    for &(hash, handle) in toggles.iter().chain(toggles) {
        model.toggle(&mut index, hash, handle);
        model.check_scan(&index, hash.wrapping_sub(handle), 5);
    }
    model.check_scan(&index, 0, usize::MAX);
}

fn grows_and_shrinks(mut index: impl Index) {
    let mut rng = StdRng::seed_from_u64(1);
    let mut cells: Vec<(u32, u32)> = (0..60_000).map(|handle| (rng.random(), handle)).collect();
    let mut model = Model::default();
    cells.iter().for_each(|&(hash, handle)| model.toggle(&mut index, hash, handle));
    model.check_scan(&index, 0, usize::MAX);
    assert!((8..18).contains(&(index.bytes() / cells.len())), "{}", index.bytes());

    cells.shuffle(&mut rng);
    for part in cells.chunks(10_000) {
        part.iter().for_each(|&(hash, handle)| model.toggle(&mut index, hash, handle));
        model.check_scan(&index, 0, usize::MAX);
    }
    assert!(index.bytes() < 256, "{} bytes left", index.bytes());
}

macro_rules! index_tests {
    ($module:ident, $index:expr) => {
        mod $module {
            use super::*;

            proptest! {
                #![proptest_config(ProptestConfig {
                    cases: 24,
                    rng_seed: RngSeed::Fixed(7),
                    failure_persistence: None,
                    ..ProptestConfig::default()
                })]

                #[test]
                fn agrees_with_a_btree_map(toggles in prop::collection::vec((hashes(), 0..700u32), 0..4000)) {
                    agrees($index, &toggles);
                }
            }

            #[test]
            fn holds_a_large_slot_compactly_and_gives_the_memory_back() {
                grows_and_shrinks($index);
            }
        }
    };
}

index_tests!(extendible_hash, ExtendibleHash::new(0));
index_tests!(bplus_tree, BPlusTree::default());
index_tests!(counting_bloom, CountingBloom::default());
