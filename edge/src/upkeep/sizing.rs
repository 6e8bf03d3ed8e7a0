//! The cohort's part in sizing its pool: its sample follows its slots, and it evicts when told to.

use std::time::Duration;

use tidecache_frontend::samples;

use crate::node::Node;

const CHECK_TRIM_EVERY: Duration = Duration::from_millis(100);

/// Runs until it is dropped.
pub async fn run(node: &Node) {
    futures::join!(hand_over_samples(node), trim(node));
}

async fn hand_over_samples(node: &Node) {
    let mut rings = node.ring.subscribe();
    while rings.changed().await.is_ok() {
        let handovers = node.curve.estimator.hand_over(&node.current_ring(), node.incarnation);
        samples::send(&node.peers.network, handovers).await;
    }
}

/// Chunks and blocks each give up the same part of what they have.
async fn trim(node: &Node) {
    loop {
        tokio::time::sleep(CHECK_TRIM_EVERY).await;
        let trim = node.curve.trim.lock().filter(|trim| trim.epoch == node.ring.borrow().epoch());
        let Some(trim) = trim else { continue };
        let entry_bytes: u64 = node.slot_bytes().iter().sum();
        if entry_bytes > trim.keep_bytes {
            let part = 1.0 - trim.keep_bytes as f64 / entry_bytes as f64;
            node.blocks.evict_part(part, |slot| node.owns(slot));
            node.chunks.evict_part(part).await;
            node.report_now.notify_one();
        }
    }
}
