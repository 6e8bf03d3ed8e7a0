//! One attempt at a call to a store.

use std::{collections::BTreeMap, ops::Range, time::SystemTime};

use bytes::Bytes;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

use crate::{Code, Content, Error, Page, Query, Result};

pub type Body = BoxStream<'static, Result<Bytes>>;
/// What is stored with an object, such as `content-type` and `x-amz-meta-*`.
pub type Headers = BTreeMap<String, String>;

/// One version of an object.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Info {
    pub size: u64,
    /// The ETag, without quotes, and without the `W/` of a weak one.
    pub etag: String,
    pub modified: SystemTime,
    /// A listing gives no headers.
    pub headers: Headers,
}

/// What must be true of a key for a change to go ahead.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Expect {
    Anything,
    Absent,
    Etag(String),
}

impl Expect {
    /// The expectation that the key stays as it is. `None` is a key that is absent.
    pub fn still(found: Option<&Info>) -> Self {
        found.map_or(Self::Absent, |info| Self::Etag(info.etag.clone()))
    }

    pub fn is_met_by(&self, found: Option<&Info>) -> bool {
        match self {
            Self::Anything => true,
            Self::Absent => found.is_none(),
            Self::Etag(etag) => {
                found.is_some_and(|info| tidecache_s3::Conditions::lists(etag, &info.etag))
            }
        }
    }
}

/// Where a body goes.
#[derive(Clone)]
pub enum Target {
    Object { headers: Headers, expect: Expect },
    Part { upload: String, number: u32 },
}

/// A multipart upload in progress.
pub struct Upload {
    pub key: String,
    pub id: String,
    pub began: SystemTime,
}

/// The answer to a read.
pub struct Download {
    pub info: Info,
    /// The bytes that the store said it would send. `None` is the whole object, which is also how a
    /// store that ignores `Range` answers.
    pub range: Option<Range<u64>>,
    pub body: Body,
}

/// What is known of a store without asking it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Promises {
    /// The store enforces every [`Expect`], so it needs no probe.
    pub enforces_conditions: bool,
    /// The store lists names in the order of their bytes.
    pub lists_in_order: bool,
}

fn no_uploads<T>() -> Result<T> {
    Err(Error::refused(Code::NotImplemented, "the origin has no multipart uploads"))
}

/// A store of objects. Each call is one attempt: it is never repeated here, and it ends in bounded
/// time. A write that fails must say by its [`Kind`](crate::Kind) whether it may have happened.
#[async_trait::async_trait]
pub trait Store: Send + Sync {
    async fn head(&self, key: &str) -> Result<Info>;

    /// A range is never empty, and may pass the object's end. One that starts there or later may be
    /// refused with `InvalidRange`.
    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Download>;

    /// Stores all of the content durably, or none of it. Returns the ETag.
    async fn put(&self, key: &str, target: &Target, content: &Content) -> Result<String>;

    /// A key that is absent may be a success or `NoSuchKey`.
    async fn delete(&self, key: &str, expect: &Expect) -> Result<()>;

    /// One page, in the store's own order. The last page's token takes the place of `query.after`.
    async fn list(&self, query: &Query<'_>, token: Option<&str>) -> Result<Page>;

    /// Returns the upload's id.
    async fn create_upload(&self, _key: &str, _headers: &Headers) -> Result<String> {
        no_uploads()
    }

    /// Takes each part's number and ETag, and returns the object's. An upload completes only once.
    async fn complete_upload(
        &self,
        _key: &str,
        _upload: &str,
        _parts: &[(u32, String)],
        _expect: &Expect,
    ) -> Result<String> {
        no_uploads()
    }

    async fn abort_upload(&self, _key: &str, _upload: &str) -> Result<()> {
        no_uploads()
    }

    /// Up to `most` parts after a number, and whether there are more.
    async fn list_parts(
        &self,
        _key: &str,
        _upload: &str,
        _after: u32,
        _most: usize,
    ) -> Result<(Vec<(u32, Info)>, bool)> {
        no_uploads()
    }

    /// The uploads that come after a key and an id, and whether there are more.
    async fn list_uploads(
        &self,
        _query: &Query<'_>,
        _after_id: &str,
    ) -> Result<(Vec<Upload>, bool)> {
        no_uploads()
    }

    /// Makes the store ready for use, and clears what a crash left half-written.
    async fn prepare(&self) -> Result<()> {
        Ok(())
    }

    /// Refuses a key that the store could never hold.
    fn check_key(&self, _key: &str) -> Result<()> {
        Ok(())
    }

    fn promises(&self) -> Promises {
        Promises::default()
    }
}
