//! What any cohort asks of a bucket's keeper, which may be itself.

use std::{ops::Range, sync::atomic::Ordering::Relaxed};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use tidecache_api::{
    internal::{
        self, DirtyObject, DirtyObjects, WriteDirtyRequest, WriteDirtyResponse,
        journal_client::JournalClient,
    },
    v1,
};
use tidecache_frontend::keepers::Line;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::{
    error::{self, Code, Error, Result},
    node::Node,
    objects::{Download, Front, in_parts},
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

impl BackWriter {
    pub async fn push(&mut self, data: Bytes) -> Result<()> {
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

    pub async fn finish(mut self, etag: String) -> Result<()> {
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

impl Node {
    /// `None` if the bucket has no keeper, and so nothing dirty.
    async fn at_keeper<T, F>(
        &self,
        front: &Front,
        call: impl Fn(JournalClient<Line>) -> F,
    ) -> Result<Option<T>>
    where
        F: Future<Output = std::result::Result<T, Status>>,
    {
        // One that is about to be appointed could be written to through a cohort with a newer ring.
        let must_have = || front.is_keepable && !front.has_had_keeper.load(Relaxed);
        if !must_have() && self.ring.borrow().keeper(&front.name).is_none() {
            return Ok(None);
        }
        Box::pin(self.keepers.call(&front.name, must_have, |line| call(JournalClient::new(line))))
            .await
            .map_err(failed)
    }

    pub async fn find_dirty(&self, front: &Front, key: &str) -> Result<Option<DirtyObject>> {
        let name = || v1::ObjectName { bucket: front.name.clone(), key: key.to_owned() };
        let found =
            self.at_keeper(front, |mut keeper| async move { keeper.lookup(name()).await }).await?;
        Ok(found.and_then(|found| found.into_inner().objects.pop()))
    }

    pub async fn list_dirty(
        &self,
        front: &Front,
        prefix: &str,
        after: &str,
    ) -> Result<DirtyObjects> {
        let [bucket, prefix, after] = [&front.name, prefix, after].map(str::to_owned);
        let request = &v1::ListObjectsRequest { bucket, prefix, after, ..Default::default() };
        let found = self
            .at_keeper(front, |mut keeper| async move { keeper.list(request.clone()).await })
            .await?;
        Ok(found.map(tonic::Response::into_inner).unwrap_or_default())
    }

    pub async fn download_dirty(
        &self,
        front: &Front,
        sequence: u64,
        etag: &str,
        range: Range<u64>,
    ) -> Result<Download> {
        let request = &internal::ReadDirtyRequest {
            bucket: front.name.clone(),
            sequence,
            start: range.start,
            end: range.end,
        };
        let read = |mut keeper: JournalClient<Line>| async move {
            let mut request = tonic::Request::new(request.clone());
            if let Ok(etag) = etag.parse() {
                request.metadata_mut().insert(super::ETAG_KEY, etag);
            }
            keeper.read(request).await
        };
        let parts = self.at_keeper(front, read).await?;
        let parts = parts.ok_or_else(|| {
            Code::OperationAborted.because("the object has just been flushed to the origin")
        })?;
        Ok(parts.into_inner().map_ok(|part| part.data).map_err(failed).boxed())
    }

    /// `None` if it is to be written through instead.
    pub async fn write_back(
        &self,
        front: &Front,
        info: v1::ObjectInfo,
        is_deleted: bool,
    ) -> Result<Option<BackWriter>> {
        let object = Some(DirtyObject { info: Some(info), is_deleted, sequence: 0 });
        let first = &WriteDirtyRequest { bucket: front.name.clone(), object, ..Default::default() };
        let begin = |mut keeper: JournalClient<Line>| async move {
            let (parts, queued) = mpsc::channel(QUEUED_PARTS);
            let mut answers = keeper
                .write(futures::stream::iter([first.clone()]).chain(ReceiverStream::new(queued)))
                .await?
                .into_inner();
            let is_through = answers.message().await?.is_none_or(|answer| answer.is_through);
            Ok((!is_through).then_some(BackWriter { parts, answers }))
        };
        Ok(self.at_keeper(front, begin).await?.flatten())
    }

    /// Returns once the origin has every write to the bucket that was acknowledged before the call.
    pub async fn flush_all(&self, front: &Front) -> Result<()> {
        self.flush(front, None).await
    }

    /// The same for objects alone, before a write of this key goes straight to the origin.
    pub async fn flush_before(&self, front: &Front, key: &str) -> Result<()> {
        self.flush(front, Some(key)).await
    }

    async fn flush(&self, front: &Front, key: Option<&str>) -> Result<()> {
        let request = || internal::FlushJournalRequest {
            bucket: front.name.clone(),
            with_volumes: key.is_none(),
            key: key.map(str::to_owned),
        };
        self.at_keeper(front, |mut keeper| async move { keeper.flush(request()).await })
            .await
            .map(drop)
    }
}
