//! Starts an edge cohort's listeners and tasks, and stops them.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use futures::FutureExt;
use tidecache_api::{
    internal::Report,
    ring::{Member, Ports, Ring},
    v1::{objects_server::ObjectsServer, volumes_server::VolumesServer},
};
use tidecache_frontend::{
    grpc,
    net::{self, BindError},
};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::service::{Routes, interceptor::InterceptedService};

use crate::{
    Config, control,
    keeper::{self, Keep, LocalVolumes},
    nbd,
    node::Node,
    peers, plain, s3, upkeep,
};

/// A stopping cohort waits this long for its ranges and buckets to be taken, then takes new connections until
/// its Service has dropped it, and then lets transfers and chores end. The pod's grace period
/// allows for all three.
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(22);
const LINGER: Duration = Duration::from_secs(3);
const FINISH_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_GRPC_CONNECTIONS: usize = 1024;

/// Why an edge cohort cannot serve.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Bucket(#[from] tidecache_bucket::Error),
    #[error(transparent)]
    Origin(#[from] crate::error::Error),
    #[error("cannot use the disk at {}", .0.display())]
    Disk(PathBuf, #[source] std::io::Error),
    #[error("stopped with dirty data on the disk, which is flushed when a cohort has it again")]
    Dirty,
    #[error("a gRPC server failed")]
    Grpc(#[from] tonic::transport::Error),
}

/// An edge cohort that is listening and not yet serving.
pub struct Server {
    node: Arc<Node>,
    control_address: SocketAddr,
    control: TcpListener,
    grpc: TcpListener,
    s3: Vec<TcpListener>,
    nbd: Vec<TcpListener>,
}

impl Server {
    pub async fn bind(config: Config) -> Result<Self, ServeError> {
        let (control, control_address) = net::bind("control", config.addresses.control)?;
        let (grpc, grpc_address) = net::bind("gRPC", config.addresses.grpc)?;
        let (s3, s3_address) = net::bind("S3", config.addresses.s3)?;
        let nbd = vec![net::bind("NBD", config.addresses.nbd)?.0];
        let [control_port, grpc_port, s3_port] =
            [control_address, grpc_address, s3_address].map(|a| a.port());
        let report = Report {
            name: config.name.clone(),
            incarnation: Member::incarnation_from(rand::random()),
            ports: Some(
                Ports { control: control_port, grpc: grpc_port, s3: s3_port, ..Ports::default() }
                    .into(),
            ),
            capacity_bytes: config.capacity_bytes,
            ..Report::default()
        };
        let node = Arc::new(Node::new(&config, report, None)?);
        for bucket in &node.buckets {
            bucket.store.prepare().await;
        }
        Ok(Self { node, control_address, control, grpc, s3: vec![s3], nbd })
    }

    /// Where coordinators reach it.
    pub fn control_address(&self) -> SocketAddr {
        self.control_address
    }

    /// Serves on these listeners too, which other cohorts may share.
    pub fn add_listeners(&mut self, s3: TcpListener, nbd: TcpListener) {
        self.s3.push(s3);
        self.nbd.push(nbd);
    }

    /// Serves until `shutdown` completes, and then for as long as it takes to leave in good order.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<(), ServeError> {
        let Self { node, control, grpc, s3, nbd, .. } = self;
        let closing = CancellationToken::new();
        let (_, health) = tonic_health::server::health_reporter();
        let control =
            net::bulk_grpc_server().add_routes(control_routes(&node)).serve_with_incoming(
                grpc::incoming(control, node.peers.network.acceptor(), MAX_GRPC_CONNECTIONS),
            );
        let grpc = net::grpc_server()
            .add_service(grpc::Unguarded::health(health, MAX_GRPC_CONNECTIONS))
            .add_service(node.clients.guard(objects(&node)))
            .add_service(node.clients.guard(VolumesServer::new(node.keepers.clone())))
            .serve_with_incoming_shutdown(
                grpc::incoming(grpc, node.clients.acceptor(), MAX_GRPC_CONNECTIONS),
                closing.cancelled(),
            );
        let serve = async {
            tokio::try_join!(grpc, s3::serve(node.clone(), s3, closing.clone()).map(Ok))?;
            node.chores.done().await;
            resigned(&node).await;
            Ok::<_, ServeError>(())
        };
        let leave = async {
            // An NBD connection is for long use, so a cohort that is leaving takes no more.
            tokio::select! {
                () = shutdown => {}
                () = nbd::serve(node.clone(), nbd) => {}
            }
            let _ = tokio::time::timeout(HAND_OVER_TIMEOUT, hand_over(&node)).await;
            tokio::time::sleep(LINGER).await;
            closing.cancel();
            tokio::time::sleep(FINISH_TIMEOUT).await;
        };
        tokio::select! {
            result = control => result?,
            result = serve => result?,
            () = upkeep::run(node.clone()) => {}
            () = leave => {}
        }
        if node.has_dirty_data() { Err(ServeError::Dirty) } else { Ok(()) }
    }
}

fn objects(node: &Arc<Node>) -> ObjectsServer<crate::grpc::Service> {
    ObjectsServer::new(crate::grpc::Service(node.clone()))
}

/// The services of the control port.
pub fn control_routes(node: &Arc<Node>) -> Routes {
    let check = || node.peers.badge.clone().check();
    let heir = node.clone();
    Routes::new(InterceptedService::new(objects(node), check()))
        .add_service(tidecache_frontend::samples::service(move |target, sample| {
            heir.check_identity(&target.cluster_id, target.incarnation)?;
            heir.curve.inherit(sample);
            Ok(())
        }))
        .add_service(control::service(node.clone()))
        .add_service(peers::service(node.clone()))
        .add_service(plain::service(node.clone()))
        .add_service(keeper::service(node.clone()))
        .add_service(VolumesServer::with_interceptor(LocalVolumes(node.clone()), check()))
        .prepare()
}

/// Returns once the ring has no part for this cohort, or no coordinator is left to take it away.
async fn hand_over(node: &Node) {
    node.keep.iter().for_each(Keep::stop);
    let mut rings = node.ring.subscribe();
    let has_part = |ring: &Ring| {
        ring.has_member(node.incarnation) || node.keep.iter().any(|keep| keep.is_named_in(ring))
    };
    tokio::select! {
        _ = async { rings.wait_for(|ring| !has_part(ring)).await.is_ok() } => {}
        () = node.report.closed() => {}
    }
}

async fn resigned(node: &Node) {
    while !node.terms().is_empty() {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
