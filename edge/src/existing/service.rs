//! The other end of the calls for blocks.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::stream::BoxStream;
use tidecache_api::{
    GrpcResult,
    internal::{
        Block, BlockName, BlockPart, Done,
        blocks_server::{Blocks, BlocksServer},
    },
    v1,
};
use tidecache_layers::Layer;
use tonic::{Request, Response, Status};

use super::{block, fetch::Fetcher, origin::WatchedOrigin};
use crate::{
    cache::blocks::BLOCK_BYTES,
    error::{Code, Result, to_status},
    transfer::in_parts,
    wire,
};

const SIGN_OF_LIFE_EVERY: Duration = Duration::from_millis(250);

pub fn service(fetcher: Arc<Fetcher>, sources: Vec<Arc<WatchedOrigin>>) -> BlocksServer<Service> {
    BlocksServer::new(Service { fetcher, sources })
        .max_decoding_message_size(2 * BLOCK_BYTES as usize)
}

pub struct Service {
    fetcher: Arc<Fetcher>,
    sources: Vec<Arc<WatchedOrigin>>,
}

impl Service {
    fn source(&self, bucket: &str) -> Result<Arc<WatchedOrigin>> {
        self.sources.iter().find(|source| source.name == bucket).cloned().ok_or_else(|| {
            Code::NoSuchBucket
                .because(format_args!("spec.edge.buckets has no existing bucket {bucket:?}"))
        })
    }
}

type Parts = BoxStream<'static, std::result::Result<BlockPart, Status>>;

/// Shows the caller that it is the origin that is slow, and not this cohort.
fn eventually(
    work: impl Future<Output = Result<(Option<v1::ObjectInfo>, Bytes)>> + Send + 'static,
) -> GrpcResult<Parts> {
    Ok(Response::new(Box::pin(async_stream::try_stream! {
        let mut work = pin!(work);
        let (mut info, bytes) = loop {
            match tokio::time::timeout(SIGN_OF_LIFE_EVERY, &mut work).await {
                Ok(done) => break done.map_err(to_status)?,
                Err(_) => yield BlockPart::default(),
            }
        };
        for data in in_parts(bytes).chain(info.is_some().then(Bytes::new)) {
            yield BlockPart { info: info.take(), data };
        }
    })))
}

#[tonic::async_trait]
impl Blocks for Service {
    type OpenStream = Parts;
    type FetchStream = Parts;
    type LendStream = Parts;

    async fn open(&self, request: Request<BlockName>) -> GrpcResult<Parts> {
        let fetcher = self.fetcher.clone();
        let BlockName { bucket, object, index } = request.into_inner();
        let source = self.source(&bucket);
        eventually(async move {
            let key = object.unwrap_or_default().key;
            let info = fetcher.open_here(&source?, &key, index).await?;
            Ok((Some(wire::info(key, info)), Bytes::new()))
        })
    }

    async fn fetch(&self, request: Request<BlockName>) -> GrpcResult<Parts> {
        let fetcher = self.fetcher.clone();
        let BlockName { bucket, object, index } = request.into_inner();
        let source = self.source(&bucket);
        eventually(async move {
            let v1::ObjectInfo { key, size, etag, .. } = object.unwrap_or_default();
            let wanted = block::Block::first_of(&source?, &key, &etag, size).at(index);
            if wanted.length() == 0 {
                return Err(wire::garbled("the block is outside the object"));
            }
            Ok((None, fetcher.finish_read(fetcher.begin_read(wanted, true)).await?))
        })
    }

    async fn has(&self, request: Request<Block>) -> GrpcResult<Block> {
        let found = wire::id_in(request.get_ref())
            .and_then(|id| self.fetcher.cache.blocks.version_in(id.place));
        Ok(Response::new(
            found.map(|version| Block { version, ..request.into_inner() }).unwrap_or_default(),
        ))
    }

    async fn lend(&self, request: Request<Block>) -> GrpcResult<Parts> {
        let fetcher = self.fetcher.clone();
        let id = wire::id_in(request.get_ref());
        eventually(async move {
            Ok((
                None,
                fetcher
                    .cache
                    .blocks
                    .load(id.ok_or_else(|| wire::garbled("no place"))?)
                    .await
                    .unwrap_or_default(),
            ))
        })
    }

    async fn offer(&self, request: Request<Block>) -> GrpcResult<Done> {
        if let Some(id) = wire::id_in(request.get_ref()) {
            self.fetcher
                .cache
                .blocks
                .keep(id, Layer::Home, Bytes::copy_from_slice(&request.get_ref().data), false)
                .await;
        }
        Ok(Response::new(Done {}))
    }

    async fn changed(&self, request: Request<v1::ObjectName>) -> GrpcResult<Done> {
        self.source(&request.get_ref().bucket)
            .iter()
            .for_each(|source| source.forget(Some(&request.get_ref().key)));
        Ok(Response::new(Done {}))
    }
}
