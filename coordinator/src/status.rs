//! The whole cluster's status, and the health that follows from it.

use tidecache_api::v1::{self, ClusterStatus, GeoStatus, Pool};
use tidecache_crds::Decision;
use tidecache_frontend::Clients;
use tidecache_protocols::SignIn;
use tokio::sync::watch;
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::fleet::Fleet;

/// Keeps `both` up to date. Runs until it is dropped.
pub async fn join(
    [keys, edge]: [&Fleet; 2],
    mut geo: watch::Receiver<Option<GeoStatus>>,
    mut decisions: watch::Receiver<Vec<Decision>>,
    clients: &Clients,
    both: &watch::Sender<ClusterStatus>,
) {
    let mut keys = keys.status.subscribe();
    let mut edge = edge.status.subscribe();
    loop {
        let mut status =
            ClusterStatus::of_pools(&keys.borrow_and_update(), &edge.borrow_and_update());
        status.geo = geo.borrow_and_update().clone();
        let told = |Decision { at, text }: &Decision| v1::Decision {
            at_ms: at.0.as_millisecond(),
            text: text.clone(),
        };
        status.decisions = decisions.borrow_and_update().iter().map(told).collect();
        // Anybody can ask for it, and a hot key may be a tenant's.
        if clients.is_possible() && !clients.is_required() {
            status.hide_keys();
        }
        both.send_replace(status);
        tokio::select! {
            _ = keys.changed() => {}
            _ = edge.changed() => {}
            _ = geo.changed() => {}
            Ok(()) = decisions.changed() => {}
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

pub async fn report_health(reporter: HealthReporter, mut statuses: watch::Receiver<ClusterStatus>) {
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
