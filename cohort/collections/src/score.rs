//! Scores, and places in a sorted set's order: by score, and then by member.

use crate::Entry;

/// A score as a page holds it: big-endian, without the zeros at its end. 7 takes two bytes.
pub struct Encoded([u8; 8], usize);

impl Encoded {
    #[inline]
    pub fn new(score: f64) -> Self {
        let bits = score.to_bits();
        Self(bits.to_be_bytes(), 8 - bits.trailing_zeros() as usize / 8)
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0[..self.1]
    }
}

#[inline]
pub fn decode(bytes: &[u8]) -> f64 {
    let shifted = bytes.iter().zip((0..8).rev()).map(|(&byte, n)| u64::from(byte) << (8 * n));
    f64::from_bits(shifted.sum())
}

/// A place between two members.
#[derive(Debug, Clone, Copy)]
pub enum Bound<'a> {
    BeforeScore(f64),
    AfterScore(f64),
    /// These two have a meaning only where all scores are equal.
    BeforeMember(&'a [u8]),
    AfterMember(&'a [u8]),
    /// Where this score and member are, or would be.
    At(f64, &'a [u8]),
}

impl Bound<'_> {
    /// Whether the bound lies after a member, which is looked at only if its score cannot tell.
    #[inline]
    pub(crate) fn is_after<'m>(self, score: f64, member: impl FnOnce() -> &'m [u8]) -> bool {
        match self {
            Self::BeforeScore(limit) => score < limit,
            Self::AfterScore(limit) => score <= limit,
            Self::BeforeMember(limit) => member() < limit,
            Self::AfterMember(limit) => member() <= limit,
            Self::At(limit, name) => score < limit || (score == limit && member() < name),
        }
    }

    #[inline]
    pub(crate) fn is_after_entry(self, entry: Entry) -> bool {
        self.is_after(decode(entry.value), || entry.member)
    }
}
