//! What an origin has to be able to do.

use std::ops::Range;

use bytes::Bytes;

/// Why a call failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// The origin works, and what it holds under the name is not what was stored.
    #[error("holds a copy that {0}")]
    Damaged(&'static str),
    #[error("has no copy")]
    Missing,
    #[error("ignores Range")]
    IgnoresRange,
    #[error("failed: {0}")]
    Failed(String),
}

/// Names in order, with the size of what each holds.
#[derive(Debug, Default)]
pub struct Listing {
    pub names: Vec<(String, u64)>,
    pub is_truncated: bool,
}

/// A store of immutable values, under the names of [`crate::format::names`].
#[async_trait::async_trait]
pub trait Store: Send + Sync {
    /// The value or a range of it, unless that is longer than `most_bytes`.
    async fn get(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        most_bytes: usize,
    ) -> Result<Vec<Bytes>, Fault>;

    /// Stores all of the value durably, or none of it.
    async fn put(&self, name: &str, parts: Vec<Bytes>) -> Result<(), Fault>;

    /// A name that is not there is no failure.
    async fn delete(&self, name: &str) -> Result<(), Fault>;

    /// Up to `most` names with this prefix that come after `after`.
    async fn list(&self, prefix: &str, after: &str, most: usize) -> Result<Listing, Fault>;

    async fn prepare(&self) -> Result<(), Fault> {
        Ok(())
    }
}
