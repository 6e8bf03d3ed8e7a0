//! Calls to a bucket's keeper: the edge cohort whose disk has its dirty data, as the ring says.

use std::{collections::HashMap, net::SocketAddr, sync::Arc, time::Duration};

use futures::{StreamExt, stream::BoxStream};
use parking_lot::Mutex;
use tidecache_api::{
    GrpcResult,
    metadata::CallMetadata,
    ring::Ring,
    v1::{self, volumes_client::VolumesClient, volumes_server::Volumes},
};
use tokio::{sync::watch, time::Instant};
use tonic::{Code, Request, Status, service::interceptor::InterceptedService, transport::Channel};

use crate::net::{Network, SILENCE_TIMEOUT};

/// The metadata with which a cohort marks an error as its own answer, by S3's code.
pub const CODE_KEY: &str = "tidecache-code";
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(50);

/// A connection to another part of the cluster. Each call on it carries the cluster's id.
pub type ClusterChannel = InterceptedService<Channel, CallMetadata>;

#[deprecated(note = "use ClusterChannel")]
pub type Line = ClusterChannel;
#[deprecated(note = "use KeeperClient")]
pub type Keepers = KeeperClient;

#[derive(Clone)]
pub struct KeeperClient {
    rings: watch::Receiver<Arc<Ring>>,
    network: Network,
    channels: Arc<Mutex<HashMap<SocketAddr, Channel>>>,
    /// The buckets that have volumes, or will soon.
    has_volumes: Arc<dyn Fn(&str) -> bool + Send + Sync>,
}

impl KeeperClient {
    pub fn new(
        rings: watch::Receiver<Arc<Ring>>,
        network: Network,
        has_volumes: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self { rings, network, channels: Arc::default(), has_volumes: Arc::new(has_volumes) }
    }

    fn channel(&self, bucket: &str) -> Option<(ClusterChannel, String)> {
        let ring = self.rings.borrow().clone();
        let keeper = ring.keeper(bucket)?;
        let mut channels = self.channels.lock();
        if !channels.contains_key(&keeper.address) {
            channels
                .retain(|known, _| ring.keepers().iter().any(|keeper| keeper.address == *known));
        }
        let channel = channels
            .entry(keeper.address)
            .or_insert_with(|| self.network.shared_channel(keeper.address));
        Some((
            InterceptedService::new(channel.clone(), CallMetadata::new(ring.cluster_id())),
            keeper.cohort.clone(),
        ))
    }

    /// Makes a call, again and again while the keeper restarts or changes. `None` if the bucket has
    /// no keeper and `must_have` says that it need not.
    pub async fn call<T, F>(
        &self,
        bucket: &str,
        must_have: impl Fn() -> bool,
        call: impl Fn(ClusterChannel) -> F,
    ) -> Result<Option<T>, Status>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let deadline = Instant::now() + SILENCE_TIMEOUT;
        loop {
            let reason = match self.channel(bucket) {
                None if !must_have() => return Ok(None),
                None => format!("no edge cohort keeps the bucket {bucket} yet"),
                Some((channel, cohort)) => match call(channel).await {
                    Err(status) if status.code() == Code::Unimplemented => {
                        return Err(Status::unimplemented(format!(
                            "{cohort}, which keeps {bucket}, runs a release that lacks this call"
                        )));
                    }
                    Err(status) if !status.metadata().contains_key(CODE_KEY) => {
                        format!(
                            "{cohort}, whose disk may have the newest data of {bucket}, does not answer: {}",
                            status.message()
                        )
                    }
                    answer => return answer.map(Some),
                },
            };
            if Instant::now() >= deadline {
                return Err(Status::unavailable(reason));
            }
            tokio::time::sleep(ASK_AGAIN_AFTER).await;
        }
    }

    async fn forward<Q: Clone, A, F>(
        &self,
        bucket: &str,
        request: &Q,
        call: impl Fn(VolumesClient<ClusterChannel>, Q) -> F,
    ) -> GrpcResult<A>
    where
        F: Future<Output = GrpcResult<A>>,
    {
        let missing = || {
            Status::not_found(format!("spec.edge.buckets has no bucket {bucket:?} with volumes"))
        };
        let answer = self.call(
            bucket,
            || (self.has_volumes)(bucket),
            |channel| call(VolumesClient::new(channel), request.clone()),
        );
        answer.await?.ok_or_else(missing)
    }
}

/// Passes on a call whose request names its bucket in `volume`, or itself.
macro_rules! forward {
    ($keepers:ident.$method:ident($request:ident.volume)) => {
        forward!(
            $keepers.$method($request),
            $request.get_ref().volume.as_ref().map_or("", |volume| &volume.bucket)
        )
    };
    ($keepers:ident.$method:ident($request:ident)) => {
        forward!($keepers.$method($request), &$request.get_ref().bucket)
    };
    ($keepers:ident.$method:ident($request:ident), $bucket:expr) => {
        $keepers
            .forward($bucket, $request.get_ref(), |mut keeper, message| async move {
                keeper.$method(message).await
            })
            .await
    };
}

#[tonic::async_trait]
impl Volumes for KeeperClient {
    type AttachStream = BoxStream<'static, Result<v1::Attachment, Status>>;

    async fn create(
        &self,
        request: Request<v1::CreateVolumeRequest>,
    ) -> GrpcResult<v1::VolumeInfo> {
        forward!(self.create(request.volume))
    }

    async fn clone_volume(
        &self,
        request: Request<v1::CloneVolumeRequest>,
    ) -> GrpcResult<v1::VolumeInfo> {
        forward!(self.clone_volume(request.volume))
    }

    async fn update(
        &self,
        request: Request<v1::UpdateVolumeRequest>,
    ) -> GrpcResult<v1::VolumeInfo> {
        forward!(self.update(request.volume))
    }

    async fn delete(&self, request: Request<v1::VolumeName>) -> GrpcResult<v1::VolumeDone> {
        forward!(self.delete(request))
    }

    async fn describe(&self, request: Request<v1::VolumeName>) -> GrpcResult<v1::VolumeInfo> {
        forward!(self.describe(request))
    }

    async fn list(
        &self,
        request: Request<v1::ListVolumesRequest>,
    ) -> GrpcResult<v1::ListVolumesResponse> {
        forward!(self.list(request))
    }

    async fn attach(&self, request: Request<v1::VolumeName>) -> GrpcResult<Self::AttachStream> {
        Ok(forward!(self.attach(request))?.map(StreamExt::boxed))
    }

    async fn detach(&self, request: Request<v1::VolumeName>) -> GrpcResult<v1::VolumeInfo> {
        forward!(self.detach(request))
    }

    async fn read(
        &self,
        request: Request<v1::ReadVolumeRequest>,
    ) -> GrpcResult<v1::ReadVolumeResponse> {
        forward!(self.read(request.volume))
    }

    async fn write(&self, request: Request<v1::WriteVolumeRequest>) -> GrpcResult<v1::VolumeDone> {
        forward!(self.write(request.volume))
    }

    async fn trim(&self, request: Request<v1::TrimVolumeRequest>) -> GrpcResult<v1::VolumeDone> {
        forward!(self.trim(request.volume))
    }

    async fn flush(&self, request: Request<v1::FlushVolumeRequest>) -> GrpcResult<v1::VolumeDone> {
        forward!(self.flush(request.volume))
    }
}
