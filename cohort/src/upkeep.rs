//! The cohort's background work.

use std::{sync::Arc, time::Duration};

use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep},
};

use crate::shared::{Shared, now};

const MAINTAIN_EVERY: Duration = Duration::from_millis(250);
const REPORT_EVERY: Duration = Duration::from_millis(500);

/// Runs until it is dropped.
pub async fn run(shared: Arc<Shared>) {
    tokio::join!(maintain(&shared), purge(&shared), report(&shared), crate::replicas::run(&shared));
}

async fn maintain(shared: &Shared) {
    let mut last = Instant::now();
    loop {
        sleep(MAINTAIN_EVERY).await;
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed();
        let node = shared.node.clone();
        let _ = spawn_blocking(move || node.maintain(now(), elapsed)).await;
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
        let mut report = shared.node.report(&shared.report.borrow().clone());
        report.refused_sign_ins = shared.clients.refusals();
        report.read_through = shared.relay.reports();
        let used_bytes = report.used_bytes as usize;
        shared.report.send_if_modified(|last| std::mem::replace(last, report) != *last);
        shared.rearm_alert(used_bytes);
        let _ = tokio::time::timeout(REPORT_EVERY, shared.report_now.notified()).await;
    }
}
