//! The admin port: readiness and status over HTTP.

use axum::{Json, Router, extract::State, http::StatusCode, routing::get};
use tidecache_api::v1::ClusterStatus;
use tokio::sync::watch;

type Statuses = watch::Receiver<ClusterStatus>;

pub fn routes(status: Statuses) -> Router {
    Router::new()
        .route("/readyz", get(ready))
        .route(
            "/api/status",
            get(async |State(status): State<Statuses>| Json(status.borrow().clone())),
        )
        .with_state(status)
}

async fn ready(State(status): State<Statuses>) -> (StatusCode, &'static str) {
    match crate::server::can_serve(&status.borrow()) {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "no cohort is serving yet\n"),
    }
}
