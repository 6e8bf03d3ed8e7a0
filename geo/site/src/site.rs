//! What a site's tasks share, and starting them.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use tidecache_api::{badge::Badge, internal::site_server::SiteServer, v1::geo_server::GeoServer};
use tidecache_crds::Geo;
use tidecache_frontend::{
    grpc,
    net::{self, Network},
};
use tidecache_geo::{Client, Network as _, Plan, Retention};
use tokio::{
    net::TcpListener,
    sync::{Notify, Semaphore},
    time::{Instant, sleep, timeout},
};
use tonic::service::Interceptor;

use crate::{
    Ledger,
    meter::Meter,
    peers::{Peers, Report, Revisions},
    service::{MAX_REQUESTS, Service},
    steward,
    store::Store,
};

const REPORT_EVERY: Duration = Duration::from_secs(1);
const MAX_CONNECTIONS: usize = 256;

pub struct Config {
    pub geo: Geo,
    pub folder: PathBuf,
    /// If it is given, a call on the control port must bear it.
    pub cluster_id: Option<String>,
    /// To this cluster's coordinators.
    pub network: Network,
    pub peer_network: Network,
    /// All sites are on this machine, so it adds the spec's round trips as delays.
    pub is_local: bool,
}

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

pub struct Site {
    pub geo: Geo,
    pub client: Client<Peers>,
    /// By prefix.
    pub meters: Mutex<BTreeMap<String, Meter>>,
    pub problems: Mutex<BTreeMap<String, String>>,
    pub requests: Semaphore,
    local: Option<(u32, String)>,
    /// A move has ended.
    has_garbage: Notify,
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
    let site = Arc::new(Site {
        geo: config.geo.clone(),
        client: Client::new(
            &config.geo.site,
            Peers::new(&config, store.clone()).map_err(ServeError::Endpoint)?,
        ),
        meters: Mutex::default(),
        problems: Mutex::default(),
        requests: Semaphore::new(MAX_REQUESTS),
        local: control
            .local_addr()
            .ok()
            .filter(|_| config.is_local)
            .map(|address| (std::process::id(), address.to_string())),
        has_garbage: Notify::new(),
    });
    let stored = store.run(|replica, _| Ok(replica.plans.all())).await;
    stored.iter().flatten().for_each(|plan| _ = site.client.plans.learn(plan));
    let mut badge = config.cluster_id.map(|id| Badge::new(&id).check());
    let admit = move |call| match &mut badge {
        Some(badge) => badge.call(call),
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
    let upkeep = async {
        tokio::join!(
            site.follow_peers(),
            site.end_periods(),
            site.collect(),
            steward::run(&site, ledger)
        )
    };
    tokio::select! {
        result = control => Ok(result?),
        result = peers => Ok(result?),
        Ok(error) = failure => Err(failed(error)),
        _ = upkeep => Ok(()),
    }
}

impl Site {
    pub fn store(&self) -> &Store {
        &self.client.network.store
    }

    pub fn report(&self, known: &Revisions) -> Report {
        let peers = &self.client.network;
        let plans = self.client.plans.all();
        let round_trip =
            |name: &String| Some((name.clone(), 1000.0 * peers.round_trip(name)?.as_secs_f64()));
        Report {
            site: self.geo.site.clone(),
            disk: self.store().disk,
            round_trips_ms: peers.all.keys().filter_map(round_trip).collect(),
            periods: self
                .meters
                .lock()
                .iter()
                .map(|(prefix, meter)| (prefix.clone(), meter.last))
                .collect(),
            problems: self.problems.lock().clone(),
            plans: plans
                .iter()
                .filter(|plan| known.get(&plan.prefix) < Some(&plan.revision()))
                .map(|plan| Plan::clone(plan))
                .collect(),
            local: self.local.clone(),
        }
    }

    /// Gives the client and the replica each plan that the other has.
    pub async fn share_plans(&self) {
        let known = self.client.plans.all();
        let stored = self.store().run(move |replica, table| {
            let before = Vec::from_iter(replica.plans.all().iter().map(|plan| plan.revision()));
            known.iter().try_for_each(|plan| replica.adopt(table, plan))?;
            Ok((before, replica.plans.all()))
        });
        let (before, stored) = stored.await.unwrap_or_default();
        if !stored.iter().map(|plan| plan.revision()).eq(before) {
            self.has_garbage.notify_one();
        }
        stored.iter().for_each(|plan| _ = self.client.plans.learn(plan));
    }

    async fn follow_peers(&self) {
        let follow = self.client.network.all.iter().map(|(name, peer)| async move {
            for round in (1..10).chain(std::iter::repeat(10)) {
                let known = self
                    .client
                    .plans
                    .all()
                    .iter()
                    .map(|plan| (plan.prefix.clone(), plan.revision()))
                    .collect();
                let plans = peer.ask_for_report(name, &known, || self.report(&known)).await;
                if plans.iter().filter(|plan| self.client.plans.learn(plan)).count() > 0
                    || *name == self.geo.site
                {
                    self.share_plans().await;
                }
                // The first rounds come sooner, so that a new site is soon known.
                sleep(REPORT_EVERY / 10 * round).await;
            }
        });
        join_all(follow).await;
    }

    async fn end_periods(&self) {
        loop {
            let began = Instant::now();
            sleep(self.geo.review_every.0).await;
            for plan in self.client.plans.all() {
                let counted = plan.clone();
                let objects = self
                    .store()
                    .run(move |replica, table| replica.count(table, &counted))
                    .await
                    .unwrap_or(0);
                self.meters.lock().entry(plan.prefix.clone()).or_default().end_period(
                    began.elapsed(),
                    plan.revision(),
                    objects,
                );
            }
        }
    }

    async fn collect(&self) {
        loop {
            let _ = timeout(self.geo.collect_every.0, self.has_garbage.notified()).await;
            self.store().collect().await;
        }
    }
}
