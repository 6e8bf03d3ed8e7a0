//! Raising a bucket's floor, so that a repair pass can remove the pieces below it that it finds
//! unused. `home/floor.rs` says why that is safe.

use std::time::Duration;

use futures::future::try_join_all;
use tidecache_api::internal::{FenceRequest, FenceResponse};
use tidecache_bucket::Id;
use tokio::time::{Instant, sleep};

use crate::{
    error::{Code, Result, of_storage},
    node::{BucketId, Node},
    peers::wire,
};

/// A floor stays this far in the past, so that an upload on a cohort that is leaving the ring, which
/// no pass sees, can still end. An older one is refused; none is ever damaged.
const FLOOR_AGE: Duration = Duration::from_secs(600);
/// How long a pass waits for a ring that every member has, with no range on the move.
const PATIENCE: Duration = Duration::from_secs(10);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(200);

/// No manifest will be committed with a piece below `floor`, unless it is among `pinned`, or another
/// manifest has it.
pub struct Fence {
    pub floor: Id,
    pub pinned: Vec<Id>,
}

impl Node {
    pub async fn fence(&self, bucket: BucketId) -> Result<Fence> {
        let mut floor = Id::first_at(tidecache_machine::now() - FLOOR_AGE);
        // However long an upload on a member takes, the floor waits for it.
        for answer in self.tell_homes(bucket, Id::default()).await? {
            floor = wire::ids(&answer.uploading)?.into_iter().fold(floor, Id::min);
        }
        self.store(bucket).raise_floor(floor).await.map_err(of_storage)?;
        let mut pinned = self.pins.all();
        for answer in self.tell_homes(bucket, floor).await? {
            pinned.extend(wire::ids(&answer.pinned)?);
        }
        Ok(Fence { floor, pinned })
    }

    /// Returns the answers of cohorts that, between them, were the home of every key.
    async fn tell_homes(&self, bucket: BucketId, floor: Id) -> Result<Vec<FenceResponse>> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let ring = self.current_ring();
            let request = &FenceRequest {
                bucket: self.store(bucket).name().to_owned(),
                epoch: ring.epoch(),
                floor: floor.to_string(),
            };
            let answers = try_join_all(ring.members().iter().map(async |member| {
                match member.incarnation == self.incarnation {
                    true => self.fence_here(request),
                    false => self.fence_there(member, request).await,
                }
            }));
            match answers.await {
                Ok(answers) if !answers.is_empty() => return Ok(answers),
                _ if Instant::now() < deadline => sleep(ASK_AGAIN_AFTER).await,
                failed => return failed.and(Err(unsteady())),
            }
        }
    }

    /// Fails unless this cohort is the home of all that the request's ring gives it.
    pub fn fence_here(&self, request: &FenceRequest) -> Result<FenceResponse> {
        let floor = request.floor.parse().map_err(wire::garbled)?;
        self.buckets[self.bucket(&request.bucket)?].floor.learn(floor);
        let manifests = self.manifests.lock();
        let has_ring = self.ring.borrow().epoch() == request.epoch && self.is_member();
        if !has_ring || manifests.is_holding() || !self.has_lease() {
            return Err(unsteady());
        }
        let texts = |ids: Vec<Id>| ids.into_iter().map(String::from).collect();
        Ok(FenceResponse { pinned: texts(self.pins.all()), uploading: texts(self.uploading.all()) })
    }
}

fn unsteady() -> crate::error::Error {
    Code::ServiceUnavailable.because("the edge pool's ring is changing")
}
