//! The internal gRPC service, through which coordinators steer the cohort.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream::BoxStream};
use tidecache_api::{
    internal::{
        self,
        cohort_client::CohortClient,
        cohort_server::{Cohort, CohortServer},
    },
    lease,
    limits::MAX_MESSAGE_BYTES,
    ring::Ring,
};
use tokio_stream::wrappers::WatchStream;
use tonic::{Request, Response, Status, Streaming};

use crate::{
    node::{Export, Progress, Refusal},
    shared::{Shared, now},
};

/// A batch ends with the entry that fills it, and with any others of exactly that hash.
const MAX_IMPORT_BYTES: usize = 2 * MAX_MESSAGE_BYTES;
/// How long ranges stay held for a replica to catch up.
const REPLICA_TIMEOUT: Duration = Duration::from_secs(1);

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
        let first = requests.message().await?.unwrap_or_default();
        self.0.node.check_cluster(&first.cluster_id)?;
        // No coordinator hears of this cohort before the cohort has heard of the tenants.
        self.0.heed(first);
        let shared = self.0.clone();
        let follow_requests = async move {
            let relayed = shared.relay.join();
            while let Ok(Some(mut request)) = requests.message().await {
                if let Some(report) = request.read_through.take() {
                    *relayed.lock() = Some(report);
                }
                shared.heed(request);
            }
        };
        let reports = WatchStream::new(self.0.report.subscribe()).map(Ok);
        Ok(Response::new(reports.take_until(follow_requests).boxed()))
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
        Ok(Response::new(self.0.node.slot_loads()))
    }

    async fn renew(
        &self,
        request: Request<internal::RenewRequest>,
    ) -> Reply<internal::RenewResponse> {
        Ok(Response::new(self.0.node.renew(request.get_ref(), lease::uptime())?))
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
        let mut target = CohortClient::new(self.0.network.channel(address));
        let mut export = Export::begin(self.0.node.clone(), &request)?;
        self.0.report_now.notify_one();
        let mut confirmations = self.0.confirmed.subscribe();
        loop {
            match export.advance(now())? {
                Progress::Batch(batch) => drop(target.import(batch).await.map_err(|status| {
                    Status::aborted(format!("the target failed: {}", status.message()))
                })?),
                Progress::Waiting => {
                    let confirmed = tokio::time::timeout(REPLICA_TIMEOUT, confirmations.changed());
                    let _ = confirmed
                        .await
                        .map_err(|_| Status::aborted("a replica does not answer"))?;
                }
                Progress::Done => break,
            }
        }
        self.0.report_now.notify_one();
        Ok(Response::new(internal::ExportResponse { records: export.records() }))
    }

    async fn import(
        &self,
        request: Request<internal::ImportRequest>,
    ) -> Reply<internal::ImportResponse> {
        self.0.node.import(request.get_ref(), now())?;
        if request.get_ref().sequence == 0 {
            self.0.report_now.notify_one();
        }
        Ok(Response::new(internal::ImportResponse {}))
    }

    async fn replicate(
        &self,
        request: Request<internal::ReplicateRequest>,
    ) -> Reply<internal::ImportResponse> {
        self.0.node.replicate(request.get_ref(), now())?;
        Ok(Response::new(internal::ImportResponse {}))
    }
}
