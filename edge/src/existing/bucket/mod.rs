//! An existing bucket behind the interface that both kinds have.

mod conditions;
mod multipart;
mod read;
mod write;

use std::sync::Arc;

use tidecache_api::v1::{BucketStatus, RepairResponse};
use tidecache_bucket::Check;
use tidecache_origin::{Change, Expect, Headers, Origin, PROBE_PREFIX, Page, Query, Target};

use self::{read::Version, write::OriginWriter};
use super::{block::Block, fetch::Fetcher, origin::WatchedOrigin};
use crate::{
    bucket::{Bucket, Condition, NewObject, Object, Writer},
    error::{Code, Result},
};

pub struct ExistingBucket {
    source: Arc<WatchedOrigin>,
    fetcher: Arc<Fetcher>,
}

impl ExistingBucket {
    pub fn new(source: Arc<WatchedOrigin>, fetcher: Arc<Fetcher>) -> Self {
        Self { source, fetcher }
    }

    async fn delete_if(&self, key: &str, expect: &Expect) -> Result<()> {
        let deleted = self.source.watch(self.source.origin.delete(key, expect)).await;
        self.fetcher.others.announce_change(&self.source, key).await;
        deleted
    }
}

#[tonic::async_trait]
impl Bucket for ExistingBucket {
    async fn open(&self, key: &str, first_byte: Option<u64>) -> Result<Option<Object>> {
        let info = match self.stat(key, first_byte).await {
            Err(error) if error.code == Code::NoSuchKey => return Ok(None),
            info => info?,
        };
        let first = Block::first_of(&self.source, key, &info.etag, info.size);
        Ok(Some(Object {
            info,
            content: Box::new(Version { fetcher: self.fetcher.clone(), first }),
        }))
    }

    async fn write(&self, key: &str, object: NewObject) -> Result<Box<dyn Writer>> {
        let NewObject { size, headers, condition, caches } = object;
        let expect = self.expectation(key, condition, Change::of_put).await?;
        let target = Target::Object { headers, expect };
        OriginWriter::begin(&self.fetcher, &self.source, key, size, target, caches).await
    }

    async fn delete(&self, key: &str, condition: Condition) -> Result<()> {
        let expect = self.expectation(key, condition, |_| Change::Delete).await?;
        self.delete_if(key, &expect).await
    }

    async fn write_fenced(
        &self,
        key: &str,
        size: u64,
        headers: Headers,
    ) -> Result<Box<dyn Writer>> {
        let target = Target::Object { headers, expect: self.fence(key).await? };
        OriginWriter::begin(&self.fetcher, &self.source, key, Some(size), target, true).await
    }

    async fn delete_fenced(&self, key: &str) -> Result<()> {
        match self.fence(key).await? {
            Expect::Absent => {
                self.fetcher.others.announce_change(&self.source, key).await;
                Ok(())
            }
            present => self.delete_if(key, &present).await,
        }
    }

    async fn list(&self, query: &Query<'_>, token: Option<&str>) -> Result<Page> {
        self.source.watch(self.source.origin.list(query, token)).await
    }

    fn lists_in_order(&self) -> bool {
        self.source.origin.promises().lists_in_order
    }

    fn hides(&self, name: &str) -> bool {
        name.rsplit('/').next().unwrap_or(name).starts_with(PROBE_PREFIX)
    }

    fn check_storable(&self, key: &str) -> Result<()> {
        Ok(self.source.origin.check_key(key)?)
    }

    fn sole_origin(&self) -> Option<&Origin> {
        Some(&self.source.origin)
    }

    async fn repair(&self, _: Check) -> Result<RepairResponse> {
        let name = &self.source.name;
        Err(Code::NoSuchBucket.because(format_args!("the bucket {name} is not erasure-coded")))
    }

    fn status(&self) -> BucketStatus {
        BucketStatus {
            name: self.source.name.clone(),
            origins: vec![self.source.status()],
            ..BucketStatus::default()
        }
    }

    /// The cohort may have missed changes while it was no member.
    fn note_new_ring(&self) {
        self.source.forget(None);
    }

    /// The origin is first tried in the background, so that one that is down delays no start.
    async fn prepare(&self) {}

    async fn run(&self) {
        self.source.watch_origin().await;
    }
}
