//! What any cohort asks of a bucket's keeper, which may be itself.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use tidecache_api::{
    internal::{
        self, DirtyObject, DirtyObjects, WriteDirtyRequest, WriteDirtyResponse,
        journal_client::JournalClient,
    },
    ring::Ring,
    v1,
};
use tidecache_frontend::keepers::{ClusterChannel, KeeperClient};
use tidecache_origin::Info;
use tidecache_s3::Digests;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::{
    bucket::{Content, Object, Writer, Written},
    config::BucketConfig,
    error::{self, Code, Error, Result},
    peers::Peers,
    transfer::{Download, in_parts},
    wire,
};

const QUEUED_PARTS: usize = 4;

fn failed(status: Status) -> Error {
    error::in_status(&status).unwrap_or_else(|| Code::ServiceUnavailable.because(status.message()))
}

/// A write on its way to the keeper's disk. If it is dropped, nothing is stored.
pub struct BackWriter {
    parts: mpsc::Sender<WriteDirtyRequest>,
    answers: Streaming<WriteDirtyResponse>,
}

#[tonic::async_trait]
impl Writer for BackWriter {
    async fn push(&mut self, data: Bytes) -> Result<()> {
        for data in in_parts(data) {
            if self.parts.send(WriteDirtyRequest { data, ..Default::default() }).await.is_err() {
                return self
                    .outcome()
                    .await
                    .and(Err(Code::InternalError.because("the keeper has ended the write early")));
            }
        }
        Ok(())
    }

    async fn finish(self: Box<Self>, digests: &Digests) -> Result<Written> {
        self.commit(digests.etag()).await?;
        Ok(Written::just_now(digests.etag(), digests))
    }
}

impl BackWriter {
    pub async fn commit(mut self, etag: String) -> Result<()> {
        let _ = self.parts.send(WriteDirtyRequest { etag: Some(etag), ..Default::default() }).await;
        self.outcome().await
    }

    async fn outcome(&mut self) -> Result<()> {
        let lost = || {
            Code::ServiceUnavailable
                .because("the keeper has gone; the write may or may not have happened")
        };
        self.answers.message().await.map_err(failed)?.map(drop).ok_or_else(lost)
    }
}

/// One bucket's dirty objects, wherever they are.
pub struct DirtyObjectsClient {
    bucket: String,
    /// The spec gives the bucket a keeper, for write-back or for volumes.
    is_keepable: bool,
    has_had_keeper: AtomicBool,
    keepers: KeeperClient,
    peers: Arc<Peers>,
}

/// One write of an object, on the keeper's disk.
struct DirtyVersion {
    client: Arc<DirtyObjectsClient>,
    sequence: u64,
}

impl Content for DirtyVersion {
    fn bytes(&self, info: &Info, range: Range<u64>) -> Download {
        let client = self.client.clone();
        let sequence = self.sequence;
        let etag = info.etag.clone();
        let download = async move { client.download(sequence, &etag, range).await };
        futures::stream::once(download).try_flatten().boxed()
    }
}

impl DirtyObjectsClient {
    pub fn new(config: &BucketConfig, keepers: &KeeperClient, peers: &Arc<Peers>) -> Self {
        Self {
            bucket: config.name.clone(),
            is_keepable: config.keeping.is_some(),
            has_had_keeper: false.into(),
            keepers: keepers.clone(),
            peers: peers.clone(),
        }
    }

    pub fn note_new_ring(&self, ring: &Ring) {
        self.has_had_keeper.fetch_or(ring.keeper(&self.bucket).is_some(), Relaxed);
    }

    /// The object that an answer of [`Self::find`] stands for, unless that is a delete.
    pub fn open(self: &Arc<Self>, dirty: DirtyObject) -> Option<Object> {
        let content = Box::new(DirtyVersion { client: self.clone(), sequence: dirty.sequence });
        let info = wire::info_in(dirty.info.unwrap_or_default());
        (!dirty.is_deleted).then_some(Object { info, content })
    }

    /// Returns `None` if the bucket has no keeper, and so nothing dirty.
    async fn at_keeper<T, F>(
        &self,

        call: impl Fn(JournalClient<ClusterChannel>) -> F,
    ) -> Result<Option<T>>
    where
        F: Future<Output = std::result::Result<T, Status>>,
    {
        // A keeper that is about to be appointed could be written to through a cohort with a newer ring.
        let must_have = || self.is_keepable && !self.has_had_keeper.load(Relaxed);
        if !must_have() && !self.peers.has_keeper(&self.bucket) {
            return Ok(None);
        }
        Box::pin(
            self.keepers.call(&self.bucket, must_have, |channel| call(JournalClient::new(channel))),
        )
        .await
        .map_err(failed)
    }

    pub async fn find(&self, key: &str) -> Result<Option<DirtyObject>> {
        let name = || v1::ObjectName { bucket: self.bucket.clone(), key: key.to_owned() };
        let found = self.at_keeper(|mut keeper| async move { keeper.lookup(name()).await }).await?;
        Ok(found.and_then(|found| found.into_inner().objects.pop()))
    }

    pub async fn list(&self, prefix: &str, after: &str) -> Result<DirtyObjects> {
        let [bucket, prefix, after] = [&self.bucket, prefix, after].map(str::to_owned);
        let request = &v1::ListObjectsRequest { bucket, prefix, after, ..Default::default() };
        let found =
            self.at_keeper(|mut keeper| async move { keeper.list(request.clone()).await }).await?;
        Ok(found.map(tonic::Response::into_inner).unwrap_or_default())
    }

    async fn download(&self, sequence: u64, etag: &str, range: Range<u64>) -> Result<Download> {
        let request = &internal::ReadDirtyRequest {
            bucket: self.bucket.clone(),
            sequence,
            start: range.start,
            end: range.end,
        };
        let read = |mut keeper: JournalClient<ClusterChannel>| async move {
            let mut request = tonic::Request::new(request.clone());
            if let Ok(etag) = etag.parse() {
                request.metadata_mut().insert(wire::ETAG_KEY, etag);
            }
            keeper.read(request).await
        };
        let parts = self.at_keeper(read).await?;
        let parts = parts.ok_or_else(|| {
            Code::OperationAborted.because("the object has just been flushed to the origin")
        })?;
        Ok(parts.into_inner().map_ok(|part| part.data).map_err(failed).boxed())
    }

    /// Returns `None` if the write is to be written through instead.
    pub async fn begin_write(
        &self,

        info: v1::ObjectInfo,
        is_deleted: bool,
    ) -> Result<Option<BackWriter>> {
        let object = Some(DirtyObject { info: Some(info), is_deleted, sequence: 0 });
        let first =
            &WriteDirtyRequest { bucket: self.bucket.clone(), object, ..Default::default() };
        let begin = |mut keeper: JournalClient<ClusterChannel>| async move {
            let (parts, queued) = mpsc::channel(QUEUED_PARTS);
            let mut answers = keeper
                .write(futures::stream::iter([first.clone()]).chain(ReceiverStream::new(queued)))
                .await?
                .into_inner();
            let is_through = answers.message().await?.is_none_or(|answer| answer.is_through);
            Ok((!is_through).then_some(BackWriter { parts, answers }))
        };
        Ok(self.at_keeper(begin).await?.flatten())
    }

    /// Returns once the origin has every write to the bucket that was acknowledged before the call.
    pub async fn flush_all(&self) -> Result<()> {
        self.flush(None).await
    }

    /// The same for objects alone, before a write of this key goes straight to the origin.
    pub async fn flush_before(&self, key: &str) -> Result<()> {
        self.flush(Some(key)).await
    }

    async fn flush(&self, key: Option<&str>) -> Result<()> {
        let request = || internal::FlushJournalRequest {
            bucket: self.bucket.clone(),
            with_volumes: key.is_none(),
            key: key.map(str::to_owned),
        };
        self.at_keeper(|mut keeper| async move { keeper.flush(request()).await }).await.map(drop)
    }
}
