//! The internal gRPC service through which coordinators steer the cohort, as they do a key cohort.

use std::sync::Arc;

use futures::{StreamExt, stream::BoxStream};
use tidecache_api::{
    GrpcResult,
    internal::{
        self,
        cohort_server::{Cohort, CohortServer},
    },
    ring::Ring,
};
use tokio_stream::wrappers::WatchStream;
use tonic::{Request, Response, Status, Streaming};

use super::{Control, handover};

/// A batch that is nearly full, and the largest manifest.
const MAX_IMPORT_BYTES: usize = 18 << 20;

pub fn service(control: Arc<Control>) -> CohortServer<Service> {
    CohortServer::new(Service(control)).max_decoding_message_size(MAX_IMPORT_BYTES)
}

pub struct Service(pub Arc<Control>);

#[tonic::async_trait]
impl Cohort for Service {
    type WatchStream = BoxStream<'static, Result<internal::Report, Status>>;

    /// The cache fills no faster than origins answer, so the periodic report needs no alert.
    async fn watch(
        &self,
        request: Request<Streaming<internal::WatchRequest>>,
    ) -> GrpcResult<Self::WatchStream> {
        let mut requests = request.into_inner();
        self.0.peers.check_identity(
            &requests.message().await?.unwrap_or_default().cluster_id,
            self.0.peers.incarnation(),
        )?;
        let cache = self.0.cache.clone();
        let hang_up = async move {
            while let Ok(Some(request)) = requests.message().await {
                cache.curve.heed(&request);
            }
        };
        Ok(Response::new(
            WatchStream::new(self.0.reports.latest.subscribe()).map(Ok).take_until(hang_up).boxed(),
        ))
    }

    async fn sync_ring(
        &self,
        request: Request<internal::SyncRingRequest>,
    ) -> GrpcResult<internal::SyncRingResponse> {
        let ring = Ring::decode(&request.get_ref().ring)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        self.0.peers.check_identity(ring.cluster_id(), request.get_ref().incarnation)?;
        self.0.install(ring);
        Ok(Response::new(internal::SyncRingResponse { ring: self.0.peers.ring().encode() }))
    }

    async fn renew(
        &self,
        request: Request<internal::RenewRequest>,
    ) -> GrpcResult<internal::RenewResponse> {
        let peers = &self.0.peers;
        let request = request.get_ref();
        peers.check_identity(&request.cluster_id, peers.incarnation())?;
        Ok(Response::new(peers.renew_lease(request)))
    }

    async fn replicate(
        &self,
        _: Request<internal::ReplicateRequest>,
    ) -> GrpcResult<internal::ImportResponse> {
        Err(Status::failed_precondition(
            "an edge cohort is no replica: its copies are on the origins",
        ))
    }

    async fn slot_loads(
        &self,
        request: Request<internal::Addressee>,
    ) -> GrpcResult<internal::SlotLoadsResponse> {
        self.0.peers.check_addressee(request.get_ref())?;
        Ok(Response::new(internal::SlotLoadsResponse {
            bytes: self.0.slot_bytes(),
            requests_per_second: self.0.cache.reads.rates(),
        }))
    }

    async fn export(
        &self,
        request: Request<internal::ExportRequest>,
    ) -> GrpcResult<internal::ExportResponse> {
        Ok(Response::new(internal::ExportResponse {
            records: handover::export(&self.0, request.into_inner()).await?,
        }))
    }

    async fn import(
        &self,
        request: Request<internal::ImportRequest>,
    ) -> GrpcResult<internal::ImportResponse> {
        handover::import(&self.0, request.into_inner())
            .await
            .map(|()| Response::new(internal::ImportResponse {}))
    }
}
