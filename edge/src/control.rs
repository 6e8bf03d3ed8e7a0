//! The internal gRPC service through which coordinators steer the cohort, as they do a key cohort.

use std::sync::Arc;

use futures::{StreamExt, stream::BoxStream};
use tidecache_api::{
    internal::{
        self,
        cohort_server::{Cohort, CohortServer},
    },
    ring::Ring,
};
use tokio_stream::wrappers::WatchStream;
use tonic::{Request, Response, Status, Streaming};

use crate::{
    error::Reply,
    node::{Node, uptime},
};

/// A batch that is nearly full, and the largest manifest.
const MAX_IMPORT_BYTES: usize = 18 << 20;

pub fn service(node: Arc<Node>) -> CohortServer<Control> {
    CohortServer::new(Control(node)).max_decoding_message_size(MAX_IMPORT_BYTES)
}

pub struct Control(pub Arc<Node>);

#[tonic::async_trait]
impl Cohort for Control {
    type WatchStream = BoxStream<'static, Result<internal::Report, Status>>;

    /// The cache fills no faster than origins answer, so the periodic report needs no alert.
    async fn watch(
        &self,
        request: Request<Streaming<internal::WatchRequest>>,
    ) -> Reply<Self::WatchStream> {
        let mut requests = request.into_inner();
        self.0.check_identity(
            &requests.message().await?.unwrap_or_default().cluster_id,
            self.0.incarnation,
        )?;
        let node = self.0.clone();
        let hang_up = async move {
            while let Ok(Some(request)) = requests.message().await {
                node.curve.heed(&request);
            }
        };
        Ok(Response::new(
            WatchStream::new(self.0.report.subscribe()).map(Ok).take_until(hang_up).boxed(),
        ))
    }

    async fn sync_ring(
        &self,
        request: Request<internal::SyncRingRequest>,
    ) -> Reply<internal::SyncRingResponse> {
        let ring = Ring::decode(&request.get_ref().ring)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        self.0.check_identity(ring.cluster_id(), request.get_ref().incarnation)?;
        self.0.install(ring);
        Ok(Response::new(internal::SyncRingResponse { ring: self.0.current_ring().encode() }))
    }

    async fn renew(
        &self,
        request: Request<internal::RenewRequest>,
    ) -> Reply<internal::RenewResponse> {
        let node = &self.0;
        let request = request.get_ref();
        node.check_identity(&request.cluster_id, node.incarnation)?;
        let uptime = uptime();
        let epoch = node.ring.borrow().epoch();
        Ok(Response::new(node.lease.renew(request, node.incarnation, uptime, epoch)))
    }

    async fn replicate(
        &self,
        _: Request<internal::ReplicateRequest>,
    ) -> Reply<internal::ImportResponse> {
        Err(Status::failed_precondition(
            "an edge cohort is no replica: its copies are on the origins",
        ))
    }

    async fn slot_loads(
        &self,
        request: Request<internal::Addressee>,
    ) -> Reply<internal::SlotLoadsResponse> {
        self.0.check(request.get_ref())?;
        Ok(Response::new(internal::SlotLoadsResponse {
            bytes: self.0.slot_bytes(),
            requests_per_second: self.0.chunks.rates.lock().clone(),
        }))
    }

    async fn export(
        &self,
        request: Request<internal::ExportRequest>,
    ) -> Reply<internal::ExportResponse> {
        Ok(Response::new(internal::ExportResponse {
            records: self.0.export(request.into_inner()).await?,
        }))
    }

    async fn import(
        &self,
        request: Request<internal::ImportRequest>,
    ) -> Reply<internal::ImportResponse> {
        self.0
            .import(request.into_inner())
            .await
            .map(|()| Response::new(internal::ImportResponse {}))
    }
}
