//! The internal gRPC service, through which coordinators steer the cohort.
//!
//! It has a thread of its own, so that no load delays a lease or a report.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures::{StreamExt, stream::BoxStream};
use tidecache_api::{
    GrpcResult,
    internal::{
        self,
        cohort_client::CohortClient,
        cohort_server::{Cohort, CohortServer},
    },
    lease,
    ring::Ring,
};
use tidecache_frontend::net::SILENCE_TIMEOUT;
use tokio_stream::wrappers::WatchStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Request, Response, Status, Streaming};

use crate::{
    batches::MAX_BATCH_BYTES,
    node::{Export, Progress, Refusal},
    shared::{Shared, now},
};

/// How long ranges stay held for a replica to catch up.
const REPLICA_TIMEOUT: Duration = Duration::from_secs(1);

pub fn service(shared: Arc<Shared>) -> CohortServer<Control> {
    CohortServer::new(Control(shared)).max_decoding_message_size(MAX_BATCH_BYTES)
}

pub struct Control(Arc<Shared>);

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        Self::failed_precondition(refusal.to_string())
    }
}

pub fn target_address(request: &internal::ExportRequest) -> Result<SocketAddr, Status> {
    let address = request.target_address.parse();
    address.map_err(|_| Status::invalid_argument("the target's address is not host:port"))
}

impl Control {
    /// Leaves work on entries to the runtime that serves clients. Dropping this stops the work.
    async fn on_workers<
        T: Send + 'static,
        F: Future<Output = Result<T, Status>> + Send + 'static,
    >(
        &self,
        work: impl FnOnce(Arc<Shared>) -> F,
    ) -> GrpcResult<T> {
        let task = AbortOnDropHandle::new(self.0.workers.spawn(work(self.0.clone())));
        task.await.map_err(|_| Status::unavailable("the cohort is stopping"))?.map(Response::new)
    }

    /// A cohort whose workers have hung must fall silent, or nobody would take its ranges.
    async fn until_alive(shared: &Shared) {
        while lease::uptime() > *shared.alive_at.lock() + SILENCE_TIMEOUT {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}

#[tonic::async_trait]
impl Cohort for Control {
    type WatchStream = BoxStream<'static, Result<internal::Report, Status>>;

    async fn watch(
        &self,
        request: Request<Streaming<internal::WatchRequest>>,
    ) -> GrpcResult<Self::WatchStream> {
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
        let shared = self.0.clone();
        let reports = WatchStream::new(self.0.report.subscribe()).then(move |report| {
            let shared = shared.clone();
            async move {
                Self::until_alive(&shared).await;
                Ok(report)
            }
        });
        Ok(Response::new(reports.take_until(follow_requests).boxed()))
    }

    async fn sync_ring(
        &self,
        request: Request<internal::SyncRingRequest>,
    ) -> GrpcResult<internal::SyncRingResponse> {
        let request = request.into_inner();
        let ring = Ring::decode(&request.ring)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        self.0.node.check_identity(ring.cluster_id(), request.incarnation)?;
        // A cohort that inherits slots frees what it had in them first, which can take long.
        let shared = self.0.clone();
        let _ = tokio::task::spawn_blocking(move || shared.install(ring)).await;
        Ok(Response::new(internal::SyncRingResponse { ring: self.0.ring.borrow().encode() }))
    }

    async fn slot_loads(
        &self,
        request: Request<internal::Addressee>,
    ) -> GrpcResult<internal::SlotLoadsResponse> {
        self.0.node.check_identity(&request.get_ref().cluster_id, request.get_ref().incarnation)?;
        Ok(Response::new(self.0.node.slot_loads()))
    }

    async fn renew(
        &self,
        request: Request<internal::RenewRequest>,
    ) -> GrpcResult<internal::RenewResponse> {
        Self::until_alive(&self.0).await;
        Ok(Response::new(self.0.node.renew(request.get_ref(), lease::uptime())?))
    }

    async fn export(
        &self,
        request: Request<internal::ExportRequest>,
    ) -> GrpcResult<internal::ExportResponse> {
        self.on_workers(|shared| export_whole(shared, request.into_inner())).await
    }

    async fn import(
        &self,
        request: Request<internal::ImportRequest>,
    ) -> GrpcResult<internal::ImportResponse> {
        let import = async move |shared: Arc<Shared>| {
            shared.node.import(request.get_ref(), now())?;
            if request.get_ref().sequence == 0 {
                shared.report_now.notify_one();
            }
            Ok(internal::ImportResponse {})
        };
        self.on_workers(import).await
    }

    async fn replicate(
        &self,
        request: Request<internal::ReplicateRequest>,
    ) -> GrpcResult<internal::ImportResponse> {
        let replicate = async move |shared: Arc<Shared>| {
            shared.node.replicate(request.get_ref(), now())?;
            Ok(internal::ImportResponse {})
        };
        self.on_workers(replicate).await
    }
}

/// A move in one piece, with a call for each batch, as release 0.1.0 makes and takes them.
async fn export_whole(
    shared: Arc<Shared>,
    request: internal::ExportRequest,
) -> Result<internal::ExportResponse, Status> {
    let mut target = CohortClient::new(shared.network.channel(target_address(&request)?));
    let mut export = Export::begin(shared.node.clone(), &request)?;
    shared.report_now.notify_one();
    let mut confirmations = shared.confirmed.subscribe();
    loop {
        match export.advance(now())? {
            Progress::Batch(batch) => drop(target.import(batch).await.map_err(|status| {
                Status::aborted(format!("the target failed: {}", status.message()))
            })?),
            Progress::Waiting => {
                let confirmed = tokio::time::timeout(REPLICA_TIMEOUT, confirmations.changed());
                let _ =
                    confirmed.await.map_err(|_| Status::aborted("a replica does not answer"))?;
            }
            Progress::Done => break,
        }
    }
    shared.report_now.notify_one();
    Ok(internal::ExportResponse { records: export.records() })
}
