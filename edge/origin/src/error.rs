//! Why a call to an origin failed, and whether it may have had effect.

use std::fmt::Display;

pub use tidecache_s3::Code;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The origin did nothing, and would refuse this request again. `NoSuchKey` is an example.
    Refused,
    /// The origin did nothing, and will refuse every request until the spec or its Secret changes.
    Misconfigured,
    /// The origin did nothing, and may take the request later. `SlowDown` is an example.
    NotDone,
    /// The answer was lost or made no sense. A write may have happened, or may happen yet.
    Unknown,
    /// Something on this machine failed, such as a folder. A write may have happened, and an
    /// immediate repeat would fail too.
    Local,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    /// What a client is told. Every fault that may pass has a code with the status 503.
    pub code: Code,
    pub message: String,
}

impl Error {
    fn new(kind: Kind, code: Code, message: impl Display) -> Self {
        Self { kind, code, message: message.to_string() }
    }

    pub fn refused(code: Code, message: impl Display) -> Self {
        Self::new(Kind::Refused, code, message)
    }

    pub fn misconfigured(code: Code, message: impl Display) -> Self {
        Self::new(Kind::Misconfigured, code, message)
    }

    pub fn slow_down(message: impl Display) -> Self {
        Self::new(Kind::NotDone, Code::SlowDown, message)
    }

    pub fn not_done(message: impl Display) -> Self {
        Self::new(Kind::NotDone, Code::ServiceUnavailable, message)
    }

    pub fn unknown(message: impl Display) -> Self {
        Self::new(Kind::Unknown, Code::ServiceUnavailable, message)
    }

    pub fn local(message: impl Display) -> Self {
        Self::new(Kind::Local, Code::ServiceUnavailable, message)
    }

    /// The key is not as the write expected.
    pub fn unmet() -> Self {
        Self::refused(Code::PreconditionFailed, "the object does not meet the request's conditions")
    }

    pub(crate) fn changed() -> Self {
        Self::refused(Code::PreconditionFailed, "the object has changed")
    }

    pub(crate) fn outside() -> Self {
        Self::refused(Code::InvalidRange, "the range is outside the object")
    }

    /// Whether the same request would be refused again.
    pub fn is_lasting(&self) -> bool {
        matches!(self.kind, Kind::Refused | Kind::Misconfigured)
    }

    /// Whether a write that failed like this may have had effect, or may have it later.
    pub fn may_have_happened(&self) -> bool {
        matches!(self.kind, Kind::Unknown | Kind::Local)
    }

    /// S3 answers `If-Match` on a key that is absent with `NoSuchKey`.
    pub(crate) fn is_unmet(&self) -> bool {
        matches!(self.code, Code::PreconditionFailed | Code::NoSuchKey)
    }
}

impl From<Error> for tidecache_s3::Error {
    fn from(Error { code, message, .. }: Error) -> Self {
        Self { code, message }
    }
}

/// As much of another server's words as an error quotes.
pub(crate) fn shortened(text: &str) -> String {
    const MAX_REASON_CHARS: usize = 200;
    text.chars().take(MAX_REASON_CHARS).collect()
}
