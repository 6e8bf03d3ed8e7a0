//! The console's files, which hold no data, and `/api/console`, which holds all that it shows.

use axum::{
    Extension, Json, Router,
    extract::State,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use serde::Serialize;
use tidecache_api::{
    ring::Ring,
    tenant::TenantId,
    v1::{ClusterStatus, Pool},
};

use super::{
    Admin,
    history::{History, Past},
    listener::IsPrivate,
};

macro_rules! files {
    ($($path:literal => $file:literal as $type:literal,)*) => {
        [$(($path, concat!($type, "; charset=utf-8"), include_str!(concat!("../../console/", $file))),)*]
    };
}

const FILES: [(&str, &str, &str); 10] = files! {
    "/" => "index.html" as "text/html",
    "/console/icon.svg" => "icon.svg" as "image/svg+xml",
    "/console/style.css" => "style.css" as "text/css",
    "/console/main.js" => "main.js" as "text/javascript",
    "/console/dom.js" => "dom.js" as "text/javascript",
    "/console/format.js" => "format.js" as "text/javascript",
    "/console/ring.js" => "ring.js" as "text/javascript",
    "/console/charts.js" => "charts.js" as "text/javascript",
    "/console/curve.js" => "curve.js" as "text/javascript",
    "/console/panels.js" => "panels.js" as "text/javascript",
};
/// The browser then loads nothing from elsewhere, and takes no string for markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

/// `console/types.d.ts` describes it to the page, which is its only reader.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Snapshot {
    name: String,
    version: &'static str,
    status: ClusterStatus,
    /// First slot, last slot and owner, by pool.
    rings: [Vec<(u16, u16, String)>; 2],
    #[serde(flatten)]
    past: Past,
}

pub type Refusal = (StatusCode, &'static str);

pub fn routes(admin: Admin, history: History) -> Router {
    let data = Router::new().route("/api/console", get(snapshot)).with_state((admin, history));
    FILES.into_iter().fold(data, |routes, (path, content_type, text)| {
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        routes.route(path, get((headers, text)))
    })
}

async fn snapshot(
    State((admin, history)): State<(Admin, History)>,
    Extension(is_private): Extension<IsPrivate>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Refusal> {
    check_password(&admin, is_private, &headers)?;
    let ranges = |ring: &Ring| {
        ring.holdings()
            .map(|(range, owner, _)| (range.first, range.last, owner.name.clone()))
            .collect()
    };
    let snapshot = Snapshot {
        name: admin.name.clone(),
        version: env!("CARGO_PKG_VERSION"),
        status: admin.status.borrow().clone(),
        rings: Pool::ALL.map(|pool| ranges(&admin.rings[pool as usize].borrow())),
        past: history.past(),
    };
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(snapshot)))
}

pub fn check_password(
    admin: &Admin,
    is_private: IsPrivate,
    headers: &HeaderMap,
) -> Result<(), Refusal> {
    let has_password = headers.contains_key(header::AUTHORIZATION);
    admit(is_private, has_password, || admin.clients.identify_request(headers))
}

/// The page first asks with no password, so it is turned away before it sends one in the clear.
fn admit(
    IsPrivate(is_private): IsPrivate,
    has_password: bool,
    identify: impl FnOnce() -> Option<TenantId>,
) -> Result<(), Refusal> {
    if !is_private {
        let remedy =
            "This cluster uses TLS. Open this address with https://, or use kubectl port-forward.";
        return Err((StatusCode::FORBIDDEN, remedy));
    }
    let reason = match identify() {
        Some(TenantId::OWN) => return Ok(()),
        Some(_) => "That is a tenant's password. The console needs the cluster's own.",
        None if has_password => "The password is wrong.",
        None => "The console needs the cluster's password.",
    };
    Err((StatusCode::UNAUTHORIZED, reason))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cluster_with_tls_checks_no_password_that_came_in_the_clear() {
        let refusal = admit(IsPrivate(false), true, || unreachable!()).unwrap_err();
        assert_eq!(refusal.0, StatusCode::FORBIDDEN);
        assert_eq!(admit(IsPrivate(true), true, || Some(TenantId::OWN)), Ok(()));
    }
}
