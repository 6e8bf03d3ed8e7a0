//! The report that coordinators follow.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tidecache_api::{
    internal::Report,
    v1::{BucketStatus, EdgeStatus},
};
use tokio::time::Instant;

use super::Control;

const REPORT_EVERY: Duration = Duration::from_millis(500);

/// Runs until it is dropped.
pub async fn run(control: &Control) {
    let reports = &control.reports;
    let mut last = Instant::now();
    loop {
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed();
        let report = measure(control, elapsed);
        reports.latest.send_if_modified(|last| std::mem::replace(last, report) != *last);
        let _ = tokio::time::timeout(REPORT_EVERY, reports.hurried()).await;
    }
}

fn measure(control: &Control, elapsed: Duration) -> Report {
    let Control { buckets, home, keeper, cache, reports, .. } = control;
    let read = |figure: &AtomicU64| figure.load(Relaxed);
    cache.curve.tick(elapsed);
    let (rate, busiest_rate) = cache.reads.update_rates(elapsed);
    let (epoch, migration) = home.migration();
    let settled = *control.settled_epoch.borrow() == epoch;
    let slot_bytes = control.slot_bytes();
    let blocks = cache.blocks.status();
    let entry_bytes = slot_bytes.iter().sum();
    let buckets = buckets.iter().map(|bucket| {
        let (dirty_bytes, dirty_objects, flush_failure) = keeper.dirty(&bucket.name);
        BucketStatus { dirty_bytes, dirty_objects, flush_failure, ..bucket.stored().status() }
    });
    Report {
        epoch,
        settled,
        entries: read(&cache.chunks.entries) + blocks.blocks,
        used_bytes: entry_bytes
            + home.capacity_bytes()
            + cache.curve.estimator.charge_bytes() as u64,
        curve: cache.curve.estimator.report(),
        migration: migration.into(),
        entry_bytes,
        requests_per_second: rate.into(),
        hits: read(&cache.reads.hits),
        misses: read(&cache.reads.misses),
        evictions: read(&cache.chunks.evictions) + read(&cache.blocks.evictions),
        refused_sign_ins: control.clients.refusals(),
        fullest_slot_bytes: slot_bytes.into_iter().max().unwrap_or(0),
        busiest_slot_requests_per_second: busiest_rate.into(),
        edge: Some(EdgeStatus {
            buckets: buckets.collect(),
            degraded_reads: read(&cache.reads.degraded),
            blocks: Some(blocks),
            nbd_clients: reports.nbd_clients(),
            disk: keeper.status(cache.blocks.disk_failure()),
        }),
        ..reports.latest.borrow().clone()
    }
}
