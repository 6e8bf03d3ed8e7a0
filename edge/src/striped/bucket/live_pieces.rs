//! The pieces that must be kept, in a fixed amount of memory however many there are.

use tidecache_bucket::Id;

/// With 5 million pieces, one stray in 300 is taken for a live one.
const BITS: usize = 64 << 20;
const PROBES: u64 = 5;

/// A Bloom filter. Each has a seed of its own, so a stray that one pass keeps goes in another.
pub struct LivePieces {
    words: Vec<u64>,
    seed: u64,
}

impl LivePieces {
    pub fn new() -> Self {
        Self { words: vec![0; BITS / 64], seed: tidecache_machine::random() }
    }

    fn bits(&self, piece: Id) -> impl Iterator<Item = (usize, u64)> + use<> {
        let hash = xxhash_rust::xxh3::xxh3_128_with_seed(&piece.0.to_le_bytes(), self.seed);
        (0..PROBES).map(move |probe| {
            let bit =
                (hash as u64).wrapping_add(probe.wrapping_mul((hash >> 64) as u64)) as usize % BITS;
            (bit / 64, 1 << (bit % 64))
        })
    }

    pub fn insert(&mut self, piece: Id) {
        self.bits(piece).for_each(|(word, bit)| self.words[word] |= bit);
    }

    pub fn may_hold(&self, piece: Id) -> bool {
        self.bits(piece).all(|(word, bit)| self.words[word] & bit != 0)
    }
}
