//! What comes before a client's call: its credentials, and its place in the client's trace.

use std::task::{Context, Poll};

use futures::{
    FutureExt,
    future::{BoxFuture, Either},
};
use tidecache_api::tenant::TenantId;
use tonic::{Status, body::Body, server::NamedService};

use crate::{Clients, traces};

/// The calls that a tenant may make begin with these.
const FOR_TENANTS: [&str; 2] = ["/tidecache.v1.Cache/", "/tidecache.v1.Cluster/WatchRing"];

/// See [`Clients::guard`]. A tenant's call gets its [`TenantId`] as an extension.
#[derive(Clone)]
pub struct Guarded<S> {
    inner: S,
    clients: Clients,
}

impl<S> Guarded<S> {
    pub(crate) fn new(inner: S, clients: Clients) -> Self {
        Self { inner, clients }
    }

    fn check(&self, request: &http::Request<Body>) -> Result<TenantId, Status> {
        let is_for_tenants =
            || FOR_TENANTS.iter().any(|start| request.uri().path().starts_with(start));
        match self.clients.identify_request(request.headers()) {
            Some(tenant) if tenant == TenantId::OWN || is_for_tenants() => Ok(tenant),
            Some(_) => Err(Status::permission_denied(
                "the call needs the cluster's own password, and this is a tenant's",
            )),
            None if request.headers().contains_key(http::header::AUTHORIZATION) => {
                Err(Status::unauthenticated("the username or password is wrong"))
            }
            None => Err(Status::unauthenticated(
                "the call needs the cluster's password, as `authorization: Bearer PASSWORD`",
            )),
        }
    }
}

impl<S: NamedService> NamedService for Guarded<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> tower::Service<http::Request<Body>> for Guarded<S>
where
    S: tower::Service<
            http::Request<Body>,
            Response = http::Response<Body>,
            Error: 'static,
            Future: Send + 'static,
        >,
{
    type Response = http::Response<Body>;
    type Error = S::Error;
    type Future = Either<S::Future, BoxFuture<'static, Result<Self::Response, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: http::Request<Body>) -> Self::Future {
        match self.check(&request) {
            Ok(TenantId::OWN) => {}
            Ok(tenant) => _ = request.extensions_mut().insert(tenant),
            Err(refusal) => return Either::Right(async { Ok(refusal.into_http()) }.boxed()),
        }
        match traces::continuing(request.headers(), || request.uri().path()[1..].to_owned()) {
            Some(span) => Either::Right(self.inner.call(request).inspect(|_| drop(span)).boxed()),
            None => Either::Left(self.inner.call(request)),
        }
    }
}
