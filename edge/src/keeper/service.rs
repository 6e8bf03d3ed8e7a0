//! The keeper's end of the calls for dirty objects.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use tidecache_api::{
    GrpcResult,
    internal::{
        self, BlockPart, DirtyObject, DirtyObjects, Done, WriteDirtyRequest, WriteDirtyResponse,
        journal_server::{Journal, JournalServer},
    },
    v1,
};
use tidecache_upstream::Query;
use tonic::{Request, Response, Status, Streaming};

use super::{
    Keeper,
    dirty::{About, Dirty},
    journal::Staged,
};
use crate::{
    error::{Code, Result, joined, to_status},
    transfer::STALL_TIMEOUT,
    wire,
};

/// Keys have up to 1 KiB each, so this many fit a message with room for the rest.
const MAX_LISTED_KEYS: usize = 2000;
/// What is gathered for one write to the disk.
const BATCH_BYTES: usize = 1 << 20;

pub fn service(keeper: Arc<Keeper>) -> JournalServer<Service> {
    JournalServer::new(Service(keeper))
}

pub struct Service(Arc<Keeper>);

type Stream<T> = BoxStream<'static, std::result::Result<T, Status>>;

fn message(Dirty { entry, .. }: &Dirty, with_headers: bool) -> DirtyObject {
    let About { key, is_deleted, etag, headers, modified_ms } = &entry.about;
    let headers = headers.clone().into_iter().filter(|_| with_headers).collect();
    let info = v1::ObjectInfo {
        key: key.clone(),
        size: entry.size,
        etag: etag.clone(),
        modified_unix_ms: *modified_ms,
        headers,
    };
    DirtyObject { info: Some(info), is_deleted: *is_deleted, sequence: entry.sequence }
}

/// Writes `size` bytes to the disk, and returns the ETag that follows them.
async fn receive(
    mut staged: Staged,
    size: u64,
    messages: &mut Streaming<WriteDirtyRequest>,
) -> Result<(Staged, String)> {
    let mut batch = Vec::new();
    let mut written = 0;
    let mut received = 0;
    loop {
        let next = tokio::time::timeout(2 * STALL_TIMEOUT, messages.message())
            .await
            .ok()
            .and_then(|next| next.ok().flatten());
        let WriteDirtyRequest { data, etag, .. } =
            next.ok_or_else(|| Code::IncompleteBody.because("the write has ended early"))?;
        received += data.len() as u64;
        if received > size || (etag.is_some() && received < size) {
            return Err(Code::IncompleteBody
                .because(format_args!("the data is not the {size} bytes that were declared")));
        }
        batch.push(data);
        if etag.is_some() || received - written >= BATCH_BYTES as u64 {
            staged = staged.push(std::mem::take(&mut batch)).await?;
            written = received;
        }
        if let Some(etag) = etag {
            return Ok((staged, etag));
        }
    }
}

#[tonic::async_trait]
impl Journal for Service {
    type ReadStream = Stream<BlockPart>;
    type WriteStream = Stream<WriteDirtyResponse>;

    async fn lookup(&self, request: Request<v1::ObjectName>) -> GrpcResult<DirtyObjects> {
        let found = self.0.kept(&request.get_ref().bucket)?.journal.lookup(&request.get_ref().key);
        Ok(Response::new(DirtyObjects {
            objects: found.iter().map(|dirty| message(dirty, true)).collect(),
            has_more: false,
        }))
    }

    async fn list(&self, request: Request<v1::ListObjectsRequest>) -> GrpcResult<DirtyObjects> {
        let v1::ListObjectsRequest { bucket, prefix, delimiter, after, .. } = request.get_ref();
        let found = self
            .0
            .kept(bucket)?
            .journal
            .list(&Query { prefix, delimiter, after, most: 0 }, MAX_LISTED_KEYS);
        let objects = found.iter().map(|dirty| message(dirty, false)).collect();
        Ok(Response::new(DirtyObjects { objects, has_more: found.len() == MAX_LISTED_KEYS }))
    }

    async fn read(
        &self,
        request: Request<internal::ReadDirtyRequest>,
    ) -> GrpcResult<Self::ReadStream> {
        let etag = request.metadata().get(wire::ETAG_KEY).and_then(|etag| etag.to_str().ok());
        let internal::ReadDirtyRequest { bucket, sequence, start, end } = request.get_ref();
        let journal = &self.0.kept(bucket)?.journal;
        let body = journal.read(*sequence, etag, *start..*end).await.map_err(to_status)?;
        Ok(Response::new(
            body.map_ok(|data| BlockPart { info: None, data }).map_err(to_status).boxed(),
        ))
    }

    async fn write(
        &self,
        request: Request<Streaming<WriteDirtyRequest>>,
    ) -> GrpcResult<Self::WriteStream> {
        let mut messages = request.into_inner();
        let WriteDirtyRequest { bucket, object, .. } =
            messages.message().await?.unwrap_or_default();
        let DirtyObject { info, is_deleted, .. } = object.unwrap_or_default();
        let (kept, term) = self.0.enter(&bucket).await?;
        let v1::ObjectInfo { key, size, headers, .. } = info.unwrap_or_default();
        if kept.is_leaving() || !kept.journal.can_hold(size) {
            return Ok(Response::new(
                futures::stream::iter([Ok(WriteDirtyResponse { is_through: true })]).boxed(),
            ));
        }
        let staged = kept.journal.stage(size).await.map_err(to_status)?;
        // The write is a task of its own, since a commit must not be cut short.
        let stored = tokio::spawn(async move {
            let (staged, etag) = receive(staged, size, &mut messages).await?;
            let _term = term;
            let about = About {
                key,
                is_deleted,
                etag,
                headers: headers.into_iter().collect(),
                modified_ms: wire::unix_ms(tidecache_machine::now()),
            };
            kept.journal.commit(staged, about).await
        });
        let stored = async { joined(stored.await).map_err(to_status) };
        let answers = futures::stream::iter([Ok(())]).chain(futures::stream::once(stored));
        Ok(Response::new(answers.map_ok(|()| WriteDirtyResponse::default()).boxed()))
    }

    async fn flush(&self, request: Request<internal::FlushJournalRequest>) -> GrpcResult<Done> {
        let kept = self.0.kept(&request.get_ref().bucket)?;
        kept.journal.flush(request.get_ref().key.as_deref()).await.map_err(to_status)?;
        if let Some(volumes) = kept.volumes.as_ref().filter(|_| request.get_ref().with_volumes) {
            volumes.drain().await.map_err(to_status)?;
        }
        Ok(Response::new(Done {}))
    }
}
