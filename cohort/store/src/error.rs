//! Why the store refuses a write.

use tidecache_api::limits::TooLarge;

/// Why an entry was not written.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    #[error(
        "the entry needs {needed} bytes; the limit is {limit} bytes with cohorts of this capacity"
    )]
    OverCapacity { needed: usize, limit: usize },
    #[error(
        "the entry needs {needed} bytes; the tenant may have {limit} bytes of its share on this cohort, and may not borrow"
    )]
    OverShare { needed: usize, limit: usize },
    #[error(
        "the entry needs {needed} bytes; what tenants hold within their shares leaves {limit} bytes of this cohort"
    )]
    Promised { needed: usize, limit: usize },
    #[error(
        "the cohort is full, and the {0} entries that one write may let go of were all shared; try again"
    )]
    Crowded(usize),
    #[error("the cohort cannot get memory: {0}")]
    NoMemory(#[from] std::io::Error),
}
