//! The admin port: readiness, status and metrics over HTTP. It asks for no credentials, so it
//! changes nothing, and shows no key if any client has them.

use axum::{Json, Router, extract::State, http::StatusCode, routing::get};
use tidecache_api::v1::ClusterStatus;
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::Clients;
use tidecache_protocols::SignIn;
use tokio::sync::watch;

use crate::metrics::Metrics;

#[derive(Clone)]
pub struct Admin {
    pub status: watch::Receiver<ClusterStatus>,
    pub spec: watch::Receiver<CacheClusterSpec>,
    pub clients: Clients,
    pub metrics: Metrics,
}

pub fn routes(admin: Admin) -> Router {
    Router::new()
        .route("/readyz", get(ready))
        .route("/api/status", get(status))
        .route("/metrics", get(metrics))
        .with_state(admin)
}

async fn ready(State(admin): State<Admin>) -> (StatusCode, &'static str) {
    match crate::server::can_serve(&admin.status.borrow()) {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "no cohort is serving yet\n"),
    }
}

async fn status(State(admin): State<Admin>) -> Json<ClusterStatus> {
    let mut status = admin.status.borrow().clone();
    if admin.clients.is_possible() {
        status.hide_keys();
    }
    Json(status)
}

/// The older text format, which every scraper and `promtool` read. It differs from OpenMetrics
/// in that a counter is described under its full name.
async fn metrics(State(admin): State<Admin>) -> ([(&'static str, &'static str); 1], String) {
    let (status, spec) = (admin.status.borrow().clone(), admin.spec.borrow().clone());
    let open = admin.metrics.render(&status, &spec, &admin.clients);
    let counters =
        open.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    let text = counters.fold(open.replace("# EOF\n", ""), |text, name| {
        text.replace(&format!(" {name} "), &format!(" {name}_total "))
    });
    ([("content-type", "text/plain; version=0.0.4")], text)
}
