//! What a call to one origin comes to, as an erasure-coded bucket sees it.

use tidecache_origin::{Code, Error};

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

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error.code {
            Code::NoSuchKey => Self::Missing,
            Code::InvalidRange => Self::Damaged("is too short"),
            _ => Self::Failed(error.message),
        }
    }
}

/// Names in order, with the size of what each holds.
#[derive(Debug, Default)]
pub struct Listing {
    pub names: Vec<(String, u64)>,
    pub is_truncated: bool,
}
