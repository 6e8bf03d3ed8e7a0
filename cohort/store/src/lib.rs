//! A sharded in-memory store whose capacity is real memory.
//!
//! A slot belongs to one shard, so one lock covers everything about a slot: its entries, its
//! index, and whether it is being handed over. Entries lie packed by size in an arena, linked
//! into the eviction queues by 32-bit handles. Shards draw on one shared capacity.
//!
//! The store reads no clock and starts no thread: callers pass the time and call
//! [`Store::maintain`].

mod arena;
mod budget;
mod entries;
mod entry;
mod eviction;
mod guard;
mod handover;
pub mod index;
mod key;
mod prefetch;
mod region;
mod shard;
mod store;

pub use eviction::{EvictionKind, Heat};
pub use guard::SlotGuard;
pub use handover::Access;
pub use index::IndexKind;
pub use key::{KeyGuard, WriteError};
pub use store::{Config, Place, SlotLoad, Stats, Store};

/// A moment, as microseconds of Unix time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// Milliseconds of Unix time, the unit of expiry.
    #[inline]
    pub fn ms(self) -> u64 {
        self.0 / 1000
    }
}
