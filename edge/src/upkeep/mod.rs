//! The cohort's background work.

mod chores;
mod fence;
mod repair;
mod report;
mod sieve;
mod sizing;

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use tidecache_api::{
    internal::{SyncRingRequest, cohort_client::CohortClient},
    ring::Ring,
};
use tidecache_bucket::Check;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

pub use self::chores::{Chore, Chores};
use crate::{
    node::{BucketId, Node},
    objects::name_in,
};

const MAX_EXPIRY_PERIOD: Duration = Duration::from_secs(60);
/// A pass comes this soon after a cohort takes charge of a bucket, as its origins may have changed.
const FIRST_REPAIR_AFTER: Duration = Duration::from_secs(60);

const ASK_FOR_RING_EVERY: Duration = Duration::from_millis(100);
const RING_TIMEOUT: Duration = Duration::from_secs(1);

/// Runs until it is dropped.
pub async fn run(node: Arc<Node>) {
    let settled_epoch = watch::Sender::new(0);
    futures::join!(
        report::run(&node, &settled_epoch),
        sizing::run(&node),
        work(&node, &settled_epoch)
    );
}

/// As [`run`], for a simulation, which reads no report.
pub async fn run_unreported(node: &Arc<Node>) {
    work(node, &watch::Sender::new(0)).await;
}

async fn work(node: &Arc<Node>, settled_epoch: &watch::Sender<u64>) {
    let origins = node.buckets.iter().map(|bucket| bucket.store.watch_origins());
    futures::join!(
        purge(node, settled_epoch),
        expire(node),
        follow_members(node),
        join_all(origins),
        join_all(node.plains().map(|plain| plain.watch_origin())),
        node.keep_buckets(),
        join_all((0..node.buckets.len()).map(|bucket| repair_regularly(node, bucket))),
    );
}

/// Frees the stripes of slots that a new ring has given to others.
async fn purge(node: &Node, settled_epoch: &watch::Sender<u64>) {
    let mut rings = node.ring.subscribe();
    // A ring may have come before this task began.
    rings.mark_changed();
    while rings.changed().await.is_ok() {
        let ring = rings.borrow_and_update().clone();
        node.peers.keep(ring.members());
        node.chunks.purge(|about| !node.owns(about.slot())).await;
        settled_epoch.send_replace(ring.epoch());
        node.report_now.notify_one();
    }
}

/// Coordinators send no ring to a cohort that has left, but its last requests still need homes.
async fn follow_members(node: &Node) {
    loop {
        sleep(ASK_FOR_RING_EVERY).await;
        if node.report.receiver_count() > 0 || node.is_member() {
            continue;
        }
        let ring = node.current_ring();
        let asked = ring.members().iter().map(async |member| {
            let mut peer = CohortClient::new(node.peers.channel(member));
            let request = SyncRingRequest { incarnation: member.incarnation, ring: ring.encode() };
            let answer = timeout(RING_TIMEOUT, peer.sync_ring(request)).await.ok()?.ok()?;
            Ring::decode(&answer.get_ref().ring).ok().map(|theirs| node.install(theirs))
        });
        join_all(asked).await;
    }
}

/// Without this a cache would never shrink, and its pool never scale in.
async fn expire(node: &Node) {
    let keep = node.timing.keep_idle;
    loop {
        sleep((keep / 4).min(MAX_EXPIRY_PERIOD)).await;
        node.blocks.drop_idle(keep);
        node.chunks
            .purge(|about| u64::from(node.chunks.idle_seconds(about)) > keep.as_secs())
            .await;
    }
}

/// The cohort that owns the slot of a bucket's name runs its passes.
async fn repair_regularly(node: &Arc<Node>, bucket: BucketId) {
    let slot = node.slot_of(&name_in(bucket, ""));
    let mut rings = node.ring.subscribe();
    loop {
        while !node.owns(slot) {
            let _ = rings.changed().await;
        }
        sleep(FIRST_REPAIR_AFTER.min(node.timing.repair_every)).await;
        while node.owns(slot) {
            let name = node.store(bucket).name();
            let outcome = node.repair(bucket, Check::Names).await;
            outcome
                .problems
                .iter()
                .for_each(|problem| tracing::warn!("repairing {name}: {problem}"));
            let mended = outcome.rebuilt_chunks + outcome.copied_manifests;
            let removed = outcome.removed_pieces + outcome.aborted_uploads;
            if mended + removed > 0 {
                tracing::info!(
                    "repaired {name}: wrote {mended} chunks and manifests, and removed {removed} pieces and uploads"
                );
            }
            sleep(node.timing.repair_every).await;
        }
    }
}
