//! Each kind against a plain vector, while a replica and a move follow it.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tidecache_collections::{Bound, Collection, Kind, Large, Outcome, Patch, score};

const KINDS: [Kind; 4] = [Kind::Hash, Kind::Set, Kind::SortedSet, Kind::List];

type Model = Vec<(Vec<u8>, Vec<u8>)>;

fn in_order(kind: Kind, mut model: Model) -> Model {
    let place = |it: &(Vec<u8>, Vec<u8>)| (score::decode(&it.1), it.0.clone());
    match kind {
        Kind::Hash | Kind::Set => model.sort(),
        Kind::SortedSet => model.sort_by(|a, b| place(a).partial_cmp(&place(b)).unwrap()),
        Kind::List => {}
    }
    model
}

fn contents(collection: &Collection) -> Model {
    let mut all = Vec::new();
    collection.visit(0..collection.len(), false, |entry| {
        all.push((entry.member.to_vec(), entry.value.to_vec()));
        true
    });
    if matches!(collection.kind(), Kind::Hash | Kind::Set) {
        all.sort();
    }
    all
}

/// Makes one random change to both. `adds` is the chance that it adds a member.
fn change(collection: &mut Collection, model: &mut Model, adds: f64, rng: &mut StdRng) {
    let kind = collection.kind();
    let number = rng.random_range(0..6000);
    let member = format!("{number:0width$}", width = if number % 50 == 0 { 700 } else { 30 });
    let member = member.into_bytes();
    let value = match kind {
        Kind::Hash => vec![7; rng.random_range(0..20)],
        Kind::SortedSet => score::Encoded::new(rng.random_range(-50..50).into()).as_bytes().into(),
        _ => Vec::new(),
    };
    if !model.is_empty() && !rng.random_bool(adds) {
        let index = rng.random_range(0..model.len());
        let (member, _) = model.remove(index);
        match kind {
            Kind::List => collection.remove_range(index..index + 1),
            _ => assert!(collection.remove(&member)),
        }
    } else if kind == Kind::List {
        let index = [0, model.len(), rng.random_range(0..=model.len())][number % 3];
        collection.insert_at(index, &member);
        model.insert(index, (member, value));
    } else {
        let old = model.iter().position(|it| it.0 == member).map(|index| model.swap_remove(index));
        assert_eq!(collection.put(&member, &value), old.is_none());
        model.push((member, value));
    }
}

fn follow(copy: &mut Large, patch: &[u8]) {
    let patch = Patch::read(patch).unwrap();
    if patch.base == 0 {
        *copy = Large::new(patch.kind, 1);
    }
    copy.apply(&patch).unwrap();
}

#[test]
fn a_collection_grows_from_packed_to_large_and_keeps_its_members_in_order() {
    for kind in KINDS {
        let mut rng = StdRng::seed_from_u64(1);
        let mut collection = Collection::empty(kind, 1);
        let mut model = Model::new();
        for step in 0..6000 {
            change(&mut collection, &mut model, 0.8, &mut rng);
            if step < 300 || step % 1000 == 999 {
                assert_eq!(contents(&collection), in_order(kind, model.clone()), "{kind:?} {step}");
            }
        }
        if kind == Kind::SortedSet {
            let below = model.iter().filter(|it| score::decode(&it.1) < 7.0).count();
            assert_eq!(collection.rank(Bound::BeforeScore(7.0)), below);
        }
        let loaded = Collection::load(&collection.dump(usize::MAX).unwrap(), 2).unwrap();
        assert_eq!(contents(&loaded), contents(&collection));
        assert!(matches!(collection.finish(), Outcome::Grown(_)));
    }
}

#[test]
fn a_replica_and_a_move_end_with_the_same_members_and_an_undo_with_the_first_ones() {
    for kind in KINDS {
        let mut rng = StdRng::seed_from_u64(2);
        let [mut large, mut replica, mut target] = [(); 3].map(|()| Large::new(kind, 1));
        let mut model = Model::new();
        (0..3000)
            .for_each(|_| change(&mut Collection::large(&mut large), &mut model, 1.0, &mut rng));
        let first = in_order(kind, model.clone());
        large.forget_followers(true);
        large.begin_undo();
        let mut is_whole = false;
        for version in 1..1500 {
            large.follow_for_replica(version);
            change(&mut Collection::large(&mut large), &mut model, 0.5, &mut rng);
            let patch = large.patch_for_replica(version + 1, usize::MAX).unwrap();
            assert!(version == 1 || patch.len() < 800, "a patch has one edit");
            follow(&mut replica, &patch);
            let patch;
            (patch, is_whole) = large.patch_for_move(1, version + 1, 100);
            follow(&mut target, &patch);
        }
        assert!(is_whole);
        for copy in [&mut large, &mut replica, &mut target] {
            assert_eq!(contents(&Collection::large(copy)), in_order(kind, model.clone()));
        }
        large.undo();
        assert_eq!(contents(&Collection::large(&mut large)), first);
    }
}

#[test]
fn an_emptied_collection_gives_its_memory_back() {
    for kind in KINDS {
        let mut rng = StdRng::seed_from_u64(3);
        let mut large = Large::new(kind, 1);
        let mut model = Model::new();
        (0..4000)
            .for_each(|_| change(&mut Collection::large(&mut large), &mut model, 1.0, &mut rng));
        let data_bytes: usize = model.iter().map(|it| it.0.len() + it.1.len()).sum();
        assert!((data_bytes..3 * data_bytes).contains(&large.bytes()), "{kind:?}");
        while !model.is_empty() {
            change(&mut Collection::large(&mut large), &mut model, 0.0, &mut rng);
        }
        assert!(large.bytes() < 16 << 10, "{kind:?} keeps {} bytes", large.bytes());
    }
}

#[test]
fn a_scan_sees_each_lasting_member_once_while_the_table_grows_and_shrinks() {
    let mut set = Collection::empty(Kind::Set, 1);
    let name = |n: u32| n.to_string().into_bytes();
    (0..500).for_each(|n| _ = set.put(&name(n), &[]));
    let mut seen = Vec::new();
    let mut cursor = 0;
    for round in 0.. {
        let (found, next) = set.scan(cursor, 20);
        seen.extend(found.iter().filter(|it| it.member.len() < 4).map(|it| it.member.to_vec()));
        cursor = next;
        if cursor == 0 {
            break;
        }
        for n in 1000..4000 {
            _ = if round % 2 == 0 { set.put(&name(n), &[]) } else { set.remove(&name(n)) };
        }
    }
    let mut all = Vec::from_iter((0..500).map(name));
    all.sort();
    seen.sort();
    assert_eq!(seen, all);
}

#[test]
fn a_patch_that_does_not_suit_its_collection_is_refused() {
    for edits in [&[3, 0][..], &[2, 1, 0], &[0, 1, b'a', 0], &[9], &[2, 0, 5]] {
        let patch = [&[4, 0, 0, 0, 0, 0, 0, 0, 0], edits].concat();
        assert!(Large::new(Kind::List, 1).apply(&Patch::read(&patch).unwrap()).is_err());
    }
}
