//! The admin port: readiness and status over HTTP.

use std::sync::Arc;

use axum::{Json, Router, extract::State, http::StatusCode, routing::get};

use crate::fleet::Fleet;

pub fn routes(fleet: Arc<Fleet>) -> Router {
    Router::new()
        .route("/readyz", get(ready))
        .route(
            "/api/status",
            get(async |State(fleet): State<Arc<Fleet>>| Json(fleet.status.borrow().clone())),
        )
        .with_state(fleet)
}

async fn ready(State(fleet): State<Arc<Fleet>>) -> (StatusCode, &'static str) {
    match crate::server::can_serve(&fleet.status.borrow()) {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "no cohort is serving yet\n"),
    }
}
