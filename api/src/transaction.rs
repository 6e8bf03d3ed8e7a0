//! A transaction over several slots, as its coordinator and its cohorts speak of it.
//!
//! [`Phase::Lock`] locks a slot, for one key space. Until the transaction ends there,
//! all other commands on it wait. The coordinator commits only when every slot has run its
//! commands, so no client sees one slot's part without the others'.
//!
//! A cohort that hears no end cannot know whether the others have committed. It then removes the
//! keys that the transaction has written, and so does a replica that takes over. A cache may lose a
//! key, and so none is left older than its neighbours.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::slot::Slot;

/// A cohort gives a transaction up this long after its first step on a slot.
pub const LOCK_LIFE: Duration = Duration::from_secs(4);
/// A coordinator commits no transaction that is older than this.
pub const COMMIT_WITHIN: Duration = Duration::from_secs(2);
/// For this long after a commit, its slots answer `Busy` to reads that must be of one instant.
pub const AFTERMATH: Duration = Duration::from_secs(1);
/// In a `Busy` reply: no transaction has the slot, which is changing hands or has just been written.
pub const NOBODY: u64 = u64::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step<'a> {
    /// Each attempt at a transaction has an id of its own.
    pub id: u64,
    pub slot: Slot,
    #[serde(borrow)]
    pub phase: Phase<'a>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase<'a> {
    /// Locks the slot, and runs packed commands. Replies as an `Atomic` does, or `Busy`.
    Lock {
        /// Of two that want each other's slots, the lower waits and the higher starts again.
        priority: u64,
        #[serde(with = "serde_bytes")]
        commands: &'a [u8],
    },
    /// Runs more commands on a slot that it has locked.
    Run(#[serde(with = "serde_bytes")] &'a [u8]),
    /// These two reply `Done`, or `Miss` if the transaction does not have the slot.
    Commit,
    Undo,
}
