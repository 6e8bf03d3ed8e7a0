//! An existing bucket, as volumes see it. Its objects keep their own keys and bytes, bodies are
//! streams, and failures are in S3's terms. `tidecache-origin` does the work.
//!
//! This crate may depend on `edge/origin` and `protocols/s3`. Read this file first.

mod adapter;
mod listing;

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
pub use tidecache_origin::{Config, Expect, Headers, Info, Query, Target, Upload};
use tidecache_origin::{Layout, Origin, Policy};
use tidecache_s3::{Code, Error};

pub use self::listing::Listing;

pub type Result<T> = std::result::Result<T, Error>;
pub type Body = BoxStream<'static, Result<Bytes>>;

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

    /// Every key with this prefix, in no order.
    async fn list_all(&self, prefix: &str) -> Result<Vec<(String, Info)>> {
        let mut all = Vec::new();
        let mut next = Some(String::new());
        while let Some(after) = next {
            let page =
                self.list(&Query { prefix, delimiter: "", after: &after, most: 1000 }).await?;
            all.extend(page.objects);
            next = page.next;
        }
        Ok(all)
    }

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

/// Makes no call to it.
pub fn open(config: &Config) -> Result<Arc<dyn Upstream>> {
    let store = tidecache_origin::open(config, Layout::Objects)?;
    Ok(Arc::new(Origin::new(store, Policy::SOLE_COPY)))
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
