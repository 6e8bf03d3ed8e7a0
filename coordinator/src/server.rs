//! Starts a coordinator's listeners and tasks, and stops them.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures::future::BoxFuture;
use tidecache_api::{
    internal::{TenantList, coordinator_server::CoordinatorServer},
    metadata::CallMetadata,
    ring::Ring,
    v1::{
        self, ClusterStatus, Pool, cluster_server::ClusterServer, geo_server::GeoServer,
        objects_server::ObjectsServer, volumes_server::VolumesServer,
    },
};
use tidecache_crds::{CacheClusterSpec, Decision};
use tidecache_frontend::{
    Clients,
    events::Settling,
    grpc,
    keepers::KeeperClient,
    net::{self, BindError, Network},
    serving,
    stream::{self, Streams},
    thread::run_apart,
};
use tokio::{net::TcpListener, sync::watch};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::{
    Election, Peer, RingStore, StoreError,
    admin::{self, Admin},
    backend::WholeCluster,
    cluster_service::ClusterService,
    events::Events,
    fleet::{Fleet, Sources},
    geo::GeoProxy,
    metrics::Metrics,
    objects::ObjectsProxy,
    read_through::{Filler, Monitor},
    ring_store::AnyStore,
    router::Router,
    routing::Rules,
    spread, status, tenants,
    usage::Usage,
};

/// What each kind of buffer may take: large gRPC requests, their responses, and stream clients'.
const BUFFER_BYTES: usize = 256 << 20;
const MAX_GRPC_CONNECTIONS: usize = 16_384;
const MAX_CONTROL_CONNECTIONS: usize = 64;
/// How long calls in progress may take to finish when the coordinator stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// Where a coordinator listens. Port 0 takes any free port.
#[derive(Debug, Clone, Copy)]
pub struct Addresses {
    pub grpc: SocketAddr,
    pub resp: SocketAddr,
    pub memcached: SocketAddr,
    pub admin: SocketAddr,
    /// The address for the operator.
    pub control: SocketAddr,
}

impl Addresses {
    /// Free ports on the loopback interface.
    pub fn loopback() -> Self {
        let any = SocketAddr::from(([127, 0, 0, 1], 0));
        Self { grpc: any, resp: any, memcached: any, admin: any, control: any }
    }
}

/// What a coordinator is told by whatever runs it.
pub struct Surroundings<S> {
    pub name: String,
    pub cluster_id: String,
    pub spec: watch::Receiver<CacheClusterSpec>,
    pub tenants: watch::Receiver<TenantList>,
    pub roster: watch::Receiver<Vec<Peer>>,
    /// What its launcher has lately done, and why.
    pub decisions: watch::Receiver<Vec<Decision>>,
    /// How many coordinators are ready.
    pub coordinators: watch::Receiver<usize>,
    pub election: Election,
    /// HOST:PORT of the server of this cluster's site, if it has `spec.geo`.
    pub site: watch::Receiver<String>,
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
}

/// A coordinator that is listening and not yet serving.
pub struct Server {
    addresses: Addresses,
    grpc: TcpListener,
    resp: TcpListener,
    memcached: TcpListener,
    admin: TcpListener,
    control: TcpListener,
    network: Network,
    clients: Clients,
    status: watch::Sender<ClusterStatus>,
}

impl<S: RingStore> Surroundings<S> {
    fn with_any_store(self) -> Surroundings<AnyStore> {
        Surroundings {
            name: self.name,
            cluster_id: self.cluster_id,
            spec: self.spec,
            tenants: self.tenants,
            roster: self.roster,
            decisions: self.decisions,
            coordinators: self.coordinators,
            election: self.election,
            site: self.site,
            store: AnyStore::new(self.store),
            edge_store: AnyStore::new(self.edge_store),
        }
    }
}

impl Server {
    pub fn bind(
        addresses: Addresses,
        network: Network,
        clients: Clients,
    ) -> Result<Self, BindError> {
        let (grpc, grpc_address) = net::bind("gRPC", addresses.grpc)?;
        let (resp, resp_address) = net::bind("RESP", addresses.resp)?;
        let (memcached, memcached_address) = net::bind("memcached", addresses.memcached)?;
        let (admin, admin_address) = net::bind("the admin port", addresses.admin)?;
        let (control, control_address) = net::bind("control", addresses.control)?;
        let addresses = Addresses {
            control: control_address,
            grpc: grpc_address,
            resp: resp_address,
            memcached: memcached_address,
            admin: admin_address,
        };
        Ok(Self {
            addresses,
            grpc,
            resp,
            memcached,
            admin,
            control,
            network,
            clients,
            status: watch::Sender::default(),
        })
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
        serving::until(shutdown, |stop| self.boxed(surroundings.with_any_store(), stop)).await
    }

    fn boxed(
        self,
        surroundings: Surroundings<AnyStore>,
        stop: CancellationToken,
    ) -> BoxFuture<'static, Result<(), ServeError>> {
        Box::pin(self.serve(surroundings, stop.cancelled_owned()))
    }

    async fn serve(
        self,
        surroundings: Surroundings<AnyStore>,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), ServeError> {
        let Surroundings {
            name,
            cluster_id,
            spec,
            mut tenants,
            roster,
            decisions,
            coordinators,
            election,
            site,
            mut store,
            mut edge_store,
        } = surroundings;
        let network = &self.network;
        let clients = &self.clients;
        let rings = [(Pool::Keys, store.load().await?), (Pool::Edge, edge_store.load().await?)];
        let [fleet, edge] = rings.map(|(pool, ring)| {
            Arc::new(Fleet::new(
                pool,
                ring.unwrap_or_else(|| Ring::empty(&cluster_id)),
                network.clone(),
            ))
        });
        clients.set_tenants(&tenants.borrow_and_update());
        let metrics = Metrics::default();
        let monitor = Arc::new(Monitor::new(metrics.clone()));
        let sources = Sources {
            spec: spec.clone(),
            roster,
            election,
            tenants: tenants.clone(),
            read_through: monitor.reports(),
        };
        let edge_sources = Sources {
            tenants: watch::Sender::default().subscribe(),
            read_through: watch::Sender::default().subscribe(),
            ..sources.clone()
        };
        let router = Arc::new(Router::new(
            fleet.current_ring(),
            Rules::of(&spec.borrow()),
            network.clone(),
            clients.clone(),
            metrics.clone(),
        ));
        let routing = router.follow(fleet.ring.subscribe(), spec.clone());
        let fleets = run_apart("control", {
            let keys = fleet.clone();
            let edge = edge.clone();
            let metrics = metrics.clone();
            async move || {
                let keys = keys.run(sources, store, &metrics);
                tokio::join!(keys, edge.run(edge_sources, edge_store, &metrics));
            }
        });
        let filler = Filler::new(router.clone(), spec.clone(), monitor.clone());
        let events = Arc::new(Events {
            board: router.board.clone(),
            settling: Settling::default(),
            fleet: fleet.clone(),
        });
        let backend = Arc::new(WholeCluster {
            fleet: fleet.clone(),
            filler,
            clients: clients.clone(),
            events: events.clone(),
        });

        let streams = Streams::new(backend.clone(), BUFFER_BYTES);
        let ports = tenants::ports::serve(streams.clone(), self.addresses.memcached, spec.clone());
        let stopping = CancellationToken::new();
        let (reporter, health) = tonic_health::server::health_reporter();
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(v1::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let status = self.status.subscribe();
        let admin = Admin {
            name,
            rings: [fleet.ring.subscribe(), edge.ring.subscribe()],
            status: status.clone(),
            spec: spec.clone(),
            clients: clients.clone(),
            metrics: metrics.clone(),
        };
        let geo =
            GeoProxy::new(spec.clone(), site, network.clone(), CallMetadata::new(&cluster_id));
        let geo_status = watch::Sender::default();
        let specs = spec.clone();
        let has_volumes = move |name: &str| {
            specs
                .borrow()
                .edge
                .buckets
                .iter()
                .any(|bucket| bucket.name == name && bucket.volumes.is_some())
        };
        let volumes = VolumesServer::new(KeeperClient::new(
            edge.ring.subscribe(),
            network.clone(),
            has_volumes,
        ));
        let objects = ObjectsServer::new(ObjectsProxy::new(edge.clone(), spec.clone()));
        let cluster = ClusterServer::new(ClusterService {
            fleet: fleet.clone(),
            status,
            spec,
            stopping: stopping.clone(),
        });
        let control = net::grpc_server()
            .add_service(cluster.clone())
            .add_service(CoordinatorServer::new(Usage))
            .serve_with_incoming(grpc::incoming(
                self.control,
                network.acceptor(),
                MAX_CONTROL_CONNECTIONS,
            ));
        let routes = Routes::new(grpc::Unguarded::health(health, MAX_GRPC_CONNECTIONS))
            .add_service(grpc::Unguarded::reflection(reflection().build_v1()?))
            .add_service(grpc::Unguarded::reflection(reflection().build_v1alpha()?))
            .add_service(clients.guard(cluster))
            .add_service(clients.guard(volumes))
            .add_service(clients.guard(GeoServer::new(geo.clone())))
            .add_service(clients.guard(objects))
            .add_service(clients.guard(grpc::cache_service(backend, BUFFER_BYTES)));
        let incoming = grpc::incoming(self.grpc, clients.acceptor(), MAX_GRPC_CONNECTIONS);
        let grpc = spread::serve(routes, incoming, coordinators, &stopping);
        let grpc = async {
            grpc.await?;
            // Busy RESP and memcached clients are let go after their next reply.
            while stream::process_facts().connections > 0 {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            Ok::<_, ServeError>(())
        };
        let stop = async {
            shutdown.await;
            streams.stop();
            stopping.cancel();
            tokio::time::sleep(STOP_TIMEOUT).await;
        };
        tokio::select! {
            result = grpc => result?,
            result = control => result?,
            () = admin::serve(admin, self.admin) => {}
            () = streams.serve([self.resp, self.memcached]) => {}
            () = ports => {}
            () = monitor.run() => {}
            () = admit_tenants(tenants, clients) => {}
            result = fleets => result.map_err(StoreError::Io)?,
            () = status::join([&fleet, &edge], geo_status.subscribe(), decisions, clients, &self.status) => {}
            () = geo.follow(&geo_status) => {}
            () = routing => {}
            () = events.run() => {}
            () = status::report_health(reporter, fleet.status.subscribe()) => {}
            () = stop => {}
        }
        Ok(())
    }
}

async fn admit_tenants(mut lists: watch::Receiver<TenantList>, clients: &Clients) {
    while lists.changed().await.is_ok() {
        clients.set_tenants(&lists.borrow_and_update());
    }
    std::future::pending().await
}
