//! Measures what a miss costs: the time until the key is written.

use crate::Time;

/// The misses that are timed at once.
const WAYS: usize = 8;
/// A write that comes later than this is not taken for the miss's fill.
const MAX_DELAY_US: u64 = 2_000_000;

/// One tenant's misses in one shard.
#[derive(Default)]
pub struct MissTimer {
    /// A key's hash, and when it first missed.
    waiting: [(u64, u64); WAYS],
    total_us: u64,
    fills: u64,
}

impl MissTimer {
    #[inline]
    pub fn missed(&mut self, hash: u64, now: Time) {
        let way = &mut self.waiting[hash as usize % WAYS];
        if way.1 == 0 || now.0.saturating_sub(way.1) > MAX_DELAY_US {
            *way = (hash, now.0);
        }
    }

    #[inline]
    pub fn written(&mut self, hash: u64, now: Time) {
        let way = &mut self.waiting[hash as usize % WAYS];
        if way.0 == hash
            && let took_us @ ..=MAX_DELAY_US = now.0.saturating_sub(std::mem::take(way).1)
        {
            self.total_us += took_us;
            self.fills += 1;
        }
    }

    /// The time that the fills since the last call took together, and their number.
    pub fn take(&mut self) -> (u64, u64) {
        (std::mem::take(&mut self.total_us), std::mem::take(&mut self.fills))
    }
}
