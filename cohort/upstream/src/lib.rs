//! A bucket that exists already, on an S3-compatible store or in a folder. Its objects keep their
//! own keys and bytes, so others can go on using it. Failures are in S3's terms.

mod folder;
mod listing;
mod s3;

use std::{collections::BTreeMap, ops::Range, path::PathBuf, sync::Arc, time::SystemTime};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use serde::{Deserialize, Serialize};
use tidecache_s3::{Code, Error};

pub use self::listing::{Listing, Query};

pub type Result<T> = std::result::Result<T, Error>;
pub type Body = BoxStream<'static, Result<Bytes>>;
/// What is stored with an object, such as `content-type` and `x-amz-meta-*`.
pub type Headers = BTreeMap<String, String>;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Config {
    /// `s3://BUCKET[/PREFIX]` or `file://FOLDER`.
    pub url: String,
    /// Empty for AWS.
    pub endpoint: String,
    pub region: String,
    /// The folder of the Secret with its credentials. Without one, requests are not signed.
    pub secret: Option<PathBuf>,
}

/// One version of an object.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Info {
    pub size: u64,
    /// Without quotes.
    pub etag: String,
    pub modified: SystemTime,
    /// Empty in a listing.
    pub headers: Headers,
}

/// What must be true of a key for a change to go ahead.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Expect {
    Anything,
    Absent,
    Etag(String),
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

#[async_trait::async_trait]
pub trait Upstream: Send + Sync {
    async fn head(&self, key: &str) -> Result<Info>;

    /// The part of the range that the object has, or `InvalidRange` if that is nothing. With an
    /// ETag, any other version is `PreconditionFailed`.
    async fn get(&self, key: &str, range: Range<u64>, etag: Option<&str>) -> Result<(Info, Body)>;

    /// Stores nothing unless the body has all of its bytes. Returns the ETag.
    async fn put(&self, key: &str, target: Target, size: u64, body: Body) -> Result<String>;

    /// With [`Expect::Anything`], a key that is not there is no failure.
    async fn delete(&self, key: &str, expect: &Expect) -> Result<()>;

    async fn list(&self, query: &Query<'_>) -> Result<Listing>;

    async fn create_upload(&self, key: &str, headers: &Headers) -> Result<String>;

    /// Takes each part's number and ETag, and returns the object's.
    async fn complete_upload(
        &self,
        key: &str,
        upload: &str,
        parts: &[(u32, String)],
        expect: &Expect,
    ) -> Result<String>;

    async fn abort_upload(&self, key: &str, upload: &str) -> Result<()>;

    /// Up to `most` parts after a number, and whether there are more.
    async fn list_parts(
        &self,
        key: &str,
        upload: &str,
        after: u32,
        most: usize,
    ) -> Result<(Vec<(u32, Info)>, bool)>;

    /// The same for the uploads that come after a key and an id.
    async fn list_uploads(&self, query: &Query<'_>, after_id: &str) -> Result<(Vec<Upload>, bool)>;

    /// Refuses a key that it could never store.
    fn check_key(&self, key: &str) -> Result<()>;
}

fn changed() -> Error {
    Code::PreconditionFailed.because("the object has changed")
}

fn outside() -> Error {
    Code::InvalidRange.because("the range is outside the object")
}

fn unmet() -> Error {
    Code::PreconditionFailed.because("the object does not meet the request's conditions")
}

/// Makes no call to it.
pub fn open(config: &Config) -> Result<Arc<dyn Upstream>> {
    match config.url.split_once("://") {
        Some(("s3", location)) => Ok(Arc::new(s3::S3::new(location, config)?)),
        Some(("file", path)) => Ok(Arc::new(folder::Folder::new(path.into()))),
        _ => Err(Code::InvalidArgument
            .because(format_args!("{} is no s3:// or file:// URL", config.url))),
    }
}

pub fn body_of(bytes: impl Into<Bytes>) -> Body {
    futures::stream::iter([Ok(bytes.into())]).boxed()
}

/// All of a body that must have this length.
pub async fn collect(mut body: Body, length: usize) -> Result<Vec<u8>> {
    let mut all = Vec::with_capacity(length);
    while let Some(part) = body.try_next().await?.filter(|_| all.len() <= length) {
        all.extend_from_slice(&part);
    }
    let wrong = || {
        Code::ServiceUnavailable
            .because(format_args!("the origin did not send the {length} bytes that it should have"))
    };
    (all.len() == length).then_some(all).ok_or_else(wrong)
}

/// What a change must expect, so that it has no effect if it arrives after a later one. A store can
/// carry out a request long after its sender has given up, or been killed.
pub async fn fence(upstream: &dyn Upstream, key: &str) -> Result<Expect> {
    match upstream.head(key).await {
        Ok(info) => Ok(Expect::Etag(info.etag)),
        Err(Error { code: Code::NoSuchKey, .. }) => Ok(Expect::Absent),
        Err(error) => Err(error),
    }
}
