//! What comes before a client's call: its credentials, and its place in the client's trace.

use std::task::{Context, Poll};

use futures::{
    FutureExt,
    future::{BoxFuture, Either},
};
use tonic::{Status, body::Body, server::NamedService};

use crate::{Clients, traces};

/// See [`Clients::guard`].
#[derive(Clone)]
pub struct Guarded<S> {
    inner: S,
    clients: Clients,
}

impl<S> Guarded<S> {
    pub(crate) fn new(inner: S, clients: Clients) -> Self {
        Self { inner, clients }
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

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        if !self.clients.admits_request(request.headers()) {
            let refusal = Status::unauthenticated(
                if request.headers().contains_key(http::header::AUTHORIZATION) {
                    "the username or password is wrong"
                } else {
                    "the call needs the cluster's password, as `authorization: Bearer PASSWORD`"
                },
            );
            return Either::Right(async { Ok(refusal.into_http()) }.boxed());
        }
        match traces::continuing(request.headers(), || request.uri().path()[1..].to_owned()) {
            Some(span) => Either::Right(self.inner.call(request).inspect(|_| drop(span)).boxed()),
            None => Either::Left(self.inner.call(request)),
        }
    }
}
