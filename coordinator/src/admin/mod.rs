//! The admin port: readiness, status, metrics and the console, over HTTP. Nothing here changes
//! anything. Only the console always asks for credentials, so only it shows keys if any client has them.

mod console;
mod history;
pub mod listener;

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    extract::State,
    http::{HeaderMap, StatusCode},
    routing::get,
};
use tidecache_api::{ring::Ring, v1::ClusterStatus};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::Clients;
use tidecache_protocols::SignIn;
use tokio::{net::TcpListener, sync::watch};

use self::{history::History, listener::IsPrivate};
use crate::metrics::Metrics;

/// What the admin port shows.
#[derive(Clone)]
pub struct Admin {
    pub name: String,
    pub status: watch::Receiver<ClusterStatus>,
    pub spec: watch::Receiver<CacheClusterSpec>,
    /// Each pool's ring.
    pub rings: [watch::Receiver<Arc<Ring>>; 2],
    pub clients: Clients,
    pub metrics: Metrics,
}

/// Runs until it is dropped.
pub async fn serve(admin: Admin, socket: TcpListener) {
    let history = History::default();
    let routes = Router::new()
        .route("/readyz", get(ready))
        .route("/api/status", get(status))
        .route("/metrics", get(metrics))
        .with_state(admin.clone())
        .merge(console::routes(admin.clone(), history.clone()));
    tokio::join!(listener::serve(socket, admin.clients.acceptor(), routes), history.keep(admin));
}

async fn ready(State(admin): State<Admin>) -> (StatusCode, &'static str) {
    match crate::status::can_serve(&admin.status.borrow()) {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "no cohort is serving yet\n"),
    }
}

async fn status(
    State(admin): State<Admin>,
    Extension(is_private): Extension<IsPrivate>,
    headers: HeaderMap,
) -> Result<Json<ClusterStatus>, console::Refusal> {
    if admin.spec.borrow().security.protect_status {
        console::check_password(&admin, is_private, &headers)?;
    }
    let mut status = admin.status.borrow().clone();
    if admin.clients.is_possible() {
        status.hide_keys();
    }
    Ok(Json(status))
}

/// The older text format, which every scraper and `promtool` read. It differs from OpenMetrics
/// in that a counter is described under its full name.
async fn metrics(State(admin): State<Admin>) -> ([(&'static str, &'static str); 1], String) {
    let status = admin.status.borrow().clone();
    let spec = admin.spec.borrow().clone();
    let open = admin.metrics.render(&status, &spec, &admin.clients);
    let counters =
        open.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    let text = counters.fold(open.replace("# EOF\n", ""), |text, name| {
        text.replace(&format!(" {name} "), &format!(" {name}_total "))
    });
    ([("content-type", "text/plain; version=0.0.4")], text)
}
