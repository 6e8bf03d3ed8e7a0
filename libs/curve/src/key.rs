//! What a sample keeps of a key and of its entry.

use tidecache_api::slot::Slot;

/// The usual multiplier for spreading the bits of a number.
const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;

/// A key, by as much of it as a sample needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Key {
    /// The hash must be the same on every cohort of the pool.
    pub hash: u32,
    pub slot: Slot,
    /// A digest of its key space, by which a flush finds it.
    pub space: u8,
}

impl Key {
    /// A hash whose every bit varies, though a sample has only small values of `hash`.
    pub(crate) fn mixed(self) -> u64 {
        let both = u64::from(self.hash) << 16 | u64::from(self.slot);
        let product = both.wrapping_mul(GOLDEN_RATIO);
        (product ^ product >> 32).wrapping_mul(GOLDEN_RATIO).rotate_left(16)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    /// The memory that it takes.
    pub bytes: u32,
    /// 0 if it never expires.
    pub expires_at_ms: u64,
}
