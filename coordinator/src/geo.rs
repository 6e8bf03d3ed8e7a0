//! The `Geo` gRPC service, passed on to this cluster's site, whose status it also follows.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tidecache_api::{
    GrpcResult,
    metadata::CallMetadata,
    v1::{self, GeoStatus, geo_client::GeoClient, geo_server::Geo},
};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::net::{CONNECT_TIMEOUT, Network};
use tokio::sync::watch;
use tonic::{
    Request, Response, Status, service::interceptor::InterceptedService, transport::Channel,
};

const ASK_EVERY: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct GeoProxy {
    spec: watch::Receiver<CacheClusterSpec>,
    /// HOST:PORT.
    address: watch::Receiver<String>,
    network: Network,
    metadata: CallMetadata,
    dialled: Arc<Mutex<Option<(String, Channel)>>>,
}

impl GeoProxy {
    pub fn new(
        spec: watch::Receiver<CacheClusterSpec>,
        address: watch::Receiver<String>,
        network: Network,
        metadata: CallMetadata,
    ) -> Self {
        Self { spec, address, network, metadata, dialled: Arc::default() }
    }

    fn client(&self) -> Result<GeoClient<InterceptedService<Channel, CallMetadata>>, Status> {
        Ok(GeoClient::with_interceptor(self.channel()?, self.metadata.clone()))
    }

    fn channel(&self) -> Result<Channel, Status> {
        self.spec
            .borrow()
            .geo
            .as_ref()
            .ok_or_else(|| Status::not_found("the cluster has no spec.geo"))?;
        let address = self.address.borrow().clone();
        let mut dialled = self.dialled.lock();
        if let Some((_, channel)) = dialled.as_ref().filter(|(known, _)| *known == address) {
            return Ok(channel.clone());
        }
        let channel = self
            .network
            .named_channel(&address)
            .map_err(|_| Status::unavailable("the site's server has not started"))?;
        Ok(dialled.insert((address, channel)).1.clone())
    }

    /// Runs until it is dropped.
    pub async fn follow(&self, status: &watch::Sender<Option<GeoStatus>>) {
        loop {
            let ask = self.status(Request::new(v1::GeoStatusRequest {}));
            let answer = tokio::time::timeout(CONNECT_TIMEOUT, ask).await.ok().and_then(Result::ok);
            let silent = |geo: &tidecache_crds::Geo| GeoStatus {
                site: geo.site.clone(),
                planner: geo.planner().to_owned(),
                ..GeoStatus::default()
            };
            let next = answer
                .map(Response::into_inner)
                .or_else(|| self.spec.borrow().geo.as_ref().map(silent));
            status.send_if_modified(|last| std::mem::replace(last, next) != *last);
            tokio::time::sleep(ASK_EVERY).await;
        }
    }
}

/// A status with a source is the connection's, and not the site's.
fn passed_on<T>(answer: GrpcResult<T>) -> GrpcResult<T> {
    answer.map_err(|status| match std::error::Error::source(&status) {
        Some(_) => {
            Status::unavailable("the site's server does not answer; a write may yet take effect")
        }
        None => status,
    })
}

#[tonic::async_trait]
impl Geo for GeoProxy {
    async fn get(&self, request: Request<v1::GeoKey>) -> GrpcResult<v1::GeoValue> {
        passed_on(self.client()?.get(request.into_inner()).await)
    }

    async fn put(&self, request: Request<v1::GeoPutRequest>) -> GrpcResult<v1::GeoDone> {
        passed_on(self.client()?.put(request.into_inner()).await)
    }

    async fn delete(&self, request: Request<v1::GeoKey>) -> GrpcResult<v1::GeoDone> {
        passed_on(self.client()?.delete(request.into_inner()).await)
    }

    async fn status(&self, request: Request<v1::GeoStatusRequest>) -> GrpcResult<GeoStatus> {
        passed_on(self.client()?.status(request.into_inner()).await)
    }
}
