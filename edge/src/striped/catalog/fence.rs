//! Raising a bucket's floor, so that a repair pass can remove the pieces below it that it finds
//! unused. `striped/floor.rs` says why that is safe.

use std::time::Duration;

use futures::future::try_join_all;
use tidecache_api::{
    internal::{FenceRequest, FenceResponse},
    ring::Member,
};
use tidecache_bucket::Id;
use tokio::time::{Instant, sleep};

use super::Catalog;
use crate::{
    cache::BucketId,
    error::{self, Code, Result, of_storage, unreachable},
    striped::messages,
    wire,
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

impl Catalog {
    pub async fn fence(&self, bucket: BucketId) -> Result<Fence> {
        let mut floor = Id::first_at(tidecache_machine::now() - FLOOR_AGE);
        // However long an upload on a member takes, the floor waits for it.
        for answer in self.tell_homes(bucket, Id::default()).await? {
            floor = messages::ids(&answer.uploading)?.into_iter().fold(floor, Id::min);
        }
        self.stores.get(bucket).raise_floor(floor).await.map_err(of_storage)?;
        let mut pinned = self.pieces.pins.all();
        for answer in self.tell_homes(bucket, floor).await? {
            pinned.extend(messages::ids(&answer.pinned)?);
        }
        Ok(Fence { floor, pinned })
    }

    /// Returns the answers of cohorts that, between them, were the home of every key.
    async fn tell_homes(&self, bucket: BucketId, floor: Id) -> Result<Vec<FenceResponse>> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let ring = self.peers.ring();
            let request = &FenceRequest {
                bucket: self.stores.get(bucket).name().to_owned(),
                epoch: ring.epoch(),
                floor: floor.to_string(),
            };
            let answers = try_join_all(ring.members().iter().map(async |member| {
                match member.incarnation == self.peers.incarnation() {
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
        self.stores.floor(self.stores.id_of(&request.bucket)?).learn(floor);
        let texts = |ids: Vec<Id>| ids.into_iter().map(String::from).collect();
        let answer = || FenceResponse {
            pinned: texts(self.pieces.pins.all()),
            uploading: texts(self.pieces.uploading.all()),
        };
        self.home.while_steady(request.epoch, answer).ok_or_else(unsteady)
    }

    async fn fence_there(&self, member: &Member, request: &FenceRequest) -> Result<FenceResponse> {
        match messages::client(&self.peers, member).fence(request.clone()).await {
            Ok(answer) => Ok(answer.into_inner()),
            Err(status) if status.code() == tonic::Code::Unimplemented => {
                let reason = format!("{} has yet to be upgraded", member.name);
                Err(Code::ServiceUnavailable.because(reason))
            }
            Err(status) => Err(error::in_status(&status).unwrap_or_else(|| unreachable(&status))),
        }
    }
}

fn unsteady() -> error::Error {
    Code::ServiceUnavailable.because("the edge pool's ring is changing")
}
