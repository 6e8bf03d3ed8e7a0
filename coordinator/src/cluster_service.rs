//! The `Cluster` gRPC service.

use std::sync::Arc;

use futures::{StreamExt, stream::BoxStream};
use tidecache_api::v1::{self, cluster_server::Cluster};
use tokio_stream::wrappers::WatchStream;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};

use crate::fleet::Fleet;

#[derive(Clone)]
pub struct ClusterService {
    /// The key pool.
    pub fleet: Arc<Fleet>,
    /// The status of both pools.
    pub status: tokio::sync::watch::Receiver<v1::ClusterStatus>,
    pub spec: tokio::sync::watch::Receiver<tidecache_crds::CacheClusterSpec>,
    /// Ends the watches, which would otherwise hold up a graceful stop.
    pub stopping: CancellationToken,
}

type Watch<T> = BoxStream<'static, Result<T, Status>>;

impl ClusterService {
    fn watch<T: 'static>(
        &self,
        changes: impl futures::Stream<Item = T> + Send + 'static,
    ) -> Response<Watch<T>> {
        Response::new(changes.map(Ok).take_until(self.stopping.clone().cancelled_owned()).boxed())
    }
}

#[tonic::async_trait]
impl Cluster for ClusterService {
    async fn status(
        &self,
        _: Request<v1::StatusRequest>,
    ) -> Result<Response<v1::ClusterStatus>, Status> {
        Ok(Response::new(self.status.borrow().clone()))
    }

    type WatchStatusStream = Watch<v1::ClusterStatus>;

    async fn watch_status(
        &self,
        _: Request<v1::StatusRequest>,
    ) -> Result<Response<Self::WatchStatusStream>, Status> {
        Ok(self.watch(WatchStream::new(self.status.clone())))
    }

    type WatchRingStream = Watch<v1::Ring>;

    async fn watch_ring(
        &self,
        _: Request<v1::WatchRingRequest>,
    ) -> Result<Response<Self::WatchRingStream>, Status> {
        let fleet = self.fleet.clone();
        let spec = self.spec.clone();
        let changes = futures::stream::select(
            WatchStream::new(fleet.ring.subscribe()).map(drop),
            WatchStream::from_changes(spec.clone()).map(drop),
        );
        let ring = move |()| v1::Ring {
            reads_through: !spec.borrow().read_through.url.is_empty(),
            ..v1::Ring::from(&*fleet.current_ring())
        };
        Ok(self.watch(changes.map(ring)))
    }
}
