//! The report that coordinators follow.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tidecache_api::{
    internal::Report,
    v1::{BucketStatus, EdgeStatus, OriginStatus},
};
use tokio::{sync::watch, time::Instant};

use crate::{
    node::Node,
    objects::{Backing, Front},
};

const REPORT_EVERY: Duration = Duration::from_millis(500);
/// The time constant of the request rates.
const RATE_WINDOW: Duration = Duration::from_secs(2);
/// A rate below this is 0, so that an idle cohort's report stops changing.
const MIN_RATE: f32 = 0.001;

/// Runs until it is dropped.
pub async fn run(node: &Node, settled_epoch: &watch::Sender<u64>) {
    let mut last = Instant::now();
    loop {
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed();
        node.curve.tick(elapsed);
        let (rate, busiest_rate) = update_rates(node, elapsed);
        let (epoch, migration, manifest_bytes) = {
            let manifests = node.manifests.lock();
            (node.ring.borrow().epoch(), manifests.migration(), manifests.capacity_bytes() as u64)
        };
        let figures = &node.chunks.figures;
        let settled = *settled_epoch.borrow() == epoch;
        let read = |figure: &AtomicU64| figure.load(Relaxed);
        let slot_bytes = node.slot_bytes();
        let blocks = node.blocks.status();
        let entry_bytes = slot_bytes.iter().sum();
        let report = Report {
            epoch,
            settled,
            entries: read(&figures.entries) + blocks.blocks,
            used_bytes: entry_bytes + manifest_bytes + node.curve.estimator.charge_bytes() as u64,
            curve: node.curve.estimator.report(),
            migration: migration.into(),
            entry_bytes,
            requests_per_second: rate.into(),
            hits: read(&figures.hits),
            misses: read(&figures.misses),
            evictions: read(&figures.evictions) + read(&node.blocks.evictions),
            refused_sign_ins: node.clients.refusals(),
            fullest_slot_bytes: slot_bytes.into_iter().max().unwrap_or(0),
            busiest_slot_requests_per_second: busiest_rate.into(),
            edge: Some(EdgeStatus {
                buckets: node.fronts.iter().map(|front| bucket_status(node, front)).collect(),
                degraded_reads: read(&figures.degraded_reads),
                blocks: Some(blocks),
                nbd_clients: node.nbd_clients.load(Relaxed),
                disk: node.keep.as_ref().map(|keep| keep.status(node.blocks.disk_failure())),
            }),
            ..node.report.borrow().clone()
        };
        node.report.send_if_modified(|last| std::mem::replace(last, report) != *last);
        let _ = tokio::time::timeout(REPORT_EVERY, node.report_now.notified()).await;
    }
}

/// Returns the sum of the slots' rates, and the highest.
fn update_rates(node: &Node, elapsed: Duration) -> (f32, f32) {
    let seconds = elapsed.as_secs_f32().max(1e-3);
    let gain = 1.0 - (-seconds / RATE_WINDOW.as_secs_f32()).exp();
    let mut rates = node.chunks.rates.lock();
    for (rate, slot) in rates.iter_mut().zip(&node.chunks.slots) {
        *rate += gain * (slot.requests.swap(0, Relaxed) as f32 / seconds - *rate);
        *rate = if *rate < MIN_RATE { 0.0 } else { *rate };
    }
    (rates.iter().sum(), rates.iter().copied().fold(0.0, f32::max))
}

fn bucket_status(node: &Node, front: &Front) -> BucketStatus {
    let (origins, half_life) = match &front.backing {
        Backing::Plain(plain) => (vec![plain.status()], 0),
        &Backing::Striped(bucket) => {
            let origins = node.store(bucket).health().map(|(name, health)| OriginStatus {
                name: name.to_owned(),
                latency_ms: health.latency_ms.round() as u32,
                ignores_range: health.ignores_range,
                failure: health.failure.unwrap_or_default(),
            });
            (origins.collect(), node.chunks.half_life(bucket))
        }
    };
    let (dirty_bytes, dirty_objects, flush_failure) =
        node.keep.as_ref().map(|keep| keep.dirty(&front.name)).unwrap_or_default();
    BucketStatus {
        name: front.name.clone(),
        half_life,
        origins,
        dirty_bytes,
        dirty_objects,
        flush_failure,
    }
}

impl Node {
    /// What is cached in each slot.
    pub fn slot_bytes(&self) -> Vec<u64> {
        let mut bytes: Vec<_> =
            self.chunks.slots.iter().map(|slot| slot.bytes.load(Relaxed)).collect();
        let ring = self.current_ring();
        self.blocks.add_loads(&mut bytes, |slot| {
            ring.owner(slot).is_some_and(|owner| owner.incarnation == self.incarnation)
        });
        bytes
    }
}
