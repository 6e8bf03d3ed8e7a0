//! The other end of the calls that cohorts make to one another for erasure-coded buckets.

use std::sync::Arc;

use tidecache_api::{
    GrpcResult,
    internal::{
        self, Done, KeyState,
        edge_server::{Edge, EdgeServer},
    },
};
use tidecache_bucket::{Check, Manifest};
use tonic::{Request, Response};

use super::{
    change::{Change, Refusal},
    messages::{self, MAX_MESSAGE_BYTES},
    names::Name,
    parts::Striped,
};
use crate::{error::to_status, wire};

/// 5 TiB in the smallest stripes.
const MAX_STRIPES: u32 = 5 << 20;

pub fn service(striped: Arc<Striped>) -> EdgeServer<Service> {
    EdgeServer::new(Service(striped)).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

pub struct Service(Arc<Striped>);

impl Service {
    /// While cohorts are replaced to add a bucket, the caller waits for a home that has it.
    fn name(&self, key: Option<internal::CatalogKey>) -> Result<Name, Refusal> {
        messages::key_in(&self.0.stores, key).map_err(|_| Refusal::NotHome)
    }
}

#[tonic::async_trait]
impl Edge for Service {
    async fn lookup(&self, request: Request<internal::CatalogKey>) -> GrpcResult<KeyState> {
        let found = self.0.home.lookup(&self.name(Some(request.into_inner()))?).await?;
        Ok(Response::new(messages::state(&found)))
    }

    async fn prepare(
        &self,
        request: Request<internal::CatalogKey>,
    ) -> GrpcResult<internal::PrepareResponse> {
        let name = self.name(Some(request.into_inner()))?;
        Ok(Response::new(internal::PrepareResponse {
            ticket: Some(self.0.home.ticket(&name)?),
            floor: self.0.stores.floor(name.0).known().to_string(),
        }))
    }

    async fn commit(&self, request: Request<internal::CommitRequest>) -> GrpcResult<KeyState> {
        let internal::CommitRequest { key, manifest, condition, ticket, parts } =
            request.into_inner();
        let manifest = Manifest::decode(&manifest).map_err(wire::garbled).map_err(to_status)?;
        let condition = wire::from_json(&condition).map_err(to_status)?;
        let change = Change { manifest, condition, parts };
        let found = self.0.catalog.commit_here(&self.name(key)?, change, ticket).await?;
        Ok(Response::new(messages::state(&found)))
    }

    async fn settle(&self, request: Request<internal::SettleRequest>) -> GrpcResult<KeyState> {
        let internal::SettleRequest { key, check_contents } = request.into_inner();
        let check = if check_contents { Check::Contents } else { Check::Names };
        let settled = self.0.catalog.settle_here(&self.name(key)?, check).await?;
        Ok(Response::new(messages::settled_state(settled)))
    }

    async fn fence(
        &self,
        request: Request<internal::FenceRequest>,
    ) -> GrpcResult<internal::FenceResponse> {
        self.0.catalog.fence_here(request.get_ref()).map(Response::new).map_err(to_status)
    }

    async fn read(
        &self,
        request: Request<internal::ReadRequest>,
    ) -> GrpcResult<internal::ReadResponse> {
        let internal::ReadRequest { bucket, stripe, start, end } = request.into_inner();
        let read = async {
            let stripe = messages::stripe(&stripe)?;
            let range = start as usize..end as usize;
            if range.is_empty() || range.end > stripe.bytes {
                return Err(wire::garbled("the range is outside the stripe"));
            }
            let Striped { stores, stripes, .. } = &*self.0;
            stripes.begin_read(stores.id_of(&bucket)?, stripe, range).finish(stripes).await
        };
        Ok(Response::new(internal::ReadResponse { parts: read.await.map_err(to_status)? }))
    }

    async fn offer(&self, request: Request<internal::CachedStripe>) -> GrpcResult<Done> {
        let (bucket, stripe, chunks) =
            messages::cached_stripe_in(&self.0.stores, request.into_inner()).map_err(to_status)?;
        self.0.stripes.cache_written(bucket, stripe, chunks.into_iter());
        Ok(Response::new(Done {}))
    }

    async fn forget(&self, request: Request<internal::ForgetRequest>) -> GrpcResult<Done> {
        for (piece, &stripes) in &request.get_ref().pieces {
            let _ = piece
                .parse()
                .map(|piece| self.0.pieces.forget_here(piece, stripes.min(MAX_STRIPES)));
        }
        Ok(Response::new(Done {}))
    }

    async fn in_use(&self, _: Request<Done>) -> GrpcResult<internal::Ids> {
        Ok(Response::new(internal::Ids {
            ids: self.0.pieces.pins.all().into_iter().map(String::from).collect(),
        }))
    }
}
