//! The cohort's part in sizing its pool: its sample follows its slots, and it evicts when told to.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tidecache_api::internal::{Addressee, SampleHandover, Trim};
use tidecache_frontend::samples;
use tokio::{task::spawn_blocking, time::sleep};
use tonic::Status;

use crate::shared::{Shared, now};

const CHECK_TRIM_EVERY: Duration = Duration::from_millis(100);
/// After evicting this much, a trim looks again at whether it is still wanted.
const TRIM_STEP_BYTES: u64 = 8 << 20;

/// Runs until it is dropped.
pub async fn run(shared: &Arc<Shared>) {
    tokio::join!(hand_over_samples(shared), trim(shared));
}

pub fn inherit(shared: &Shared, target: &Addressee, sample: &SampleHandover) -> Result<(), Status> {
    shared.node.check_identity(&target.cluster_id, target.incarnation)?;
    shared.node.store().curve().inherit(sample, now().ms());
    Ok(())
}

async fn hand_over_samples(shared: &Shared) {
    let mut rings = shared.ring.subscribe();
    // A ring may have come before this task began.
    rings.mark_changed();
    while rings.changed().await.is_ok() {
        let ring = rings.borrow_and_update().clone();
        let handovers = shared.node.store().curve().hand_over(&ring, shared.node.incarnation());
        samples::send(&shared.network, handovers).await;
        shared.samples_sent_in.store(ring.epoch(), Relaxed);
        shared.report_now.notify_one();
    }
}

async fn trim(shared: &Arc<Shared>) {
    loop {
        sleep(CHECK_TRIM_EVERY).await;
        if shared.trim.lock().is_some() {
            let shared = shared.clone();
            let _ = spawn_blocking(move || evict_excess(&shared)).await;
        }
    }
}

/// The trim stops at what was too much when it began, or a flood of writes could keep it going for
/// ever.
fn evict_excess(shared: &Shared) {
    let store = shared.node.store();
    let excess_bytes = || {
        let is_in_force = |trim: &Trim| trim.epoch == shared.ring.borrow().epoch();
        let keep_bytes = shared.trim.lock().filter(is_in_force)?.keep_bytes;
        let stats = store.stats();
        (stats.entry_bytes - stats.foreign_bytes).checked_sub(keep_bytes)
    };
    let steps = excess_bytes().unwrap_or(0).div_ceil(TRIM_STEP_BYTES);
    for bytes in (0..steps).map_while(|_| excess_bytes()) {
        store.evict_coldest(bytes.min(TRIM_STEP_BYTES) as usize, now());
    }
    if steps > 0 {
        shared.report_now.notify_one();
    }
}
