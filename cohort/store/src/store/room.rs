//! Making room for a write, from a capacity that all shards share.
//!
//! When a tenant lets go of an entry that others hold, no memory comes back, and those others are
//! charged more, so that one of them may be the next to give way. That *ripple* is this loop.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use xxhash_rust::xxh3::xxh3_64;

use super::Store;
use crate::{
    Time, WriteError,
    budget::QUANTUM_BYTES,
    ledger::{Ledger, Seat},
    shard::Shard,
};

/// A shard evicts this many times as much of its own as of a random shard's.
const HOME_RATIO: usize = 4;
/// With fewer entries in a shard, a tenant's oldest there is little guide to its oldest anywhere.
const FEWEST_AT_HOME: usize = 8;
/// The most steps of one request that free no memory, or that its own bytes do not call for.
const MAX_RIPPLE: usize = 256;
/// A write may take one more step that frees nothing for so many of its bytes.
const BYTES_PER_IDLE_STEP: usize = 64;
/// A write that the limit on ripples leaves with no room may overdraw this part of the capacity.
const OVERDRAFT_DIVISOR: usize = 64;
/// Draws in a row that free nothing: the shard was empty, or its lock is held by a writer who may
/// be waiting for ours. After these the write overdraws the capacity.
const MAX_FRUITLESS_DRAWS: usize = 64;

/// The evictions that one request has caused.
#[derive(Debug, Default)]
pub(crate) struct Ripple {
    pub length: usize,
    /// The evictions after which somebody else still held the entry.
    idle: usize,
    /// What the holders were charged for them.
    bytes: usize,
}

/// The locked shard, and the request that it is making room for.
pub(crate) struct Home<'a> {
    pub number: usize,
    pub shard: &'a mut Shard,
    pub ripple: &'a mut Ripple,
    pub now: Time,
}

impl Store {
    /// Brings a shard's arena, claim and charges up to date after entries came or went.
    pub(crate) fn settle(&self, number: usize, shard: &mut Shard) {
        shard.tidy();
        shard.accounts.post(&self.ledger, number);
        self.budget.settle(number, shard.charge(), 3 * QUANTUM_BYTES);
    }

    /// Evicts until the locked shard can take `bytes` more, and a quantum for its index to grow.
    /// Handles do not survive it.
    pub(crate) fn make_room(
        &self,
        home: &mut Home,
        bytes: usize,
        writer: Seat,
    ) -> Result<(), WriteError> {
        let lacks_room = |home: &Home| {
            !self.budget.try_claim(home.number, home.shard.charge() + bytes + QUANTUM_BYTES)
                || self.budget.is_overdrawn()
        };
        if !lacks_room(home) {
            return Ok(());
        }
        if writer != Seat::OWN {
            self.ledger[writer].demand.fetch_add(bytes, Relaxed);
        }
        let most_idle = MAX_RIPPLE + bytes / BYTES_PER_IDLE_STEP;
        let victim = |ledger: &Ledger, ripple: &Ripple| {
            (ripple.idle < most_idle).then(|| ledger.victim((writer, bytes)))
        };
        self.relieve(home, bytes, lacks_room, victim);
        let most_bytes = self.capacity_bytes + self.capacity_bytes / OVERDRAFT_DIVISOR;
        match home.ripple.idle >= most_idle && self.claimed_bytes() + bytes > most_bytes {
            true => Err(WriteError::Crowded(most_idle)),
            false => Ok(()),
        }
    }

    /// Refuses an entry that is larger than the store can hold.
    #[inline]
    pub(crate) fn check_size(&self, needed: usize) -> Result<(), WriteError> {
        let limit = self.max_entry_bytes;
        (needed <= limit).then_some(()).ok_or(WriteError::OverCapacity { needed, limit })
    }

    /// Refuses an entry that could be stored only over the capacity, or at the cost of others'
    /// shares.
    #[inline]
    pub(crate) fn check_fit(&self, writer: Seat, needed: usize) -> Result<(), WriteError> {
        self.check_size(needed)?;
        let limit = self.max_entry_bytes;
        let is_contested =
            self.has_tenants() && self.claimed_bytes() + needed > self.fillable_bytes();
        match limit.saturating_sub(if is_contested {
            self.ledger.protected_from((writer, needed))
        } else {
            0
        }) {
            limit if needed > limit => Err(WriteError::Promised { needed, limit }),
            _ => Ok(()),
        }
    }

    /// Evicts about this many bytes of the entries that a full store would give up first, from all
    /// shards alike. It holds each lock for one quantum.
    pub fn evict_coldest(&self, bytes: usize, now: Time) {
        let mut evicted_bytes = 0;
        let mut fruitless_draws = 0;
        while evicted_bytes < bytes && fruitless_draws < MAX_FRUITLESS_DRAWS {
            let seat = self.ledger.victim((Seat::OWN, 0));
            let number = self.draw(seat);
            let shard = &mut self.shards[number].0.lock();
            let ripple = &mut Ripple::default();
            let most_bytes = QUANTUM_BYTES.min(bytes - evicted_bytes);
            self.shed(&mut Home { number, shard, ripple, now }, seat, |ripple| {
                ripple.bytes < most_bytes
            });
            evicted_bytes += ripple.bytes;
            fruitless_draws = if ripple.bytes == 0 { fruitless_draws + 1 } else { 0 };
        }
    }

    /// Evicts from the tenants that have borrowed and may not, after a request that added `bytes`.
    pub(crate) fn enforce_caps(&self, home: &mut Home, bytes: usize) {
        let most = home.ripple.length + MAX_RIPPLE;
        let most_bytes = home.ripple.bytes + bytes;
        let over = |ledger: &Ledger, ripple: &Ripple| {
            ledger.over_cap().filter(|_| ripple.length < most || ripple.bytes < most_bytes)
        };
        self.relieve(home, 0, |_| true, over);
    }

    #[inline]
    fn relieve(
        &self,
        home: &mut Home,
        bytes: usize,
        is_needed: impl Fn(&Home) -> bool,
        victim: impl Fn(&Ledger, &Ripple) -> Option<Seat>,
    ) {
        let mut fruitless_draws = 0;
        home.shard.accounts.post(&self.ledger, home.number);
        while fruitless_draws < MAX_FRUITLESS_DRAWS
            && is_needed(home)
            && let Some(seat) = victim(&self.ledger, home.ripple)
        {
            // Evicting at home reuses the hole and needs no other lock.
            if home.shard.evicted_alone_bytes + bytes < HOME_RATIO * QUANTUM_BYTES
                && home.shard.accounts.order(seat).queues.entries() >= FEWEST_AT_HOME
            {
                home.shard.evicted_alone_bytes += self.evict(home, seat).unwrap_or_default();
                continue;
            }
            let drawn = self.draw(seat);
            let is_due = |ripple: &Ripple| victim(&self.ledger, ripple) == Some(seat);
            let shed_bytes = if drawn == home.number {
                self.shed(home, seat, is_due)
            } else {
                let other = self.shards[drawn].0.try_lock_for(Duration::from_micros(200));
                other.map_or(0, |mut other| {
                    let away = &mut Home {
                        number: drawn,
                        shard: &mut other,
                        ripple: home.ripple,
                        now: home.now,
                    };
                    self.shed(away, seat, is_due)
                })
            };
            let alone_bytes = &mut home.shard.evicted_alone_bytes;
            (*alone_bytes, fruitless_draws) = match shed_bytes {
                0 => (0, fruitless_draws + 1),
                _ => (alone_bytes.saturating_sub(HOME_RATIO * shed_bytes), 0),
            };
        }
    }

    /// Evicting by size gives entries the same time to live in every shard, however unevenly keys
    /// are spread.
    pub(super) fn draw(&self, seat: Seat) -> usize {
        let random = xxh3_64(&self.draws.fetch_add(1, Relaxed).to_le_bytes());
        // A shard with none of the seat's entries can still have memory to return.
        match self.ledger.has_tenants() && random >> 60 != 0 {
            true => self.ledger.draw(seat, random),
            false => self.budget.draw(random),
        }
    }

    /// Takes one entry from a seat, and returns what that was charged for it.
    fn evict(&self, Home { number, shard, ripple, now }: &mut Home, seat: Seat) -> Option<usize> {
        let evicted = shard.evict(seat, *now)?;
        shard.accounts.post(&self.ledger, *number);
        ripple.length += 1;
        ripple.bytes += evicted.bytes;
        ripple.idle += usize::from(!evicted.is_gone);
        Some(evicted.bytes)
    }

    /// Evicts a quantum from a shard, or less if the seat stops being due, and returns the memory
    /// to the budget. Gives the bytes that the seat or the shard has lost, whichever is more.
    pub(super) fn shed(
        &self,
        at: &mut Home,
        seat: Seat,
        is_due: impl Fn(&Ripple) -> bool,
    ) -> usize {
        let before = at.shard.charge();
        let mut evicted_bytes = 0;
        while at.shard.charge() + QUANTUM_BYTES > before && is_due(at.ripple) {
            let Some(bytes) = self.evict(at, seat) else {
                at.shard.release_unused();
                break;
            };
            evicted_bytes += bytes;
        }
        at.shard.tidy();
        self.budget.settle(at.number, at.shard.charge(), 0);
        evicted_bytes.max(before.saturating_sub(at.shard.charge()))
    }
}
