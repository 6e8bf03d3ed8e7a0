//! Remembers the keys that were evicted last, in two bytes each.
//!
//! Keys hash to small sets, and each set forgets its oldest, which comes close to one long queue.
//! About one unknown key in 4,000 is taken for a remembered one.

const WAYS: usize = 16;

#[derive(Default)]
pub struct Ghost {
    /// Fingerprints, newest first; 0 is an empty way.
    sets: Vec<[u16; WAYS]>,
}

impl Ghost {
    /// Remembers a key, among about `keys` others.
    pub fn remember(&mut self, hash: u64, keys: usize) {
        let wanted = keys.div_ceil(WAYS).max(1);
        // Fingerprints cannot be rehashed, so resizing forgets them all. Do it seldom.
        if wanted.abs_diff(self.sets.len()) * 4 > wanted {
            self.sets = vec![[0; WAYS]; wanted];
        }
        if let Some((set, fingerprint)) = self.locate(hash) {
            set.rotate_right(1);
            set[0] = fingerprint;
        }
    }

    /// Forgets the key, and says whether it was remembered.
    pub fn take(&mut self, hash: u64) -> bool {
        let Some((set, fingerprint)) = self.locate(hash) else { return false };
        let Some(way) = set.iter().position(|&held| held == fingerprint) else { return false };
        set[way] = 0;
        set[way..].rotate_left(1);
        true
    }

    #[inline]
    pub fn charge(&self) -> usize {
        size_of_val(&self.sets[..])
    }

    fn locate(&mut self, hash: u64) -> Option<(&mut [u16; WAYS], u16)> {
        let set = ((hash >> 32) * self.sets.len() as u64) >> 32;
        Some((self.sets.get_mut(set as usize)?, (hash as u16).max(1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_key_is_forgotten_and_a_taken_one_is_gone() {
        let mut ghost = Ghost::default();
        (1..=17).for_each(|hash| ghost.remember(hash, WAYS));
        assert_eq!([1, 2, 17, 17].map(|hash| ghost.take(hash)), [false, true, true, false]);
    }
}
