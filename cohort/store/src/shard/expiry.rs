//! Frees the expired entries that nobody reads.

use super::Shard;
use crate::{
    Time,
    entry::{self, EXPIRES_AT},
    handle::Handle,
};

/// The progress of a pass over the arena that frees expired entries.
pub(super) struct Sweep {
    next: Option<Handle>,
    /// No entry expires earlier, apart from those that the current pass has yet to reach.
    earliest_ms: u64,
}

impl Sweep {
    pub const IDLE: Self = Self { next: None, earliest_ms: u64::MAX };

    #[inline]
    pub fn expect(&mut self, expires_at_ms: u64) {
        if (1..self.earliest_ms).contains(&expires_at_ms) {
            self.earliest_ms = expires_at_ms;
        }
    }
}

impl Shard {
    #[inline]
    pub fn expect_expiry(&mut self, expires_at_ms: u64) {
        self.sweep.expect(expires_at_ms);
    }

    /// Looks at up to `cells` cells and frees those that have expired. Returns how many it freed,
    /// or `None` if nothing can have expired.
    pub fn sweep(&mut self, now: Time, cells: usize) -> Option<usize> {
        if self.sweep.next.is_none() {
            if now.ms() < self.sweep.earliest_ms {
                return None;
            }
            self.sweep = Sweep { next: Some(Handle(0)), earliest_ms: u64::MAX };
        }
        let mut freed = 0;
        for _ in 0..cells {
            let found = self.sweep.next.and_then(|next| self.entries.arena.first_from(next));
            self.sweep.next = found.map(|handle| Handle(handle.0 + 1));
            let Some(handle) = found else { break };
            let cell = self.entries.arena.cell(handle);
            if entry::is_hole(cell) {
                continue;
            }
            if entry::has_expired(cell, now.ms()) {
                let spot = self.spot_of(handle);
                self.note_departure(spot.place, handle);
                self.remove(spot);
                freed += 1;
            } else {
                self.sweep.expect(entry::get(cell, EXPIRES_AT));
            }
        }
        Some(freed)
    }
}
