//! The other end of the calls between edge cohorts.

use std::sync::Arc;

use tidecache_api::internal::{
    self, Done, KeyState,
    edge_server::{Edge, EdgeServer},
};
use tidecache_bucket::{Check, Manifest};
use tonic::{
    Request, Response, Status,
    service::{Interceptor, interceptor::InterceptedService},
};

use super::{MAX_MESSAGE_BYTES, wire};
use crate::{
    error::{Reply, to_status},
    home::{Change, Refusal},
    node::Node,
};

/// 5 TiB in the smallest stripes.
const MAX_STRIPES: u32 = 5 << 20;

pub fn service(
    node: Arc<Node>,
) -> InterceptedService<EdgeServer<Service>, impl Interceptor + Clone> {
    let badge = node.peers.badge.clone();
    let server = EdgeServer::new(Service(node)).max_decoding_message_size(MAX_MESSAGE_BYTES);
    InterceptedService::new(server, badge.check())
}

pub struct Service(Arc<Node>);

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotHome => Self::failed_precondition("this cohort is not the key's home"),
            Refusal::Failed(error) => to_status(error),
        }
    }
}

impl Service {
    /// While cohorts are replaced to add a bucket, the caller waits for a home that has it.
    fn name(&self, key: Option<internal::CatalogKey>) -> Result<crate::manifests::Name, Refusal> {
        self.0.key_in(key).map_err(|_| Refusal::NotHome)
    }
}

#[tonic::async_trait]
impl Edge for Service {
    async fn lookup(&self, request: Request<internal::CatalogKey>) -> Reply<KeyState> {
        let found = self.0.lookup_here(&self.name(Some(request.into_inner()))?).await?;
        Ok(Response::new(wire::state(&found)))
    }

    async fn prepare(
        &self,
        request: Request<internal::CatalogKey>,
    ) -> Reply<internal::PrepareResponse> {
        let name = self.name(Some(request.into_inner()))?;
        Ok(Response::new(internal::PrepareResponse {
            ticket: Some(self.0.ticket_here(&name)?),
            floor: self.0.buckets[name.0].floor.known().to_string(),
        }))
    }

    async fn commit(&self, request: Request<internal::CommitRequest>) -> Reply<KeyState> {
        let internal::CommitRequest { key, manifest, condition, ticket, parts } =
            request.into_inner();
        let manifest = Manifest::decode(&manifest).map_err(wire::garbled).map_err(to_status)?;
        let condition = wire::from_json(&condition).map_err(to_status)?;
        let change = Change { manifest, condition, parts };
        let found = self.0.commit_here(&self.name(key)?, change, ticket).await?;
        Ok(Response::new(wire::state(&found)))
    }

    async fn settle(&self, request: Request<internal::SettleRequest>) -> Reply<KeyState> {
        let internal::SettleRequest { key, check_contents } = request.into_inner();
        let check = if check_contents { Check::Contents } else { Check::Names };
        let settled = self.0.settle_here(&self.name(key)?, check).await?;
        Ok(Response::new(wire::settled_state(settled)))
    }

    async fn fence(
        &self,
        request: Request<internal::FenceRequest>,
    ) -> Reply<internal::FenceResponse> {
        self.0.fence_here(request.get_ref()).map(Response::new).map_err(to_status)
    }

    async fn read(&self, request: Request<internal::ReadRequest>) -> Reply<internal::ReadResponse> {
        let internal::ReadRequest { bucket, stripe, start, end } = request.into_inner();
        let read = async {
            let stripe = wire::stripe(&stripe)?;
            let range = start as usize..end as usize;
            if range.is_empty() || range.end > stripe.bytes {
                return Err(wire::garbled("the range is outside the stripe"));
            }
            self.0.begin_read(self.0.bucket(&bucket)?, stripe, range).finish(&self.0).await
        };
        Ok(Response::new(internal::ReadResponse { parts: read.await.map_err(to_status)? }))
    }

    async fn offer(&self, request: Request<internal::CachedStripe>) -> Reply<Done> {
        let (bucket, stripe, chunks) = self.0.stripe_in(request.into_inner()).map_err(to_status)?;
        self.0.cache_written(bucket, stripe, chunks.into_iter());
        Ok(Response::new(Done {}))
    }

    async fn forget(&self, request: Request<internal::ForgetRequest>) -> Reply<Done> {
        for (piece, &stripes) in &request.get_ref().pieces {
            let _ =
                piece.parse().map(|piece| self.0.forget_stripes(piece, stripes.min(MAX_STRIPES)));
        }
        Ok(Response::new(Done {}))
    }

    async fn in_use(&self, _: Request<Done>) -> Reply<internal::Ids> {
        Ok(Response::new(internal::Ids {
            ids: self.0.pins.all().into_iter().map(String::from).collect(),
        }))
    }
}
