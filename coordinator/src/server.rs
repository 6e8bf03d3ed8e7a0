//! Starts a coordinator's listeners and tasks, and stops them.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tidecache_api::{
    ring::Ring,
    v1::{self, ClusterStatus, Pool, cluster_server::ClusterServer, objects_server::ObjectsServer},
};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::{
    grpc,
    net::{self, BindError},
    stream,
};
use tokio::{net::TcpListener, sync::watch};
use tokio_util::sync::CancellationToken;
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{
    Peer, RingStore, StoreError, admin, backend::WholeCluster, cluster_service::ClusterService,
    fleet::Fleet, leader, objects::ObjectsProxy, read_through::Filler, router::Router,
};

/// What each kind of buffer may take: large gRPC requests, their responses, and stream clients'.
const BUFFER_BYTES: usize = 256 << 20;
const MAX_GRPC_CONNECTIONS: usize = 16_384;
/// How long calls in progress may take to finish when the coordinator stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// Where a coordinator listens. Port 0 takes any free port.
#[derive(Debug, Clone, Copy)]
pub struct Addresses {
    pub grpc: SocketAddr,
    pub resp: SocketAddr,
    pub memcached: SocketAddr,
    pub admin: SocketAddr,
}

impl Addresses {
    /// Free ports on the loopback interface.
    pub fn loopback() -> Self {
        let any = SocketAddr::from(([127, 0, 0, 1], 0));
        Self { grpc: any, resp: any, memcached: any, admin: any }
    }
}

/// What a coordinator is told by whatever runs it.
pub struct Surroundings<S> {
    pub cluster_id: String,
    pub spec: watch::Receiver<CacheClusterSpec>,
    pub roster: watch::Receiver<Vec<Peer>>,
    pub is_leader: watch::Receiver<bool>,
    /// Where the key pool's ring is kept, and the edge pool's.
    pub store: S,
    pub edge_store: S,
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
    resp: TcpListener,
    memcached: TcpListener,
    admin: TcpListener,
    status: watch::Sender<ClusterStatus>,
}

impl Server {
    pub fn bind(addresses: Addresses) -> Result<Self, BindError> {
        let (grpc, grpc_address) = net::bind("gRPC", addresses.grpc)?;
        let (resp, resp_address) = net::bind("RESP", addresses.resp)?;
        let (memcached, memcached_address) = net::bind("memcached", addresses.memcached)?;
        let (admin, admin_address) = net::bind("the admin port", addresses.admin)?;
        let addresses = Addresses {
            grpc: grpc_address,
            resp: resp_address,
            memcached: memcached_address,
            admin: admin_address,
        };
        Ok(Self { addresses, grpc, resp, memcached, admin, status: watch::Sender::default() })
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
        let Surroundings { cluster_id, spec, roster, is_leader, mut store, mut edge_store } =
            surroundings;
        let rings = [(Pool::Keys, store.load().await?), (Pool::Edge, edge_store.load().await?)];
        let [fleet, edge] = rings.map(|(pool, ring)| {
            let ring = ring.unwrap_or_else(|| Ring::empty(&cluster_id));
            Arc::new(Fleet::new(pool, ring, &spec.borrow(), &roster.borrow()))
        });
        let router = Arc::new(Router::new(fleet.current_ring()));
        let backend = Arc::new(WholeCluster {
            fleet: fleet.clone(),
            filler: Filler::new(router.clone(), spec.clone()),
        });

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
                status: self.status.subscribe(),
                spec: spec.clone(),
                stopping: stopping.clone(),
            }))
            .add_service(ObjectsServer::new(ObjectsProxy::new(edge.clone())))
            .add_service(grpc::cache_service(backend.clone(), BUFFER_BYTES))
            .serve_with_incoming_shutdown(
                grpc::incoming(self.grpc, MAX_GRPC_CONNECTIONS),
                stopping.cancelled(),
            );
        let stop = async {
            shutdown.await;
            stopping.cancel();
            tokio::time::sleep(STOP_TIMEOUT).await;
        };
        tokio::select! {
            result = grpc => result?,
            result = axum::serve(self.admin, admin::routes(self.status.subscribe())) => result?,
            () = stream::serve(backend, self.resp, self.memcached, BUFFER_BYTES) => {}
            () = fleet.clone().run(spec.clone(), roster.clone()) => {}
            () = edge.clone().run(spec, roster) => {}
            () = join_statuses(&fleet, &edge, &self.status) => {}
            () = router.follow(fleet.ring.subscribe()) => {}
            () = leader::run(&fleet, store, is_leader.clone()) => {}
            () = leader::run(&edge, edge_store, is_leader) => {}
            () = report_health(reporter, fleet.status.subscribe()) => {}
            () = stop => {}
        }
        Ok(())
    }
}

async fn join_statuses(keys: &Fleet, edge: &Fleet, both: &watch::Sender<ClusterStatus>) {
    let (mut keys, mut edge) = (keys.status.subscribe(), edge.status.subscribe());
    loop {
        both.send_replace(ClusterStatus::of_pools(
            &keys.borrow_and_update(),
            &edge.borrow_and_update(),
        ));
        tokio::select! {
            _ = keys.changed() => {}
            _ = edge.changed() => {}
        }
    }
}

/// One cohort in trouble must not take every coordinator out of its Service, so any will do.
pub fn can_serve(status: &ClusterStatus) -> bool {
    status
        .cohorts
        .iter()
        .any(|cohort| cohort.pool() == Pool::Keys && cohort.slots > 0 && cohort.is_reporting())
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
