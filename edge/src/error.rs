//! The edge's errors are S3's. This module turns them to and from those of storage and gRPC.

use std::path::PathBuf;

use tidecache_frontend::{keepers::CODE_KEY, net::BindError};
pub use tidecache_s3::{Code, Error};
use tokio::task::JoinError;
use tonic::Status;

pub type Result<T> = std::result::Result<T, Error>;

/// Why an edge cohort cannot serve.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Bucket(#[from] tidecache_bucket::Error),
    #[error(transparent)]
    Origin(#[from] Error),
    #[error("cannot use the disk at {}", .0.display())]
    Disk(PathBuf, #[source] std::io::Error),
    #[error("stopped with dirty data on the disk, which is flushed when a cohort has it again")]
    Dirty,
    #[error("a gRPC server failed")]
    Grpc(#[from] tonic::transport::Error),
}

/// The outcome of a task, which may also have panicked or been aborted.
pub fn joined<T>(ended: std::result::Result<Result<T>, JoinError>) -> Result<T> {
    ended.unwrap_or_else(|error| Err(Code::InternalError.because(error)))
}

pub fn of_storage(error: tidecache_bucket::Error) -> Error {
    use tidecache_bucket::Error::*;
    match error {
        Busy => Code::SlowDown,
        Origins { .. } => Code::ServiceUnavailable,
        Config(_) | Crowded(_) => Code::InternalError,
    }
    .because(error)
}

pub fn to_status(Error { code, message }: Error) -> Status {
    let mut status = match (code, code.status().as_u16()) {
        (Code::SlowDown, _) => Status::resource_exhausted(message),
        (Code::OperationAborted, _) => Status::aborted(message),
        (Code::AccessDenied | Code::ExpiredToken, _) => Status::permission_denied(message),
        (Code::InvalidObjectState, _) => Status::failed_precondition(message),
        (_, 501) => Status::unimplemented(message),
        (_, 409) => Status::already_exists(message),
        (_, 403) => Status::unauthenticated(message),
        (_, 404) => Status::not_found(message),
        (_, 412) => Status::failed_precondition(message),
        (_, 416) => Status::out_of_range(message),
        (_, 400..=499) => Status::invalid_argument(message),
        (_, 503) => Status::unavailable(message),
        _ => Status::internal(message),
    };
    if let Ok(name) = format!("{code:?}").parse() {
        status.metadata_mut().insert(CODE_KEY, name);
    }
    status
}

/// The error that another cohort gave, unless the call itself failed.
pub fn in_status(status: &Status) -> Option<Error> {
    Some(Code::named(status.metadata().get(CODE_KEY)?.to_str().ok()?)?.because(status.message()))
}

/// The error for a call to another cohort that got no answer.
pub fn unreachable(status: &Status) -> Error {
    Code::ServiceUnavailable
        .because(format_args!("another edge cohort does not answer: {}", status.message()))
}
