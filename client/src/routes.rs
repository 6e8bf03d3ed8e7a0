//! Follows the ring, and keeps a lane to each cohort in it.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tidecache_api::{
    access::{Connection, Dialer, resending},
    limits::MAX_MESSAGE_BYTES,
    slot::slot_of,
    v1::{self, cache_client::CacheClient, cluster_client::ClusterClient, operation, outcome},
};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use tonic::Streaming;

use crate::{Error, lane::Lane};

const REWATCH_AFTER: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Routes {
    /// Each range's last slot, in order, and the lane to its owner.
    ranges: Vec<(u32, Lane)>,
    lanes: HashMap<String, Lane>,
    pub reads_through: bool,
}

impl Routes {
    pub fn lane_for(&self, key: &[u8]) -> Option<&Lane> {
        let slot = u32::from(slot_of(key));
        self.ranges.get(self.ranges.partition_point(|(last, _)| *last < slot)).map(|(_, lane)| lane)
    }

    /// The routes for a new ring, which keep the lanes that are still of use.
    fn updated(&self, ring: v1::Ring, dialer: &Dialer) -> Result<Self, Error> {
        let mut next = Self { reads_through: ring.reads_through, ..Self::default() };
        for v1::RingRange { last_slot, grpc_address, .. } in ring.ranges {
            let lane = match next.lanes.get(&grpc_address).or(self.lanes.get(&grpc_address)) {
                Some(lane) => lane.clone(),
                None => Lane::open(cache(dialer.cohort(&grpc_address)?)),
            };
            next.ranges.push((last_slot, lane.clone()));
            next.lanes.insert(grpc_address, lane);
        }
        Ok(next)
    }
}

pub struct Router {
    coordinator: CacheClient<Connection>,
    routes: watch::Receiver<Arc<Routes>>,
    _follow: AbortOnDropHandle<()>,
}

impl Router {
    pub async fn connect(dialer: Dialer) -> Result<Self, Error> {
        let channel = dialer.connect().await?;
        let mut cluster = ClusterClient::new(channel.clone());
        let mut rings = cluster.watch_ring(v1::WatchRingRequest {}).await?.into_inner();
        let first =
            Routes::default().updated(rings.message().await?.unwrap_or_default(), &dialer)?;
        let (sender, routes) = watch::channel(Arc::new(first));
        let follow = tokio::spawn(follow(cluster, rings, dialer, sender));
        Ok(Self { coordinator: cache(channel), routes, _follow: AbortOnDropHandle::new(follow) })
    }

    pub fn routes(&self) -> Arc<Routes> {
        self.routes.borrow().clone()
    }

    /// A call of its own: in a lane, one slow read-through would hold up all that follows it.
    pub async fn ask_coordinator(
        &self,
        operation: operation::Kind,
    ) -> Result<outcome::Kind, Error> {
        let request =
            v1::BatchRequest { operations: vec![v1::Operation { kind: Some(operation) }] };
        let call = || async { self.coordinator.clone().batch(request.clone()).await };
        let mut response = resending(call).await?.into_inner();
        response.outcomes.pop().and_then(|outcome| outcome.kind).ok_or_else(Error::mismatch)
    }
}

/// While no coordinator answers, the last ring stays in use.
async fn follow(
    mut cluster: ClusterClient<Connection>,
    first: Streaming<v1::Ring>,
    dialer: Dialer,
    routes: watch::Sender<Arc<Routes>>,
) {
    let mut rings = Some(first);
    loop {
        while let Some(stream) = &mut rings
            && let Ok(Some(ring)) = stream.message().await
        {
            let next = routes.borrow().updated(ring, &dialer);
            next.map(|next| routes.send_replace(Arc::new(next))).ok();
        }
        tokio::time::sleep(REWATCH_AFTER).await;
        rings =
            cluster.watch_ring(v1::WatchRingRequest {}).await.ok().map(tonic::Response::into_inner);
    }
}

fn cache(channel: Connection) -> CacheClient<Connection> {
    CacheClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES)
}
