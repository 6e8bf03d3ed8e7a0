//! Existing S3 buckets, which are cached as they are, in blocks.
//!
//! ```text
//! read ─▶ this cohort's near layer ─▶ the block's home ─▶ any cohort that has it ─▶ the origin
//! ```
//!
//! A block is named by its object's ETag, so a cached one cannot be stale. What can be is the ETag,
//! which is asked of the origin on every read, or after `revalidateAfter`.

mod block;
mod bucket;
mod fetch;
mod infos;
mod origin;
mod peers;
mod service;

pub use self::{
    bucket::ExistingBucket, fetch::Fetcher, infos::Trust, origin::WatchedOrigin, service::service,
};
