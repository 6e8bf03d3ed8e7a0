//! The work that no request waits for, in steps that each hold a shard's lock briefly.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::{Padded, Store};
use crate::{SpacedKey, Time, region::HugePage, shard::Shard};

/// The cells that one step of the expiry sweep looks at, under one hold of the lock.
const SWEEP_STEP_CELLS: usize = 512;
/// The steps that one round of upkeep takes in a shard while they find little to free.
const SWEEP_STEPS: usize = 16;
/// The moves that a policy's maintainer makes under one hold of the lock, and the holds in a round.
const MAINTAINER_MOVES: usize = 256;
const MAINTAINER_STEPS: usize = 32;
const HUGE_PAGES_PER_ROUND: usize = 32;
/// The time in which a change of request rate is 63% reflected.
const RATE_TIME_CONSTANT: Duration = Duration::from_secs(1);

impl Store {
    /// Updates request rates, frees expired entries, and does the policies' background work. Call
    /// it a few times a second, with the time since the last call.
    pub fn maintain(&self, now: Time, elapsed: Duration) {
        self.maintain_entries(now, elapsed);
        (0..HUGE_PAGES_PER_ROUND).take_while(|_| self.make_huge_page()).for_each(drop);
    }

    /// Turns one full region into a huge page, and says whether there was one to turn. The kernel
    /// copies its 2 MiB meanwhile.
    pub fn make_huge_page(&self) -> bool {
        let mut shards = self.shards.iter();
        let full = shards.find_map(|Padded(lock)| lock.lock().entries.arena.next_for_huge_page());
        full.map(HugePage::collapse).is_some()
    }

    /// All of [`Self::maintain`] but the huge pages, for a caller that spreads those over time.
    pub fn maintain_entries(&self, now: Time, elapsed: Duration) {
        self.update_rates(elapsed);
        self.maintain_without_rates(now, elapsed);
    }

    /// The keys that have expired or been evicted since the last call, or `None` if there were too
    /// many to keep. They are kept from now on only if `goes_on`.
    pub fn take_departures(&self, goes_on: bool) -> Option<Vec<SpacedKey>> {
        let mut all = Some(Vec::new());
        self.each_shard(|_, shard| {
            shard.departures.is_watched = goes_on;
            match (&mut all, shard.departures.take()) {
                (Some(all), Some(more)) => all.extend(more),
                _ => all = None,
            }
        });
        all
    }

    fn update_rates(&self, elapsed: Duration) {
        let seconds = elapsed.as_secs_f32().max(1e-3);
        let kept = (-seconds / RATE_TIME_CONSTANT.as_secs_f32()).exp();
        self.each_shard(|_, shard| {
            for slot in &mut shard.slots {
                let recent = std::mem::take(&mut slot.requests) as f32 / seconds;
                let rate = slot.requests_per_second * kept + recent * (1.0 - kept);
                slot.requests_per_second = if rate < 1e-3 { 0.0 } else { rate };
            }
            shard.has_rates = shard.slots.iter().any(|slot| slot.requests_per_second > 0.0);
        });
    }

    /// All of [`Self::maintain_entries`] but the slots' request rates, which take a pass over every
    /// slot. A simulation of many stores has no time for that.
    pub fn maintain_without_rates(&self, now: Time, elapsed: Duration) {
        if self.has_tenants() {
            self.reclaim(now, elapsed);
        }
        for (number, Padded(lock)) in self.shards.iter().enumerate() {
            let mut shard = lock.lock();
            let mut steps = 0;
            while steps < SWEEP_STEPS
                && let Some(freed) = shard.sweep(now, SWEEP_STEP_CELLS)
            {
                steps += usize::from(freed < SWEEP_STEP_CELLS / 8);
                self.settle(number, &mut shard);
                MutexGuard::bump(&mut shard);
            }
            for seat in shard.accounts.seats() {
                for _ in 0..MAINTAINER_STEPS {
                    let Shard { accounts, entries, .. } = &mut *shard;
                    if !accounts.order(seat).maintain(entries, now, MAINTAINER_MOVES) {
                        break;
                    }
                    MutexGuard::bump(&mut shard);
                }
            }
            shard.release_unused();
            self.settle(number, &mut shard);
        }
        self.tick_curve(now, elapsed);
    }
}
