//! Bounds the services that ask for no credentials: health and reflection.
//!
//! Left alone, each call would reserve up to 4 MiB on the word of a five-byte prefix, and could
//! queue 400 KiB of answers for a client that does not read. A connection may have 1,024 calls.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, TryFutureExt, future::BoxFuture};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Status, body::Body, server::NamedService};

use super::admission::Lengths;

/// Their requests hold only the name of a service, a symbol or a file.
const MAX_MESSAGE_BYTES: usize = 4096;
const MAX_REFLECTION_CALLS: usize = 32;

/// Wraps a gRPC service, and limits its messages' length and its calls in progress.
#[derive(Clone)]
pub struct Unguarded<S> {
    inner: S,
    places: Arc<Semaphore>,
    most_calls: usize,
}

impl<S> Unguarded<S> {
    /// The limits for a service whose answers are a few bytes. Each connection may watch with one call.
    pub fn health(inner: S, most_connections: usize) -> Self {
        Self::new(inner, most_connections)
    }

    /// The limits for a service whose answers are far longer than its requests.
    pub fn reflection(inner: S) -> Self {
        Self::new(inner, MAX_REFLECTION_CALLS)
    }

    fn new(inner: S, most_calls: usize) -> Self {
        Self { inner, places: Arc::new(Semaphore::new(most_calls)), most_calls }
    }
}

impl<S: NamedService> NamedService for Unguarded<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> tower::Service<http::Request<Body>> for Unguarded<S>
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
    type Future = BoxFuture<'static, Result<Self::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let Ok(place) = self.places.clone().try_acquire_owned() else {
            let reason = format!("the service has a limit of {} calls at once", self.most_calls);
            return async { Ok(Status::resource_exhausted(reason).into_http()) }.boxed();
        };
        let response = self.inner.call(request.map(with_short_messages));
        response.map_ok(|response| response.map(|body| holding(body, place))).boxed()
    }
}

/// A request body that fails at the prefix of a long message, before the decoder sees it.
fn with_short_messages(body: Body) -> Body {
    let check = |length| match length {
        ..=MAX_MESSAGE_BYTES => Ok(()),
        _ => Err(Status::invalid_argument(format!(
            "the message is {length} bytes; this service's limit is {MAX_MESSAGE_BYTES} bytes"
        ))),
    };
    let mut lengths = Lengths::default();
    Body::new(StreamBody::new(BodyStream::new(body).map(move |frame| {
        let frame = frame?;
        frame.data_ref().map_or(Ok(()), |data| lengths.feed(data, check))?;
        Ok::<_, Status>(frame)
    })))
}

/// A response body that keeps its call's place until the last of its bytes has been sent.
fn holding(body: Body, place: OwnedSemaphorePermit) -> Body {
    let place = Arc::new(place);
    Body::new(body.map_frame(move |frame| {
        frame.map_data(|bytes| Bytes::from_owner(Unsent { bytes, _place: place.clone() }))
    }))
}

struct Unsent {
    bytes: Bytes,
    _place: Arc<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use http_body_util::Full;
    use tonic::Code;
    use tower::Service;

    use super::*;

    #[tokio::test]
    async fn a_call_keeps_its_place_until_its_answer_has_been_sent() {
        let answer = |_| async {
            Ok::<_, Infallible>(http::Response::new(Body::new(Full::new(Bytes::from("answer")))))
        };
        let mut service = Unguarded::new(tower::service_fn(answer), 1);
        let mut call = async || service.call(http::Request::default()).await.unwrap();
        let code = |response: &http::Response<Body>| {
            Status::from_header_map(response.headers()).map(|status| status.code())
        };
        let unsent = call().await.into_body().frame().await;
        assert_eq!(code(&call().await), Some(Code::ResourceExhausted));
        drop(unsent);
        assert_eq!(code(&call().await), None);
    }
}
