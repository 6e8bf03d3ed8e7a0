//! gRPC between cohorts. The bytes pass through pipes in memory, and faults strike whole calls.

use std::{convert::Infallible, io, pin::pin, sync::Arc, time::Duration};

use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::time::{sleep, timeout};
use tonic::{
    Status,
    body::Body,
    transport::{Channel, Endpoint},
};
use tower::ServiceExt;

use super::{World, cohorts::Host};

const PIPE_BYTES: usize = 1 << 20;
/// A call that is waiting notices this soon that its peer has gone.
const KEEPALIVE: Duration = Duration::from_secs(2);

/// A channel to whichever process the pod has when a call arrives.
pub fn dial(world: &Arc<World>, from: &Arc<Host>, pod: usize) -> Channel {
    let route = Route { world: world.clone(), from: from.clone(), pod };
    let connect = move |_| {
        let (near, far) = tokio::io::duplex(PIPE_BYTES);
        let route = route.clone();
        let carry = service_fn(move |request| {
            let route = route.clone();
            async move {
                let lost = || Status::unavailable("the connection was lost").into_http();
                Ok::<_, Infallible>(route.carry(request).await.unwrap_or_else(lost))
            }
        });
        let server = http2::Builder::new(TokioExecutor::new());
        tokio::spawn(server.serve_connection(TokioIo::new(far), carry));
        std::future::ready(io::Result::Ok(TokioIo::new(near)))
    };
    Endpoint::from_static("http://cohort").connect_with_connector_lazy(tower::service_fn(connect))
}

#[derive(Clone)]
struct Route {
    world: Arc<World>,
    from: Arc<Host>,
    pod: usize,
}

impl Route {
    /// `None` if the call or its answer is lost.
    async fn carry(self, request: Request<Incoming>) -> Option<Response<Body>> {
        let world = &self.world;
        let rate = world.setting.network_faults;
        let to = world.cohort(self.pod).filter(|to| to.host.reaches_peers());
        let Some(to) = to.filter(|_| self.from.reaches_peers() && !world.strikes(rate / 2)) else {
            sleep(world.span(1..1000)).await;
            return None;
        };
        // Only a request that is all there can arrive after its sender has given up.
        let (head, body) = request.into_parts();
        let is_streamed = head.uri.path().ends_with("Journal/Write");
        let body = match is_streamed {
            true => Body::new(body),
            false => Body::new(Full::new(body.collect().await.ok()?.to_bytes())),
        };
        let call = to.edge.routes().oneshot(Request::from_parts(head, body));
        if !is_streamed && world.strikes(rate / 2) {
            let delay = world.span(100..10_000);
            tokio::spawn(async move {
                sleep(delay).await;
                call.await
            });
            return None;
        }
        self.travel().await;
        let is_open = || self.from.reaches_peers() && to.host.reaches_peers();
        let mut call = pin!(call);
        let answer = loop {
            match timeout(KEEPALIVE, &mut call).await {
                Ok(answer) => break answer.ok()?,
                Err(_) if is_open() => {}
                Err(_) => return None,
            }
        };
        self.travel().await;
        (is_open() && !world.strikes(rate / 2)).then_some(answer)
    }

    async fn travel(&self) {
        let is_slow = self.world.strikes(self.world.setting.network_faults);
        sleep(self.world.span(if is_slow { 50..3000 } else { 1..3 })).await;
    }
}
