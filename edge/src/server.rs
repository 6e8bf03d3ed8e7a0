//! Starts an edge cohort's listeners and tasks, and stops them.

use std::{net::SocketAddr, time::Duration};

use futures::FutureExt;
use futures::future::BoxFuture;
use tidecache_api::{
    internal::Report,
    ring::{Member, Ports, Ring},
    v1::{objects_server::ObjectsServer, volumes_server::VolumesServer},
};
use tidecache_frontend::{grpc, net, serving};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::{
    assembly::Assembly,
    config::{Config, Options},
    control::{Control, report, sizing},
    doors::{nbd, s3},
    error::ServeError,
};

/// A stopping cohort waits this long for its ranges and buckets to be taken, then takes new connections until
/// its Service has dropped it, and then lets transfers and chores end. The pod's grace period
/// allows for all three.
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(22);
const LINGER: Duration = Duration::from_secs(3);
const FINISH_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_GRPC_CONNECTIONS: usize = 1024;

/// An edge cohort that is listening and not yet serving.
pub struct Server {
    cohort: Assembly,
    control_address: SocketAddr,
    control: TcpListener,
    grpc: TcpListener,
    s3: Vec<TcpListener>,
    nbd: Vec<TcpListener>,
}

impl Server {
    pub async fn bind(config: Config) -> Result<Self, ServeError> {
        Self::bind_with(config, Options::default()).await
    }

    pub async fn bind_with(config: Config, options: Options) -> Result<Self, ServeError> {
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
        let cohort = Assembly::new(&config, options, report, None)?;
        for bucket in cohort.control.buckets.iter() {
            bucket.stored().prepare().await;
        }
        Ok(Self { cohort, control_address, control, grpc, s3: vec![s3], nbd })
    }

    /// Where coordinators reach the cohort.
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
        serving::until(shutdown, |stop| self.boxed(stop)).await
    }

    fn boxed(self, stop: CancellationToken) -> BoxFuture<'static, Result<(), ServeError>> {
        Box::pin(self.serve(stop.cancelled_owned()))
    }

    async fn serve(self, shutdown: impl Future<Output = ()>) -> Result<(), ServeError> {
        let Self { cohort, control, grpc, s3, nbd, .. } = self;
        let Control { clients, peers, keeper, .. } = &*cohort.control;
        let closing = CancellationToken::new();
        let (_, health) = tonic_health::server::health_reporter();
        let control =
            net::bulk_grpc_server().add_routes(cohort.routes.clone()).serve_with_incoming(
                grpc::incoming(control, peers.network().acceptor(), MAX_GRPC_CONNECTIONS),
            );
        let grpc = net::grpc_server()
            .add_service(grpc::Unguarded::health(health, MAX_GRPC_CONNECTIONS))
            .add_service(clients.guard(ObjectsServer::new(cohort.objects())))
            .add_service(clients.guard(VolumesServer::new(cohort.nbd.remote.clone())))
            .serve_with_incoming_shutdown(
                grpc::incoming(grpc, clients.acceptor(), MAX_GRPC_CONNECTIONS),
                closing.cancelled(),
            );
        let serve = async {
            tokio::try_join!(grpc, s3::serve(cohort.s3.clone(), s3, closing.clone()).map(Ok))?;
            cohort.finish().await;
            Ok::<_, ServeError>(())
        };
        let leave = async {
            // An NBD connection is for long use, so a cohort that is leaving takes no more.
            tokio::select! {
                () = shutdown => {}
                () = nbd::serve(cohort.nbd.clone(), nbd) => {}
            }
            let _ = tokio::time::timeout(HAND_OVER_TIMEOUT, hand_over(&cohort.control)).await;
            tokio::time::sleep(LINGER).await;
            closing.cancel();
            tokio::time::sleep(FINISH_TIMEOUT).await;
        };
        let work = async {
            futures::join!(report::run(&cohort.control), sizing::run(&cohort.control), cohort.run())
        };
        tokio::select! {
            result = control => result?,
            result = serve => result?,
            _ = work => {}
            () = leave => {}
        }
        if keeper.has_dirty_data() { Err(ServeError::Dirty) } else { Ok(()) }
    }
}

/// Returns once the ring has no part for this cohort, or no coordinator is left to take it away.
async fn hand_over(Control { keeper, peers, reports, .. }: &Control) {
    keeper.stop();
    let mut rings = peers.rings();
    let has_part = |ring: &Ring| ring.has_member(peers.incarnation()) || keeper.is_named_in(ring);
    tokio::select! {
        _ = async { rings.wait_for(|ring| !has_part(ring)).await.is_ok() } => {}
        () = reports.latest.closed() => {}
    }
}
