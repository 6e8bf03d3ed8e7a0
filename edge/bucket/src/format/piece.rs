//! Pieces: the bytes of one PUT or one part, cut into stripes.
//!
//! An empty piece has one stripe all the same, a *placeholder* with a single zero byte. Its chunks
//! tell a manifest that is alive from a late copy of one that has been removed. The first release
//! wrote no placeholders.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tidecache_erasure::Code;

use super::Id;

/// With many data chunks each is smaller than this, so that a stripe is never more than 8 MiB.
const MAX_CHUNK_BYTES: usize = 1 << 20;
const MAX_STRIPE_BYTES: usize = 8 << 20;

/// Where a chunk is: its origin's id, and that origin's position in the list when it was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place(pub u32, pub u8);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Piece {
    pub id: Id,
    pub size: u64,
    data: usize,
    parity: usize,
    /// The size of every stripe but the last.
    stripe_bytes: usize,
    /// From each of these stripes on, the places of the K + R chunks.
    runs: Vec<(u32, Vec<Place>)>,
}

impl Piece {
    pub(crate) fn empty(id: Id, code: Code) -> Self {
        let chunk_bytes = MAX_CHUNK_BYTES.min(MAX_STRIPE_BYTES / code.data().next_power_of_two());
        let data = code.data();
        let parity = code.parity();
        Self { id, size: 0, data, parity, stripe_bytes: data * chunk_bytes, runs: Vec::new() }
    }

    /// The same piece with no stripes yet.
    pub fn cleared(&self) -> Self {
        Self { size: 0, runs: Vec::new(), ..*self }
    }

    pub fn append(&mut self, stripe: Stripe) {
        self.size += stripe.bytes as u64;
        if self.runs.last().is_none_or(|(_, places)| *places != stripe.places) {
            self.runs.push((stripe.number, stripe.places));
        }
    }

    /// The same piece once its only stripe is known to be a placeholder.
    pub fn emptied(self) -> Self {
        Self { size: 0, ..self }
    }

    /// The bytes in its stripes.
    fn stored_bytes(&self) -> u64 {
        self.size.max(u64::from(!self.runs.is_empty()))
    }

    pub fn stripe_bytes(&self) -> usize {
        self.stripe_bytes
    }

    pub fn stripe_count(&self) -> u32 {
        self.stored_bytes().div_ceil(self.stripe_bytes as u64) as u32
    }

    pub fn stripe(&self, number: u32) -> Stripe {
        let run = self.runs.partition_point(|&(first, _)| first <= number) - 1;
        let left = self.stored_bytes() - u64::from(number) * self.stripe_bytes as u64;
        Stripe {
            piece: self.id,
            number,
            bytes: left.min(self.stripe_bytes as u64) as usize,
            data: self.data,
            places: self.runs[run].1.clone(),
        }
    }

    pub fn stripes(&self) -> impl Iterator<Item = Stripe> + '_ {
        (0..self.stripe_count()).map(|number| self.stripe(number))
    }

    pub(crate) fn is_valid(&self) -> bool {
        super::code(self.data, self.parity).is_some()
            && (1..=MAX_STRIPE_BYTES).contains(&self.stripe_bytes)
            && self.size / (self.stripe_bytes as u64) < u32::MAX.into()
            && self.runs.first().map_or(self.size == 0, |&(first, _)| first == 0)
            && self.runs.is_sorted_by(|a, b| a.0 < b.0)
            && self.runs.iter().all(|(_, places)| places.len() == self.data + self.parity)
    }
}

/// All that it takes to read one stripe.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    pub piece: Id,
    pub number: u32,
    /// The stripe's size, without the zeros that fill up the last chunks.
    pub bytes: usize,
    /// K.
    pub data: usize,
    pub(crate) places: Vec<Place>,
}

impl Stripe {
    /// Must be checked of one that comes from another process.
    pub fn is_valid(&self) -> bool {
        super::code(self.data, self.places.len().saturating_sub(self.data)).is_some()
            && (1..=MAX_STRIPE_BYTES).contains(&self.bytes)
    }

    pub(crate) fn code(&self) -> Code {
        Code::new(self.data, self.places.len() - self.data).expect("the stripe is valid")
    }

    pub fn chunk_bytes(&self) -> usize {
        self.bytes.div_ceil(self.data)
    }

    /// The memory of all its chunks.
    pub fn coded_bytes(&self) -> usize {
        self.chunk_bytes() * self.chunk_count()
    }

    /// K + R.
    pub fn chunk_count(&self) -> usize {
        self.places.len()
    }

    /// The data chunks that hold these bytes of the stripe, each with its share of them.
    pub fn cut(&self, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> + use<> {
        let size = self.chunk_bytes();
        (range.start / size..range.end.div_ceil(size)).map(move |index| {
            (index, range.start.saturating_sub(index * size)..size.min(range.end - index * size))
        })
    }
}
