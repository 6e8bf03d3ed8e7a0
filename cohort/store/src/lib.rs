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
//!
//! This crate may depend on `api/`, `libs/` and `cohort/collections`. Read `store.rs` first.

mod accounts;
mod arena;
mod budget;
mod collections;
mod config;
mod delay;
mod departures;
mod entries;
mod entry;
mod error;
mod eviction;
mod handle;
mod handover;
mod holders;
pub mod index;
mod large;
mod layout;
mod ledger;
mod prefetch;
mod region;
mod shard;
mod store;

pub use accounts::Usage;
pub use collections::SharedLarge;
pub use config::Config;
pub use error::WriteError;
pub use handover::{Access, SpacedKey};
pub use holders::Holders;
pub use index::IndexKind;
pub use store::{
    Place, Store,
    guard::{FlushCursor, Scanned, SlotGuard},
    key::KeyGuard,
    stats::{SlotLoad, Stats},
    tenants::{Tenant, Terms},
};
pub use tidecache_eviction::{EvictionKind, Heat};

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
