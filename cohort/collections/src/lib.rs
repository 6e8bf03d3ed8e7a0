//! Hashes, sets, sorted sets and lists.
//!
//! A small collection is *packed*: one run of bytes, which the store keeps as it would a string.
//! Past [`MAX_PACKED_MEMBERS`] or [`MAX_PACKED_BYTES`] it becomes a [`Large`], which is made of many
//! short *pages* of the same format, so that a change moves only one page's bytes.
//!
//! This crate depends on no other of the project. Read `collection.rs` first.

mod collection;
mod edit;
mod large;
mod page;
mod rope;
pub mod score;
mod table;

pub use collection::{Collection, Outcome};
pub use large::{Large, Patch};
pub use page::Entry;
pub use score::Bound;

pub const MAX_PACKED_MEMBERS: usize = 128;
pub const MAX_PACKED_BYTES: usize = 4096;

/// The numbers are those of the packed format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Hash = 1,
    Set = 2,
    SortedSet = 3,
    List = 4,
}

impl Kind {
    pub fn numbered(number: u8) -> Option<Self> {
        let all = [Self::Hash, Self::Set, Self::SortedSet, Self::List];
        all.get(usize::from(number).wrapping_sub(1)).copied()
    }

    /// What Redis's `TYPE` calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Hash => "hash",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::List => "list",
        }
    }

    /// A hash's members have values, and a sorted set's have scores in their place.
    #[inline]
    fn has_values(self) -> bool {
        matches!(self, Self::Hash | Self::SortedSet)
    }
}

/// Bytes from another cohort that are no collection, or no changes to one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Malformed;
