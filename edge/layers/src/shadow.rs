//! A list of keys in LRU order, which gives each access's reuse distance in O(log n).

use std::hash::Hash;

use foldhash::HashMap;

const FEWEST_STAMPS: usize = 64;

pub struct Shadow<K> {
    /// Each key's stamp, which is its place in `order`.
    stamps: HashMap<K, usize>,
    /// The keys, oldest first, with a gap where a key has been used again.
    order: Vec<Option<(K, u64)>>,
    /// A Fenwick tree over the weights in `order`, from index 1.
    sums: Vec<u64>,
    oldest: usize,
    total: u64,
    capacity: u64,
}

impl<K: Copy + Eq + Hash> Shadow<K> {
    pub fn new(capacity: u64) -> Self {
        let stamps = HashMap::default();
        let sums = vec![0; FEWEST_STAMPS + 1];
        Self { stamps, order: Vec::new(), sums, oldest: 0, total: 0, capacity }
    }

    /// The least capacity with which an LRU cache would have had the key, if that is within its own.
    pub fn access(&mut self, key: K, weight: u64) -> Option<u64> {
        let distance = self.stamps.get(&key).copied().map(|stamp| {
            let distance = self.total - self.weight_before(stamp);
            self.clear(stamp);
            distance
        });
        if self.order.len() + 1 == self.sums.len() {
            self.renumber();
        }
        self.push(key, weight);
        while self.total > self.capacity {
            self.clear(self.oldest);
            self.oldest += 1;
        }
        distance
    }

    fn push(&mut self, key: K, weight: u64) {
        self.stamps.insert(key, self.order.len());
        self.add(self.order.len(), weight);
        self.order.push(Some((key, weight)));
    }

    fn clear(&mut self, stamp: usize) {
        if let Some((key, weight)) = self.order[stamp].take() {
            self.stamps.remove(&key);
            self.add(stamp, weight.wrapping_neg());
        }
    }

    fn add(&mut self, stamp: usize, weight: u64) {
        self.total = self.total.wrapping_add(weight);
        let mut node = stamp + 1;
        while let Some(sum) = self.sums.get_mut(node) {
            *sum = sum.wrapping_add(weight);
            node += node & node.wrapping_neg();
        }
    }

    fn weight_before(&self, stamp: usize) -> u64 {
        let nodes = std::iter::successors(Some(stamp), |&node| Some(node & node.wrapping_sub(1)));
        nodes.take_while(|&node| node > 0).map(|node| self.sums[node]).sum()
    }

    /// Closes the gaps, and leaves as many free stamps as there are keys.
    fn renumber(&mut self) {
        let keys = std::mem::take(&mut self.order);
        self.sums = vec![0; 2 * self.stamps.len() + FEWEST_STAMPS];
        self.oldest = 0;
        self.total = 0;
        keys.into_iter().flatten().for_each(|(key, weight)| self.push(key, weight));
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn distances_are_those_of_a_plain_list() {
        let mut shadow = Shadow::new(500);
        let mut list = Vec::new();
        let mut rng = StdRng::seed_from_u64(7);
        let weight = |key: &u64| key % 9 + 1;
        for _ in 0..20_000 {
            let key = rng.random_range(0..200);
            let place = list.iter().position(|&other| other == key);
            let expected = place.map(|place| list[place..].iter().map(weight).sum());
            assert_eq!(shadow.access(key, weight(&key)), expected);
            place.map(|place| list.remove(place));
            list.push(key);
            while list.iter().map(weight).sum::<u64>() > 500 {
                list.remove(0);
            }
        }
    }
}
