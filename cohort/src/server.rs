//! Starts a cohort's listeners and tasks, and stops them.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use futures::future::BoxFuture;
use tidecache_api::{
    internal::Report,
    ring::{Member, Ports},
};
use tidecache_frontend::{
    Clients, grpc,
    net::{self, BindError, Network},
    serving,
    stream::Streams,
    thread::run_apart,
};
use tidecache_store::{EvictionKind, IndexKind, Store};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::{control, hop, moves, node::Node, shared::Shared, upkeep};

/// A stopping cohort waits for its ranges to be taken until this is left of its pod's grace period.
const STOP_MARGIN: Duration = Duration::from_secs(10);
/// How long it then goes on telling clients that their keys have moved.
const LINGER: Duration = Duration::from_secs(5);

/// What clients' requests and replies may take, beside room for the longest value. The pod's memory
/// limit allows for these.
const BUFFER_BYTES: usize = 32 << 20;
const MAX_GRPC_CONNECTIONS: usize = 1024;

/// What a cohort is started with.
#[derive(Clone)]
pub struct Config {
    pub name: String,
    pub cluster_id: String,
    pub capacity_bytes: usize,
    pub index: IndexKind,
    pub eviction: EvictionKind,
    pub addresses: Addresses,
    pub network: Network,
    pub clients: Clients,
}

/// Where a cohort listens. Port 0 takes any free port.
#[derive(Debug, Clone, Copy)]
pub struct Addresses {
    pub control: SocketAddr,
    pub hop: SocketAddr,
    pub grpc: SocketAddr,
    pub resp: SocketAddr,
    pub memcached: SocketAddr,
}

impl Addresses {
    /// Free ports on the loopback interface.
    pub fn loopback() -> Self {
        let any = SocketAddr::from(([127, 0, 0, 1], 0));
        Self { control: any, hop: any, grpc: any, resp: any, memcached: any }
    }
}

/// A gRPC server failed.
#[derive(Debug, thiserror::Error)]
#[error("a gRPC server failed")]
pub struct ServeError(#[from] io::Error);

impl From<tonic::transport::Error> for ServeError {
    fn from(error: tonic::transport::Error) -> Self {
        Self(io::Error::other(error))
    }
}

/// A cohort that is listening and not yet serving.
pub struct Server {
    shared: Arc<Shared>,
    control_address: SocketAddr,
    control: TcpListener,
    hop: TcpListener,
    grpc: TcpListener,
    resp: TcpListener,
    memcached: TcpListener,
}

impl Server {
    pub fn bind(config: Config) -> Result<Self, BindError> {
        let (control, control_address) = net::bind("control", config.addresses.control)?;
        let (hop, hop_address) = net::bind("the hop", config.addresses.hop)?;
        let (grpc, grpc_address) = net::bind("gRPC", config.addresses.grpc)?;
        let (resp, resp_address) = net::bind("RESP", config.addresses.resp)?;
        let (memcached, memcached_address) = net::bind("memcached", config.addresses.memcached)?;
        let ports = Ports {
            control: control_address.port(),
            hop: hop_address.port(),
            grpc: grpc_address.port(),
            resp: resp_address.port(),
            memcached: memcached_address.port(),
            s3: 0,
        };
        let store = Store::new(tidecache_store::Config {
            capacity_bytes: config.capacity_bytes,
            index: config.index,
            eviction: config.eviction,
            seed: xxhash_rust::xxh3::xxh3_64(config.cluster_id.as_bytes()),
        })
        .with_curve();
        let incarnation = Member::incarnation_from(rand::random());
        let report = Report {
            name: config.name,
            incarnation,
            ports: Some(ports.into()),
            capacity_bytes: config.capacity_bytes as u64,
            ..Report::default()
        };
        let shared = Arc::new(Shared::new(
            Node::new(&config.cluster_id, incarnation, store),
            report,
            config.network,
            config.clients,
        ));
        Ok(Self { shared, control_address, control, hop, grpc, resp, memcached })
    }

    /// Where coordinators reach it.
    pub fn control_address(&self) -> SocketAddr {
        self.control_address
    }

    /// Serves until `shutdown` completes, and then for as long as it takes to leave in good order.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<(), ServeError> {
        serving::until(shutdown, |stop| self.boxed(stop)).await
    }

    fn boxed(self, stop: CancellationToken) -> BoxFuture<'static, Result<(), ServeError>> {
        Box::pin(self.serve(stop.cancelled_owned()))
    }

    async fn serve(self, shutdown: impl Future<Output = ()>) -> Result<(), ServeError> {
        let Self { shared, control, hop, grpc, resp, memcached, .. } = self;
        let (_, health) = tonic_health::server::health_reporter();
        let clients = &shared.clients;
        let control = run_apart("control", {
            let shared = shared.clone();
            let listener = control.into_std()?;
            move || serve_control(shared, listener)
        });
        let cache = grpc::cache_service(shared.clone(), BUFFER_BYTES + shared.max_value_bytes);
        let grpc = net::grpc_server()
            .add_service(grpc::Unguarded::health(health, MAX_GRPC_CONNECTIONS))
            .add_service(clients.guard(cache))
            .serve_with_incoming(grpc::incoming(grpc, clients.acceptor(), MAX_GRPC_CONNECTIONS));
        let buffer_bytes = BUFFER_BYTES + 2 * shared.max_value_bytes;
        let streams = Streams::new(shared.clone(), buffer_bytes);
        let leave = async {
            shutdown.await;
            let grace = tidecache_api::grace_period(shared.report.borrow().capacity_bytes);
            let _ = tokio::time::timeout(grace - STOP_MARGIN, shared.until_relieved()).await;
            tokio::time::sleep(LINGER).await;
        };
        tokio::select! {
            result = control => result??,
            result = grpc => result?,
            () = hop::serve(shared.clone(), hop) => {}
            () = streams.serve([resp, memcached]) => {}
            () = upkeep::run(shared.clone()) => {}
            () = leave => {}
        }
        Ok(())
    }
}

async fn serve_control(
    shared: Arc<Shared>,
    listener: std::net::TcpListener,
) -> Result<(), ServeError> {
    let listener = TcpListener::from_std(listener)?;
    let incoming = grpc::incoming(listener, shared.network.acceptor(), MAX_GRPC_CONNECTIONS);
    let heir = shared.clone();
    let server = net::bulk_grpc_server()
        .add_service(tidecache_frontend::samples::service(move |target, sample| {
            crate::sizing::inherit(&heir, target, sample)
        }))
        .add_service(control::service(shared.clone()))
        .add_service(moves::service(shared.clone()))
        .serve_with_incoming(incoming);
    tokio::select! {
        served = server => Ok(served?),
        () = upkeep::report(&shared) => Ok(()),
    }
}
