//! The internal gRPC service, through which coordinators steer the cohort.

use std::sync::Arc;

use futures::{StreamExt, stream::BoxStream};
use tidecache_api::{
    internal::{
        self,
        cohort_client::CohortClient,
        cohort_server::{Cohort, CohortServer},
    },
    limits::MAX_MESSAGE_BYTES,
    ring::Ring,
};
use tidecache_frontend::net;
use tokio_stream::wrappers::WatchStream;
use tonic::{Request, Response, Status, Streaming};

use crate::{
    node::{Export, Refusal},
    shared::{Shared, now},
};

/// A batch ends with the entry that fills it, and with any others of exactly that hash.
const MAX_IMPORT_BYTES: usize = 2 * MAX_MESSAGE_BYTES;

pub fn service(shared: Arc<Shared>) -> CohortServer<Control> {
    CohortServer::new(Control(shared)).max_decoding_message_size(MAX_IMPORT_BYTES)
}

pub struct Control(Arc<Shared>);

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        Self::failed_precondition(refusal.to_string())
    }
}

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Cohort for Control {
    type WatchStream = BoxStream<'static, Result<internal::Report, Status>>;

    async fn watch(
        &self,
        request: Request<Streaming<internal::WatchRequest>>,
    ) -> Reply<Self::WatchStream> {
        let mut requests = request.into_inner();
        self.0.node.check_cluster(&requests.message().await?.unwrap_or_default().cluster_id)?;
        let shared = self.0.clone();
        let follow_alerts = async move {
            while let Ok(Some(request)) = requests.message().await {
                if request.alert_bytes > 0 {
                    shared.set_alert(request.alert_bytes as usize);
                }
            }
        };
        let reports = WatchStream::new(self.0.report.subscribe()).map(Ok);
        Ok(Response::new(reports.take_until(follow_alerts).boxed()))
    }

    async fn sync_ring(
        &self,
        request: Request<internal::SyncRingRequest>,
    ) -> Reply<internal::SyncRingResponse> {
        let request = request.into_inner();
        let ring = Ring::decode(&request.ring)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        self.0.node.check_identity(ring.cluster_id(), request.incarnation)?;
        self.0.install(ring);
        Ok(Response::new(internal::SyncRingResponse { ring: self.0.node.ring().encode() }))
    }

    async fn slot_loads(
        &self,
        request: Request<internal::Addressee>,
    ) -> Reply<internal::SlotLoadsResponse> {
        self.0.node.check(request.get_ref())?;
        let loads = self.0.node.store().slot_loads();
        let (bytes, requests_per_second) =
            loads.iter().map(|load| (load.bytes, load.requests_per_second)).unzip();
        Ok(Response::new(internal::SlotLoadsResponse { bytes, requests_per_second }))
    }

    async fn export(
        &self,
        request: Request<internal::ExportRequest>,
    ) -> Reply<internal::ExportResponse> {
        let request = request.into_inner();
        let address = request
            .target_address
            .parse()
            .map_err(|_| Status::invalid_argument("the target's address is not host:port"))?;
        let mut target = CohortClient::new(net::grpc_channel(address));
        let mut export = Export::begin(self.0.node.clone(), &request)?;
        while let Some(batch) = export.next_batch(now())? {
            target.import(batch).await.map_err(|status| {
                Status::aborted(format!("the target failed: {}", status.message()))
            })?;
        }
        Ok(Response::new(internal::ExportResponse { records: export.records() }))
    }

    async fn import(
        &self,
        request: Request<internal::ImportRequest>,
    ) -> Reply<internal::ImportResponse> {
        self.0.node.import(request.get_ref(), now())?;
        Ok(Response::new(internal::ImportResponse {}))
    }
}
