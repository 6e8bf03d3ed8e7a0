//! A set of a shard's slots, by their places.

use std::ops::Range;

pub struct Places(Box<[u64]>);

impl Places {
    pub fn new(count: usize) -> Self {
        Self(vec![0; count.div_ceil(64)].into())
    }

    #[inline]
    pub fn set(&mut self, place: usize, is_in: bool) {
        let word = &mut self.0[place / 64];
        *word = *word & !(1 << (place % 64)) | u64::from(is_in) << (place % 64);
    }

    /// The set's members among `places`, in order.
    pub fn among(&self, places: Range<usize>) -> impl Iterator<Item = usize> {
        let members = (places.start / 64..places.end.div_ceil(64)).flat_map(|n| {
            let mut word = self.0[n];
            std::iter::from_fn(move || {
                let bit = (word != 0).then(|| word.trailing_zeros() as usize)?;
                word &= word - 1;
                Some(n * 64 + bit)
            })
        });
        members.filter(move |place| places.contains(place))
    }
}
