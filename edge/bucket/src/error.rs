//! Why a bucket cannot do what was asked.

use std::fmt::Display;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Config(String),
    /// Each failure names its origin.
    #[error("cannot {action}: {}", .failures.join("; "))]
    Origins { action: String, failures: Vec<String> },
    #[error("too many transfers are in progress")]
    Busy,
    #[error("more than {0} keys share their first 320 bytes, so they cannot be listed in order")]
    Crowded(usize),
}

impl Error {
    pub(crate) fn origins(action: impl Display, mut failures: Vec<String>) -> Self {
        failures.sort();
        Self::Origins { action: action.to_string(), failures }
    }
}
