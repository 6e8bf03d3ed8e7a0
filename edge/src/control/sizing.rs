//! The cohort's part in sizing its pool: its sample follows its slots, and it evicts when told to.

use std::time::Duration;

use tidecache_frontend::samples;

use super::Control;

const CHECK_TRIM_EVERY: Duration = Duration::from_millis(100);

/// Runs until it is dropped.
pub async fn run(control: &Control) {
    futures::join!(hand_over_samples(control), trim(control));
}

async fn hand_over_samples(control: &Control) {
    let mut rings = control.peers.rings();
    while rings.changed().await.is_ok() {
        let handovers = control
            .cache
            .curve
            .estimator
            .hand_over(&control.peers.ring(), control.peers.incarnation());
        samples::send(control.peers.network(), handovers).await;
    }
}

/// Chunks and blocks each give up the same part of what they have.
async fn trim(control: &Control) {
    loop {
        tokio::time::sleep(CHECK_TRIM_EVERY).await;
        let trim =
            control.cache.curve.trim.lock().filter(|trim| trim.epoch == control.peers.epoch());
        let Some(trim) = trim else { continue };
        let entry_bytes: u64 = control.slot_bytes().iter().sum();
        if entry_bytes > trim.keep_bytes {
            let part = 1.0 - trim.keep_bytes as f64 / entry_bytes as f64;
            control.cache.blocks.evict_part(part, |slot| control.peers.owns(slot));
            control.cache.chunks.evict_part(part).await;
            control.reports.hurry();
        }
    }
}
