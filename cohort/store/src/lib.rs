//! A sharded in-memory store whose capacity is real memory.
//!
//! A slot belongs to one shard, so one lock covers everything about a slot: its entries, its
//! index, and whether it is being handed over. Entries lie packed by size in an arena, linked
//! into the eviction queues by 32-bit handles. Shards draw on one shared capacity.
//!
//! Each tenant has queues of its own in every shard. An entry that several hold is stored once, is
//! in the queues of each, and its size is split among them, as in chapter 2 of Alfares's thesis.
//!
//! The store reads no clock and starts no thread: callers pass the time and call
//! [`Store::maintain`].

mod accounts;
mod arena;
mod budget;
mod delay;
mod entries;
mod entry;
mod eviction;
mod guard;
mod handover;
mod holders;
pub mod index;
mod key;
mod large;
mod layout;
mod ledger;
mod prefetch;
mod region;
mod shard;
mod store;

pub use eviction::{EvictionKind, Heat};
pub use guard::{FlushCursor, Scanned, SlotGuard};
pub use handover::{Access, SpacedKey};
pub use index::IndexKind;
pub use key::{Holders, KeyGuard, WriteError};
pub use store::{
    Config, Place, Store,
    stats::{SlotLoad, Stats},
    tenants::{Tenant, Terms, Usage},
};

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
