//! What is asked of a key's home, and what it answers.

use tidecache_bucket::{Found, Id, Manifest};
use tonic::Status;

use crate::{
    bucket::Condition,
    error::{Code, Error, of_storage, to_status},
};

/// What a commit asks for.
#[derive(Clone)]
pub struct Change {
    pub manifest: Manifest,
    pub condition: Condition,
    /// If the manifest completes an upload, the numbers of the parts whose pieces it has.
    pub parts: Vec<u32>,
}

impl Change {
    pub fn new(manifest: Manifest, condition: Condition) -> Self {
        Self { manifest, condition, parts: Vec::new() }
    }
}

/// What came of settling a key.
#[derive(Default)]
pub struct Settled {
    pub found: Found,
    pub copies_written: usize,
    /// Every origin has the state, and no manifest of the key names other pieces than the state's
    /// and those in `retained`.
    pub is_whole: bool,
    /// The pieces of replaced manifests that stay for now, as when a download depends on them.
    pub retained: Vec<Id>,
}

/// Why a cohort gives no state for a key.
pub enum Refusal {
    /// Nothing was done, and the caller may ask again.
    NotHome,
    Failed(Error),
}

impl From<tidecache_bucket::Error> for Refusal {
    fn from(error: tidecache_bucket::Error) -> Self {
        Self::Failed(of_storage(error))
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotHome => {
                Code::ServiceUnavailable.because("no edge cohort is serving this key")
            }
            Refusal::Failed(error) => error,
        }
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotHome => Self::failed_precondition("this cohort is not the key's home"),
            Refusal::Failed(error) => to_status(error),
        }
    }
}

pub type Answer<T> = Result<T, Refusal>;
