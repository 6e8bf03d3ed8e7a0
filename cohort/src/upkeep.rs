//! The cohort's background work.

use std::{sync::Arc, time::Duration};

use tidecache_api::internal::Report;
use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep},
};

use crate::shared::{Shared, now};

const MAINTAIN_EVERY: Duration = Duration::from_millis(250);
const REPORT_EVERY: Duration = Duration::from_millis(500);

/// Runs until it is dropped.
pub async fn run(shared: Arc<Shared>) {
    tokio::join!(maintain(&shared), purge(&shared), report(&shared));
}

async fn maintain(shared: &Shared) {
    let mut last = Instant::now();
    loop {
        sleep(MAINTAIN_EVERY).await;
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed();
        let node = shared.node.clone();
        let _ = spawn_blocking(move || node.store().maintain(now(), elapsed)).await;
    }
}

async fn purge(shared: &Shared) {
    let mut rings = shared.ring.subscribe();
    loop {
        for () in shared.node.purge() {
            // Clients come first: this process's, and those of any other on this core.
            std::thread::yield_now();
            tokio::task::yield_now().await;
        }
        shared.report_now.notify_one();
        let _ = rings.changed().await;
    }
}

async fn report(shared: &Shared) {
    loop {
        // The epoch is read first: figures taken after it was settled include no leftovers.
        let (epoch, settled) = shared.node.epoch();
        let stats = shared.node.store().stats();
        shared.report.send_if_modified(|last| {
            let report = Report {
                epoch,
                settled,
                entries: stats.entries,
                used_bytes: stats.used_bytes,
                entry_bytes: stats.entry_bytes,
                requests_per_second: stats.requests_per_second,
                hits: stats.hits,
                misses: stats.misses,
                evictions: stats.evictions,
                fullest_slot_bytes: stats.peak.bytes,
                busiest_slot_requests_per_second: stats.peak.requests_per_second.into(),
                ..last.clone()
            };
            std::mem::replace(last, report) != *last
        });
        shared.rearm_alert(stats.used_bytes as usize);
        let _ = tokio::time::timeout(REPORT_EVERY, shared.report_now.notified()).await;
    }
}
