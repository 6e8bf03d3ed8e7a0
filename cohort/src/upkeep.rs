//! The cohort's background work.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tidecache_api::lease;
use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep},
};

use crate::{
    node::Now,
    pace::Pace,
    shared::{Shared, now},
};

const MAINTAIN_EVERY: Duration = Duration::from_millis(250);
/// While the kernel makes a huge page, its core serves nobody. That takes from 0.3 ms to, in a virtual
/// machine, 7 ms. So each is followed by a pause this many times as long.
const HUGE_PAGE_PAUSE: u32 = 24;
const TELL_EVERY: Duration = Duration::from_millis(10);
const BEAT_EVERY: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_millis(500);

/// Runs until it is dropped.
pub async fn run(shared: Arc<Shared>) {
    tokio::join!(
        beat(&shared),
        maintain(&shared),
        make_huge_pages(&shared),
        purge(&shared),
        tell_of_departures(&shared),
        crate::replicas::run(&shared),
        crate::sizing::run(&shared)
    );
}

/// Shows the control thread that clients are being served.
async fn beat(shared: &Shared) {
    loop {
        *shared.alive_at.lock() = lease::uptime();
        sleep(BEAT_EVERY).await;
    }
}

async fn maintain(shared: &Shared) {
    let mut last = Instant::now();
    loop {
        sleep(MAINTAIN_EVERY).await;
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed();
        let node = shared.node.clone();
        let _ = spawn_blocking(move || node.maintain(now(), elapsed)).await;
        if shared.node.expire_locks(Now { unix: now(), uptime: lease::uptime() }) {
            shared.changed.send_replace(());
        }
        // A flush wakes nobody.
        shared.free_now.notify_one();
    }
}

/// Makes none while entries are being moved or freed, which copies enough memory already.
async fn make_huge_pages(shared: &Shared) {
    loop {
        let node = shared.node.clone();
        let (_, is_settled) = node.epoch();
        let make = move || {
            let began_at = Instant::now();
            node.store().make_huge_page().then(|| began_at.elapsed())
        };
        let took = if is_settled { spawn_blocking(make).await.ok().flatten() } else { None };
        sleep(took.map_or(MAINTAIN_EVERY, |took| MAINTAIN_EVERY.min(took * HUGE_PAGE_PAUSE))).await;
    }
}

/// Tells clients that keep copies of the entries that expire or are evicted.
async fn tell_of_departures(shared: &Shared) {
    loop {
        shared.watch_now.notified().await;
        while shared.node.tell_of_departures() {
            sleep(TELL_EVERY).await;
        }
    }
}

async fn purge(shared: &Shared) {
    let mut pace = Pace::new(&shared.demand);
    loop {
        shared.free_now.notified().await;
        pace.begin_step();
        for () in shared.node.purge() {
            pace.end_step().await;
            pace.begin_step();
        }
        if shared.node.epoch().1 && !shared.report.borrow().settled {
            shared.report_now.notify_one();
        }
    }
}

/// Keeps the report up to date, until it is dropped.
pub async fn report(shared: &Shared) {
    loop {
        let mut report = shared.node.report(&shared.report.borrow().clone());
        report.settled &= shared.samples_sent_in.load(Relaxed) >= report.epoch;
        report.refused_sign_ins = shared.clients.refusals();
        report.read_through = shared.relay.reports();
        let used_bytes = report.used_bytes as usize;
        shared.report.send_if_modified(|last| std::mem::replace(last, report) != *last);
        shared.rearm_alert(used_bytes);
        let _ = tokio::time::timeout(REPORT_EVERY, shared.report_now.notified()).await;
    }
}
