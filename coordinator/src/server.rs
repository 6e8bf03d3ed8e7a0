//! Starts a coordinator's listeners and tasks, and stops them.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tidecache_api::{
    ring::Ring,
    v1::{self, ClusterStatus, cluster_server::ClusterServer},
};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::{
    grpc,
    net::{self, BindError},
};
use tokio::{net::TcpListener, sync::watch};
use tokio_util::sync::CancellationToken;
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{
    Peer, RingStore, StoreError, admin, cluster_service::ClusterService, fleet::Fleet, leader,
    read_through::Filler, router::Router,
};

/// The bytes of large gRPC requests that may be in progress at once.
const REQUEST_BUFFER_BYTES: usize = 256 << 20;
/// How long calls in progress may take to finish when the coordinator stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// Where a coordinator listens. Port 0 takes any free port.
#[derive(Debug, Clone, Copy)]
pub struct Addresses {
    pub grpc: SocketAddr,
    pub admin: SocketAddr,
}

/// What a coordinator is told by whatever runs it.
pub struct Surroundings<S> {
    pub cluster_id: String,
    pub spec: watch::Receiver<CacheClusterSpec>,
    pub roster: watch::Receiver<Vec<Peer>>,
    pub is_leader: watch::Receiver<bool>,
    pub store: S,
}

/// Why a coordinator stopped.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("cannot load the ring")]
    Store(#[from] StoreError),
    #[error("the gRPC server failed")]
    Grpc(#[from] tonic::transport::Error),
    #[error("cannot describe the API for reflection")]
    Reflection(#[from] tonic_reflection::server::Error),
    #[error("the admin server failed")]
    Admin(#[from] std::io::Error),
}

/// A coordinator that is listening and not yet serving.
pub struct Server {
    addresses: Addresses,
    grpc: TcpListener,
    admin: TcpListener,
    status: watch::Sender<ClusterStatus>,
}

impl Server {
    pub fn bind(addresses: Addresses) -> Result<Self, BindError> {
        let (grpc, grpc_address) = net::bind("gRPC", addresses.grpc)?;
        let (admin, admin_address) = net::bind("the admin port", addresses.admin)?;
        let addresses = Addresses { grpc: grpc_address, admin: admin_address };
        Ok(Self { addresses, grpc, admin, status: watch::Sender::default() })
    }

    /// Where it listens, with the real ports.
    pub fn addresses(&self) -> Addresses {
        self.addresses
    }

    /// What the `Status` call would return, from now on.
    pub fn status(&self) -> watch::Receiver<ClusterStatus> {
        self.status.subscribe()
    }

    /// Serves until `shutdown` completes.
    pub async fn run(
        self,
        surroundings: Surroundings<impl RingStore>,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), ServeError> {
        let Surroundings { cluster_id, spec, roster, is_leader, mut store } = surroundings;
        let ring = store.load().await?.unwrap_or_else(|| Ring::empty(&cluster_id));
        let fleet =
            Arc::new(Fleet::new(ring, spec.borrow().clone(), roster.borrow().clone(), self.status));
        let router = Arc::new(Router::new(fleet.current_ring()));
        let backend = Arc::new(Filler::new(router.clone(), spec.clone()));

        let stopping = CancellationToken::new();
        let (reporter, health) = tonic_health::server::health_reporter();
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(v1::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let grpc = net::grpc_server()
            .add_service(health)
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?)
            .add_service(ClusterServer::new(ClusterService {
                fleet: fleet.clone(),
                stopping: stopping.clone(),
            }))
            .add_service(grpc::cache_service(backend, REQUEST_BUFFER_BYTES))
            .serve_with_incoming_shutdown(net::grpc_incoming(self.grpc), stopping.cancelled());
        let stop = async {
            shutdown.await;
            stopping.cancel();
            tokio::time::sleep(STOP_TIMEOUT).await;
        };
        tokio::select! {
            result = grpc => result?,
            result = axum::serve(self.admin, admin::routes(fleet.clone())) => result?,
            () = fleet.clone().run(spec, roster) => {}
            () = router.follow(fleet.ring.subscribe()) => {}
            () = leader::run(&fleet, store, is_leader) => {}
            () = report_health(reporter, fleet.status.subscribe()) => {}
            () = stop => {}
        }
        Ok(())
    }
}

/// One cohort in trouble must not take every coordinator out of its Service, so any will do.
pub fn can_serve(status: &ClusterStatus) -> bool {
    status.cohorts.iter().any(|cohort| cohort.slots > 0 && cohort.used_bytes > 0)
}

async fn report_health(reporter: HealthReporter, mut statuses: watch::Receiver<ClusterStatus>) {
    loop {
        let serving = can_serve(&statuses.borrow_and_update());
        for service in ["", v1::cache_server::SERVICE_NAME] {
            reporter
                .set_service_status(
                    service,
                    if serving { ServingStatus::Serving } else { ServingStatus::NotServing },
                )
                .await;
        }
        if statuses.wait_for(|status| can_serve(status) != serving).await.is_err() {
            return;
        }
    }
}
