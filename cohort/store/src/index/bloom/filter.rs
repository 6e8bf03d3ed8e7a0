//! A counting Bloom filter, from Fan et al., "Summary cache: a scalable wide-area web cache
//! sharing protocol". All the counters of one hash are in one 128-bit block.

use crate::index::allocated;

const COUNTERS_PER_BLOCK: u64 = 32;
/// Eight counters for each hash, of which three are used: about 4% false positives.
const HASHES_PER_BLOCK: usize = 4;
const PROBES: u64 = 3;
/// A counter that gets here has lost count, and stays: lowering it could hide a hash that is
/// still present.
const SATURATED: u128 = 15;

/// Blocks of 4-bit counters.
pub struct Filter(Box<[u128]>);

impl Filter {
    /// An empty filter sized for this many hashes.
    pub fn new(hashes: usize) -> Self {
        Self(vec![0; hashes.div_ceil(HASHES_PER_BLOCK).max(1)].into())
    }

    pub fn add(&mut self, hash: u32) {
        let (block, shifts) = self.probes(hash);
        for shift in shifts {
            if self.counter(block, shift) < SATURATED {
                self.0[block] += 1 << shift;
            }
        }
    }

    /// Takes away a hash that was added.
    pub fn remove(&mut self, hash: u32) {
        let (block, shifts) = self.probes(hash);
        for shift in shifts {
            if self.counter(block, shift) < SATURATED {
                self.0[block] -= 1 << shift;
            }
        }
    }

    /// False means that the hash is certainly absent.
    #[inline]
    pub fn may_contain(&self, hash: u32) -> bool {
        let (block, mut shifts) = self.probes(hash);
        shifts.all(|shift| self.counter(block, shift) > 0)
    }

    pub fn heap_bytes(&self) -> usize {
        allocated(size_of_val(&*self.0))
    }

    #[inline]
    fn counter(&self, block: usize, shift: u64) -> u128 {
        self.0[block] >> shift & SATURATED
    }

    #[inline]
    fn probes(&self, hash: u32) -> (usize, impl Iterator<Item = u64> + use<>) {
        // A run's hashes share their high bits, so spread the low ones over the word.
        let mixed = u64::from(hash).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let block = ((mixed >> 48) * self.0.len() as u64) >> 16;
        let shifts =
            (0..PROBES).map(move |probe| (mixed >> (28 + 5 * probe)) % COUNTERS_PER_BLOCK * 4);
        (block as usize, shifts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saturated_counter_never_hides_a_hash() {
        let mut filter = Filter::new(1);
        (0..1000).for_each(|hash| filter.add(hash));
        assert_eq!(filter.0[0], u128::MAX);
        (1..1000).for_each(|hash| filter.remove(hash));
        assert!(filter.may_contain(0));
    }

    #[test]
    fn most_absent_hashes_are_refused_and_removal_clears_the_counters() {
        let hash = |n: u32| xxhash_rust::xxh3::xxh3_64(&n.to_le_bytes()) as u32;
        let mut filter = Filter::new(256);
        (0..256).for_each(|n| filter.add(hash(n)));
        let false_positives = (256..10_256).filter(|&n| filter.may_contain(hash(n))).count();
        assert!(false_positives < 700, "{false_positives} of 10,000");
        (0..256).for_each(|n| filter.remove(hash(n)));
        assert!(filter.0.iter().all(|&block| block == 0));
    }
}
