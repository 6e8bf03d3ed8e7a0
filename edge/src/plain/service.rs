//! The other end of the calls for blocks.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::stream::BoxStream;
use tidecache_api::{
    internal::{
        Block, BlockName, BlockPart, Done,
        blocks_server::{Blocks, BlocksServer},
    },
    v1,
};
use tidecache_layers::Layer;
use tonic::{
    Request, Response, Status,
    service::{Interceptor, interceptor::InterceptedService},
};

use super::Wanted;
use crate::{
    blocks::BLOCK_BYTES,
    error::{Reply, Result, to_status},
    node::Node,
    objects::in_parts,
    peers::wire,
};

const SIGN_OF_LIFE_EVERY: Duration = Duration::from_millis(250);

pub fn service(
    node: Arc<Node>,
) -> InterceptedService<BlocksServer<Service>, impl Interceptor + Clone> {
    let badge = node.peers.badge.clone();
    InterceptedService::new(
        BlocksServer::new(Service(node)).max_decoding_message_size(2 * BLOCK_BYTES as usize),
        badge.check(),
    )
}

pub struct Service(Arc<Node>);

type Parts = BoxStream<'static, std::result::Result<BlockPart, Status>>;

/// Shows the caller that it is the origin that is slow, and not this cohort.
fn eventually(
    work: impl Future<Output = Result<(Option<v1::ObjectInfo>, Bytes)>> + Send + 'static,
) -> Reply<Parts> {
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

    async fn open(&self, request: Request<BlockName>) -> Reply<Parts> {
        let node = self.0.clone();
        let BlockName { bucket, object, index } = request.into_inner();
        eventually(async move {
            let key = object.unwrap_or_default().key;
            let info = node.open_here(node.plain(&bucket)?, &key, index).await?;
            Ok((Some(wire::info(key, info)), Bytes::new()))
        })
    }

    async fn fetch(&self, request: Request<BlockName>) -> Reply<Parts> {
        let node = self.0.clone();
        let BlockName { bucket, object, index } = request.into_inner();
        eventually(async move {
            let v1::ObjectInfo { key, size, etag, .. } = object.unwrap_or_default();
            let wanted = Wanted::new(node.plain(&bucket)?, &key, &etag, size).at(index);
            if wanted.length() == 0 {
                return Err(wire::garbled("the block is outside the object"));
            }
            Ok((None, node.finish_block(node.begin_block(wanted, true)).await?))
        })
    }

    async fn has(&self, request: Request<Block>) -> Reply<Block> {
        let found =
            wire::id_in(request.get_ref()).and_then(|id| self.0.blocks.version_in(id.place));
        Ok(Response::new(
            found.map(|version| Block { version, ..request.into_inner() }).unwrap_or_default(),
        ))
    }

    async fn lend(&self, request: Request<Block>) -> Reply<Parts> {
        let node = self.0.clone();
        let id = wire::id_in(request.get_ref());
        eventually(async move {
            Ok((
                None,
                node.blocks
                    .load(id.ok_or_else(|| wire::garbled("no place"))?)
                    .await
                    .unwrap_or_default(),
            ))
        })
    }

    async fn offer(&self, request: Request<Block>) -> Reply<Done> {
        if let Some(id) = wire::id_in(request.get_ref()) {
            self.0
                .blocks
                .keep(id, Layer::Home, Bytes::copy_from_slice(&request.get_ref().data), false)
                .await;
        }
        Ok(Response::new(Done {}))
    }

    async fn changed(&self, request: Request<v1::ObjectName>) -> Reply<Done> {
        self.0
            .plain(&request.get_ref().bucket)
            .iter()
            .for_each(|plain| plain.forget(Some(&request.get_ref().key)));
        Ok(Response::new(Done {}))
    }
}
