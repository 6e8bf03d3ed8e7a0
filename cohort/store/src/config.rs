//! What a store is built from.

use crate::{EvictionKind, IndexKind};

/// What a store is built from.
#[derive(Debug, Clone, Copy)]
pub struct Config {
    /// Covers entries, indexes, eviction state and the arena's slack.
    pub capacity_bytes: usize,
    pub index: IndexKind,
    pub eviction: EvictionKind,
    /// The same on every cohort of a cluster, so that they scan a slot in the same order.
    pub seed: u64,
}
