//! A ring-aware client for Tidecache.
//!
//! It sends each operation straight to the cohort that owns its key, and operations that are
//! waiting at the same moment share a message. It follows the ring, and goes through the
//! coordinator whenever a cohort has moved on or cannot be reached.
//!
//! ```no_run
//! # async fn example(password: String) -> Result<(), tidecache_client::Error> {
//! use tidecache_client::{Access, Client};
//!
//! let access = Access { password: Some(password), ..Access::default() };
//! let cache = Client::connect_with("http://demo:7400", &access).await?;
//! cache.put("greeting", "hello", None).await?;
//! assert_eq!(cache.get("greeting").await?.unwrap().value, "hello");
//! # Ok(())
//! # }
//! ```
//!
//! Share one client among tasks; cloning it is cheap. Operations that are in progress together
//! may take effect in any order.
//!
//! This crate depends only on `api/`, and on no server. Read this file first.

mod geo;
mod lane;
mod routes;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
pub use tidecache_api::access::Access;
use tidecache_api::{
    access::{DialError, Dialer},
    limits,
    v1::{self, operation::Kind, outcome},
};
pub use tonic::Code;

pub use self::geo::Geo;
use self::{lane::Undelivered, routes::Router};

/// Why an operation failed. After [`Code::Unavailable`], a write may or may not have happened.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message} ({code:?})")]
pub struct Error {
    pub code: Code,
    pub message: String,
}

impl Error {
    fn new(code: Code, message: impl ToString) -> Self {
        Self { code, message: message.to_string() }
    }

    fn mismatch() -> Self {
        Self::new(Code::Internal, "the outcome does not match the operation")
    }
}

impl From<tonic::Status> for Error {
    fn from(status: tonic::Status) -> Self {
        Self::new(status.code(), status.message())
    }
}

impl From<DialError> for Error {
    fn from(error: DialError) -> Self {
        let DialError::Transport(error) = error else {
            return Self::new(Code::InvalidArgument, error);
        };
        let causes =
            std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
        Self::new(Code::Unavailable, format!("cannot connect: {}", causes.last().unwrap_or(&error)))
    }
}

/// A value, and what is kept with it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub value: Bytes,
    pub version: u64,
    pub expires_at: Option<SystemTime>,
}

/// The result of [`Client::compare_and_set`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Swap {
    Stored {
        version: u64,
    },
    /// The entry has this version instead, or is absent.
    Conflict {
        version: Option<u64>,
    },
}

/// A connection to one cluster.
#[derive(Clone)]
pub struct Client(Arc<Router>);

impl Client {
    /// Connects to a coordinator, such as `http://demo:7400`, and reads the ring.
    pub async fn connect(endpoint: &str) -> Result<Self, Error> {
        Self::connect_with(endpoint, &Access::default()).await
    }

    /// Connects with a password, or with an authority to trust for `https`.
    pub async fn connect_with(endpoint: &str, access: &Access) -> Result<Self, Error> {
        Router::connect(Dialer::new(endpoint, access)?).await.map(|router| Self(Arc::new(router)))
    }

    /// Reads an entry. If the cluster reads through, so does this.
    pub async fn get(&self, key: impl Into<Bytes>) -> Result<Option<Entry>, Error> {
        let key = key.into();
        let outcome::Kind::Get(read) = self
            .run(&key, 0, Kind::Get(v1::GetRequest { key: key.clone(), cache_only: false }))
            .await?
        else {
            return Err(Error::mismatch());
        };
        let expires_at = (read.expires_at_ms > 0)
            .then(|| SystemTime::UNIX_EPOCH + Duration::from_millis(read.expires_at_ms));
        Ok(read.found.then_some(Entry { value: read.value, version: read.version, expires_at }))
    }

    /// Reads several entries at once, in as few messages as their cohorts allow.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl Into<Bytes>>,
    ) -> Result<Vec<Option<Entry>>, Error> {
        futures::future::try_join_all(keys.into_iter().map(|key| self.get(key))).await
    }

    /// Stores a value, and returns its version.
    pub async fn put(
        &self,
        key: impl Into<Bytes>,
        value: impl Into<Bytes>,
        ttl: Option<Duration>,
    ) -> Result<u64, Error> {
        let put = v1::PutRequest { key: key.into(), value: value.into(), ttl_ms: ttl_ms(ttl) };
        match self.run(&put.key.clone(), put.value.len(), Kind::Put(put)).await? {
            outcome::Kind::Put(stored) => Ok(stored.version),
            _ => Err(Error::mismatch()),
        }
    }

    /// Deletes an entry, and says whether there was one.
    pub async fn delete(&self, key: impl Into<Bytes>) -> Result<bool, Error> {
        let key = key.into();
        match self.run(&key, 0, Kind::Delete(v1::DeleteRequest { key: key.clone() })).await? {
            outcome::Kind::Delete(deleted) => Ok(deleted.found),
            _ => Err(Error::mismatch()),
        }
    }

    /// Stores a value if the entry has the `expected` version, or is absent for `None`.
    pub async fn compare_and_set(
        &self,
        key: impl Into<Bytes>,
        expected: Option<u64>,
        value: impl Into<Bytes>,
        ttl: Option<Duration>,
    ) -> Result<Swap, Error> {
        let swap = v1::CompareAndSetRequest {
            key: key.into(),
            value: value.into(),
            ttl_ms: ttl_ms(ttl),
            expected_version: expected.unwrap_or(0),
        };
        match self.run(&swap.key.clone(), swap.value.len(), Kind::CompareAndSet(swap)).await? {
            outcome::Kind::CompareAndSet(v1::CompareAndSetResponse { stored: true, version }) => {
                Ok(Swap::Stored { version })
            }
            outcome::Kind::CompareAndSet(unmet) => {
                Ok(Swap::Conflict { version: Some(unmet.version).filter(|&version| version > 0) })
            }
            _ => Err(Error::mismatch()),
        }
    }

    async fn run(
        &self,
        key: &[u8],
        value_bytes: usize,
        operation: Kind,
    ) -> Result<outcome::Kind, Error> {
        limits::check_entry(key.len(), value_bytes)
            .map_err(|error| Error::new(Code::InvalidArgument, error))?;
        let routes = self.0.routes();
        let bytes = key.len() + value_bytes;
        let is_read = matches!(operation, Kind::Get(_));
        let direct = match routes.lane_for(key) {
            Some(lane) => lane.send(operation.clone(), bytes).await,
            None => Err(Undelivered::Unsent(Error::new(Code::Unavailable, "the ring is empty"))),
        };
        let needs_coordinator = match &direct {
            Ok(outcome::Kind::Get(read)) => !read.found && routes.reads_through,
            Ok(outcome::Kind::Failure(failure)) => match Code::from(failure.code) {
                Code::FailedPrecondition => true,
                Code::ResourceExhausted if failure.message == tidecache_api::tenant::OVER_RATE => {
                    false
                }
                _ => is_read,
            },
            Ok(_) => false,
            Err(Undelivered::Unsent(_)) => true,
            // A write that may have happened is not sent again: it could undo a later one.
            Err(Undelivered::Lost(_)) => is_read,
        };
        // Holding the routes would keep a former cohort's lane open.
        drop(routes);
        match if needs_coordinator {
            self.0.ask_coordinator(operation).await
        } else {
            direct.map_err(Error::from)
        }? {
            outcome::Kind::Failure(failure) => {
                Err(Error::new(failure.code.into(), failure.message))
            }
            outcome => Ok(outcome),
        }
    }
}

fn ttl_ms(ttl: Option<Duration>) -> u64 {
    ttl.map_or(0, |ttl| ttl.as_millis().clamp(1, u64::MAX.into()) as u64)
}
