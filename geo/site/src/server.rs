//! Starts a site's listeners and tasks.

use std::{path::PathBuf, sync::Arc};

use tidecache_api::{
    internal::site_server::SiteServer, metadata::CallMetadata, v1::geo_server::GeoServer,
};
use tidecache_frontend::{grpc, net};
use tidecache_geo::Retention;
use tokio::net::TcpListener;
use tonic::service::Interceptor;

use crate::{Config, Ledger, peers::Peers, service::Service, site::Site, steward, store::Store};

const MAX_CONNECTIONS: usize = 256;

/// Why a site's server stopped.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("cannot use the database in {}", .0.display())]
    Store(PathBuf, #[source] std::io::Error),
    #[error("{0}")]
    Endpoint(String),
    #[error("a gRPC server failed")]
    Grpc(#[from] tonic::transport::Error),
}

/// Serves coordinators on `control` and other sites on `peers`, until it fails or is dropped. Only
/// the planner site uses the ledger.
pub async fn serve(
    config: Config,
    [control, peers]: [TcpListener; 2],
    ledger: Box<dyn Ledger>,
) -> Result<(), ServeError> {
    let retention = Retention {
        versions: config.geo.keep_versions as usize,
        period: config.geo.collect_every.0,
    };
    let failed = |error| ServeError::Store(config.folder.clone(), error);
    let (store, failure) = Store::open(&config.folder, retention).map_err(failed)?;
    let local_address = control.local_addr().ok().filter(|_| config.is_local);
    let others = Peers::new(&config, store.clone()).map_err(ServeError::Endpoint)?;
    let site = Arc::new(Site::new(config.geo.clone(), others, local_address));
    let stored = store.run(|replica, _| Ok(replica.plans.all())).await;
    stored.iter().flatten().for_each(|plan| _ = site.client.plans.learn(plan));
    let mut metadata = config.cluster_id.map(|id| CallMetadata::new(&id).check());
    let admit = move |call| match &mut metadata {
        Some(metadata) => metadata.call(call),
        None => Ok(call),
    };
    let control = net::grpc_server()
        .add_service(GeoServer::with_interceptor(Service(site.clone()), admit))
        .serve_with_incoming(grpc::incoming(control, config.network.acceptor(), MAX_CONNECTIONS));
    let peers = net::bulk_grpc_server()
        .add_service(SiteServer::new(Service(site.clone())))
        .serve_with_incoming(grpc::incoming(
            peers,
            config.peer_network.acceptor(),
            MAX_CONNECTIONS,
        ));
    let upkeep = async { tokio::join!(site.run_upkeep(), steward::run(&site, ledger)) };
    tokio::select! {
        result = control => Ok(result?),
        result = peers => Ok(result?),
        Ok(error) = failure => Err(failed(error)),
        _ = upkeep => Ok(()),
    }
}
