//! Keeps the cache in step with the ring and with the clock.

use std::time::Duration;

use futures::future::join_all;
use tidecache_api::{
    internal::{SyncRingRequest, cohort_client::CohortClient},
    ring::Ring,
};
use tokio::time::{sleep, timeout};

use super::Control;
use crate::cache::Cache;

const MAX_EXPIRY_PERIOD: Duration = Duration::from_secs(60);
const ASK_FOR_RING_EVERY: Duration = Duration::from_millis(100);
const RING_TIMEOUT: Duration = Duration::from_secs(1);

/// Runs until it is dropped.
pub async fn run(control: &Control, keep_idle: Duration) {
    futures::join!(purge(control), expire(&control.cache, keep_idle), follow_members(control));
}

/// Frees the stripes of slots that a new ring has given to others.
async fn purge(control: &Control) {
    let mut rings = control.peers.rings();
    // A ring may have come before this task began.
    rings.mark_changed();
    while rings.changed().await.is_ok() {
        let ring = rings.borrow_and_update().clone();
        control.peers.disconnect_all_but(ring.members());
        control.cache.chunks.purge(|about| !control.peers.owns(about.slot())).await;
        control.settled_epoch.send_replace(ring.epoch());
        control.reports.hurry();
    }
}

/// Coordinators send no ring to a cohort that has left, but its last requests still need homes.
async fn follow_members(control: &Control) {
    loop {
        sleep(ASK_FOR_RING_EVERY).await;
        if control.reports.latest.receiver_count() > 0 || control.peers.is_member() {
            continue;
        }
        let ring = control.peers.ring();
        let asked = ring.members().iter().map(async |member| {
            let mut peer = CohortClient::new(control.peers.bare_channel(member));
            let request = SyncRingRequest { incarnation: member.incarnation, ring: ring.encode() };
            let answer = timeout(RING_TIMEOUT, peer.sync_ring(request)).await.ok()?.ok()?;
            Ring::decode(&answer.get_ref().ring).ok().map(|theirs| control.install(theirs))
        });
        join_all(asked).await;
    }
}

/// Without this a cache would never shrink, and its pool never scale in.
async fn expire(cache: &Cache, keep: Duration) {
    loop {
        sleep((keep / 4).min(MAX_EXPIRY_PERIOD)).await;
        cache.blocks.drop_idle(keep);
        cache
            .chunks
            .purge(|about| u64::from(cache.chunks.idle_seconds(about)) > keep.as_secs())
            .await;
    }
}
