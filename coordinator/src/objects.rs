//! The `Objects` gRPC service, passed on to the edge cohort that is the key's home.

use std::{collections::HashMap, net::SocketAddr, sync::Arc};

use futures::StreamExt;
use parking_lot::Mutex;
use tidecache_api::{
    GrpcResult,
    metadata::CallMetadata,
    slot::slot_of_object,
    v1::{self, objects_client::ObjectsClient, objects_server::Objects},
};
use tidecache_crds::CacheClusterSpec;
use tokio::sync::watch;
use tonic::{
    Request, Status, Streaming, service::interceptor::InterceptedService, transport::Channel,
};

use crate::fleet::Fleet;

type Client = ObjectsClient<InterceptedService<Channel, CallMetadata>>;

pub struct ObjectsProxy {
    edge: Arc<Fleet>,
    spec: watch::Receiver<CacheClusterSpec>,
    channels: Mutex<HashMap<SocketAddr, Channel>>,
}

impl ObjectsProxy {
    pub fn new(edge: Arc<Fleet>, spec: watch::Receiver<CacheClusterSpec>) -> Self {
        Self { edge, spec, channels: Mutex::default() }
    }

    /// Any edge cohort can serve any key, so another stands in for a home that does not answer.
    fn client(&self, name: Option<&v1::ObjectName>) -> Result<Client, Status> {
        let ring = self.edge.current_ring();
        let status = self.edge.status.borrow();
        // While a bucket has no cohort, `NOT_FOUND` would say that its objects do not exist.
        if status.cohorts.is_empty() && self.spec.borrow().edge.buckets.is_empty() {
            return Err(Status::not_found("spec.edge.buckets has no bucket"));
        }
        let home = name.and_then(|name| ring.owner(slot_of_object(&name.bucket, &name.key)));
        let answers =
            |name: &String| status.cohorts.iter().any(|c| c.name == *name && c.is_reporting());
        let member = home.into_iter().chain(ring.members()).find(|member| answers(&member.name));
        let address =
            member.ok_or_else(|| Status::unavailable("no edge cohort is serving"))?.control();

        let mut channels = self.channels.lock();
        if !channels.contains_key(&address) {
            channels.retain(|known, _| ring.members().iter().any(|m| m.control() == *known));
        }
        let dial = || self.edge.network.shared_channel(address);
        let channel = channels.entry(address).or_insert_with(dial).clone();
        Ok(ObjectsClient::with_interceptor(channel, CallMetadata::new(ring.cluster_id())))
    }
}

#[tonic::async_trait]
impl Objects for ObjectsProxy {
    type GetStream = Streaming<v1::GetObjectResponse>;

    async fn get(&self, request: Request<v1::GetObjectRequest>) -> GrpcResult<Self::GetStream> {
        self.client(request.get_ref().name.as_ref())?.get(request).await
    }

    async fn head(&self, request: Request<v1::ObjectName>) -> GrpcResult<v1::ObjectInfo> {
        self.client(Some(request.get_ref()))?.head(request).await
    }

    async fn put(
        &self,
        request: Request<Streaming<v1::PutObjectRequest>>,
    ) -> GrpcResult<v1::ObjectInfo> {
        let (metadata, extensions, mut rest) = request.into_parts();
        let first = rest.message().await?.unwrap_or_default();
        let mut client =
            self.client(first.header.as_ref().and_then(|header| header.name.as_ref()))?;
        // A stream that fails just ends, and without its last message nothing is stored.
        let (failed, mut failure) = tokio::sync::mpsc::channel(1);
        let rest = rest.scan(failed, |failed, message| {
            std::future::ready(message.map_err(|status| failed.try_send(status)).ok())
        });
        let stored = client
            .put(Request::from_parts(
                metadata,
                extensions,
                futures::stream::iter([first]).chain(rest),
            ))
            .await;
        stored.map_err(|status| failure.try_recv().unwrap_or(status))
    }

    async fn delete(
        &self,
        request: Request<v1::ObjectName>,
    ) -> GrpcResult<v1::DeleteObjectResponse> {
        self.client(Some(request.get_ref()))?.delete(request).await
    }

    async fn list(
        &self,
        request: Request<v1::ListObjectsRequest>,
    ) -> GrpcResult<v1::ListObjectsResponse> {
        self.client(None)?.list(request).await
    }

    async fn flush(&self, request: Request<v1::FlushRequest>) -> GrpcResult<v1::FlushResponse> {
        self.client(None)?.flush(request).await
    }

    async fn repair(&self, request: Request<v1::RepairRequest>) -> GrpcResult<v1::RepairResponse> {
        self.client(None)?.repair(request).await
    }
}
