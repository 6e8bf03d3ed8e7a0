//! The interface of a bucket as its origins have it. `striped` and `existing` each implement it.
//!
//! Dirty data is no concern of a [`Bucket`]. `write_back` lays that over either kind.

mod multipart;
mod object;
mod write;

use tidecache_api::v1::{BucketStatus, RepairResponse};
use tidecache_bucket::Check;
use tidecache_origin::{Headers, Origin, Page, Query};

pub use self::{
    multipart::{
        ChosenPart, Completed, Completion, IfUsed, MAX_PARTS, Multipart, NewPart, Part, PartsPage,
        UploadsPage,
    },
    object::{Content, Object, is_worth_repeating},
    write::{Condition, NewObject, Writer, Written, checksum_of},
};
use crate::error::Result;

/// The most entries on a page of a listing.
pub const MAX_KEYS: usize = 1000;

#[tonic::async_trait]
pub trait Bucket: Multipart {
    /// Finds a key's latest version. `first_byte` says where a read that follows will begin, if that
    /// is known.
    async fn open(&self, key: &str, first_byte: Option<u64>) -> Result<Option<Object>>;

    async fn write(&self, key: &str, object: NewObject) -> Result<Box<dyn Writer>>;

    async fn delete(&self, key: &str, condition: Condition) -> Result<()>;

    /// Begins a write that has no effect if it reaches the origins after a later one. A keeper
    /// flushes with this, since it may send a write again while its first try is still on the way.
    async fn write_fenced(&self, key: &str, size: u64, headers: Headers)
    -> Result<Box<dyn Writer>>;

    /// A delete with the same promise as [`Self::write_fenced`].
    async fn delete_fenced(&self, key: &str) -> Result<()>;

    /// One page of names. `token` is that of the page before, if it had one.
    async fn list(&self, query: &Query<'_>, token: Option<&str>) -> Result<Page>;

    /// Whether [`Self::list`] gives names in sorted order.
    fn lists_in_order(&self) -> bool;

    /// Whether a name is Tidecache's own, and is left out of listings.
    fn hides(&self, name: &str) -> bool;

    /// Refuses a key that is valid in S3, but that the origins cannot store.
    fn check_storable(&self, key: &str) -> Result<()>;

    /// The origin that has each object whole under its own key, if there is one. Volumes need it.
    fn sole_origin(&self) -> Option<&Origin>;

    /// Rebuilds what the origins have lost, and removes what nothing refers to.
    async fn repair(&self, check: Check) -> Result<RepairResponse>;

    /// The bucket's part of the report, without its dirty data.
    fn status(&self) -> BucketStatus;

    /// Called just before a new ring takes effect.
    fn note_new_ring(&self);

    /// Called once, before the cohort serves.
    async fn prepare(&self);

    /// Does the bucket's background work until it is dropped.
    async fn run(&self);
}
