//! What the cohort's tasks share: the node, the clock, and the signals between them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tidecache_api::{
    hop::{Header, Scope},
    internal::{Report, Trim, WatchRequest},
    lease,
    limits::MAX_VALUE_BYTES,
    record::Malformed,
    reply::Sink,
    ring::Ring,
};
use tidecache_frontend::{Clients, events::Settling, net::Network};
use tidecache_store::Time;
use tokio::{
    runtime::Handle,
    sync::{Notify, watch},
};

use crate::{
    node::{Node, Now, Ticket, Verdict},
    pace::Demand,
    relay::Relay,
};

/// Longer than it takes to drop a dead replica, and shorter than a coordinator waits for a reply.
pub const CONFIRM_TIMEOUT: Duration = Duration::from_millis(4800);
/// The only coordinator may have been evicted together with this cohort.
const DESERTED_AFTER: Duration = Duration::from_secs(15);

pub fn now() -> Time {
    Time(tidecache_api::clock::unix_us())
}

pub struct Shared {
    pub node: Arc<Node>,
    pub network: Network,
    pub clients: Clients,
    /// There are new changes for replicas; some have been confirmed or lost.
    pub changed: watch::Sender<()>,
    pub confirmed: watch::Sender<()>,
    /// The move that it is the source of may have come to a seal, or to its end.
    pub moved: watch::Sender<()>,
    /// That move may have more to send; there may be leftovers to free.
    pub send_now: Notify,
    pub free_now: Notify,
    /// A coordinator has come to listen for changes to keys.
    pub watch_now: Notify,
    pub settling: Settling,
    pub demand: Demand,
    /// The runtime that serves clients. The control thread leaves all work on entries to it.
    pub workers: Handle,
    /// When upkeep last ran on that runtime, by the steady clock.
    pub alive_at: parking_lot::Mutex<Duration>,
    /// The installed ring.
    pub ring: watch::Sender<Arc<Ring>>,
    /// The longest value that a client may send straight here.
    pub max_value_bytes: usize,
    pub report: watch::Sender<Report>,
    /// Asks for a report ahead of the next periodic one.
    pub report_now: Notify,
    pub relay: Relay,
    /// The last epoch for which the hit curve's sample has followed the slots.
    pub samples_sent_in: AtomicU64,
    /// What to evict down to while the pool shrinks.
    pub trim: parking_lot::Mutex<Option<Trim>>,
    /// The used bytes past which to report at once, as a coordinator last set them.
    alert_bytes: AtomicUsize,
    /// The level at which to report at once, or `usize::MAX` while the crossing has been reported.
    armed_bytes: AtomicUsize,
}

impl Shared {
    /// Call it on the runtime that is to serve clients.
    pub fn new(node: Node, report: Report, network: Network, clients: Clients) -> Self {
        Self {
            network,
            clients,
            changed: watch::Sender::default(),
            confirmed: watch::Sender::default(),
            moved: watch::Sender::default(),
            send_now: Notify::new(),
            free_now: Notify::new(),
            watch_now: Notify::new(),
            settling: Settling::default(),
            demand: Demand::default(),
            workers: Handle::current(),
            alive_at: lease::uptime().into(),
            ring: watch::Sender::new(node.ring()),
            node: Arc::new(node),
            max_value_bytes: MAX_VALUE_BYTES.min(report.capacity_bytes as usize),
            report: watch::Sender::new(report),
            report_now: Notify::new(),
            relay: Relay::default(),
            samples_sent_in: AtomicU64::new(0),
            trim: parking_lot::Mutex::default(),
            alert_bytes: AtomicUsize::new(usize::MAX),
            armed_bytes: AtomicUsize::new(usize::MAX),
        }
    }

    /// Runs commands as [`Node::run`] does, and asks for a report if they cross the alert level.
    #[inline]
    pub fn run(
        &self,
        header: (Header, Scope),
        commands: &[u8],
        replies: &mut impl Sink,
        ticket: Option<&mut Ticket>,
    ) -> Result<(), Malformed> {
        self.demand.note();
        let result = self.node.run_in(
            header,
            commands,
            replies,
            ticket,
            Now { unix: now(), uptime: lease::uptime() },
        );
        let store = self.node.store();
        let level = self.armed_bytes.load(Relaxed);
        if store.claimed_bytes() > level && store.used_bytes() > level {
            self.armed_bytes.store(usize::MAX, Relaxed);
            self.report_now.notify_one();
        }
        result
    }

    /// Sends the ticket's changes on their way, and says whether their replicas have them.
    pub async fn confirm(&self, ticket: &Ticket) -> bool {
        let mut confirmations = self.confirmed.subscribe();
        self.changed.send_replace(());
        let decided = confirmations.wait_for(|()| self.node.verdict(ticket) != Verdict::Waiting);
        let _ = tokio::time::timeout(CONFIRM_TIMEOUT, decided).await;
        self.node.verdict(ticket) == Verdict::Confirmed
    }

    /// A replica has confirmed changes, which replies and a held piece may be waiting for.
    pub fn note_confirmed(&self) {
        self.confirmed.send_replace(());
        self.send_now.notify_one();
    }

    /// Takes what a coordinator says while it watches.
    pub fn heed(&self, request: WatchRequest) {
        let WatchRequest { alert_bytes, tenants, allowances, curve, trim, .. } = request;
        if let Some(terms) = curve {
            self.node.store().curve().set_terms(&terms);
            self.node.warm_replicas(request.has_break_even);
            *self.trim.lock() = trim;
        }
        if alert_bytes > 0 {
            self.set_alert(alert_bytes as usize);
        }
        if let Some(list) = tenants {
            self.node.set_tenants(&list);
            self.clients.set_tenants(&list);
            self.report_now.notify_one();
        }
        allowances.inspect(|allowances| self.node.allow(allowances));
    }

    fn set_alert(&self, bytes: usize) {
        self.alert_bytes.store(bytes, Relaxed);
        self.rearm_alert(self.report.borrow().used_bytes as usize);
    }

    /// Watches for the next crossing, unless the last report was already past the level.
    pub fn rearm_alert(&self, reported_bytes: usize) {
        let level = self.alert_bytes.load(Relaxed);
        self.armed_bytes.store(if reported_bytes > level { usize::MAX } else { level }, Relaxed);
    }

    /// Completes once it holds nothing, or for some time there has been no coordinator that could
    /// take its ranges.
    pub async fn until_relieved(&self) {
        let mut rings = self.ring.subscribe();
        let has_left = |ring: &Arc<Ring>| !ring.has_member(self.node.incarnation());
        let deserted = async {
            let mut watched_at = Instant::now();
            while watched_at.elapsed() < DESERTED_AFTER {
                tokio::time::sleep(DESERTED_AFTER / 100).await;
                if !self.report.is_closed() {
                    watched_at = Instant::now();
                }
            }
        };
        tokio::select! {
            _ = async { rings.wait_for(has_left).await.is_ok() } => {}
            () = deserted => {}
        }
    }

    pub fn install(&self, ring: Ring) {
        if self.node.install(ring) {
            self.ring.send_modify(|ring| *ring = self.node.ring());
            self.note_confirmed();
            self.moved.send_replace(());
            self.free_now.notify_one();
            self.report_now.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tidecache_api::{
        command::{Action, Command, Put},
        internal::RenewRequest,
        record,
        reply::Packer,
        slot::slot_of,
    };
    use tidecache_store::{Access, Config, EvictionKind, IndexKind, Store};

    use super::*;

    #[tokio::test]
    async fn the_write_that_crosses_the_alert_level_asks_for_one_report() {
        let store = Store::new(Config {
            capacity_bytes: 8 << 20,
            index: IndexKind::ExtendibleHash,
            eviction: EvictionKind::Lru,
            seed: 1,
        });
        store.lock(slot_of(b"t")).set_access(Access::Owned);
        let shared = Shared::new(
            Node::new("id", 1, store),
            Report::default(),
            Network::default(),
            Clients::default(),
        );
        let mut request = RenewRequest { cluster_id: "id".into(), grant: None };
        shared.set_alert(2 << 20);

        let mut crossings = Vec::new();
        for n in 0..2000 {
            let key = format!("{{t}}{n}");
            let mut commands = Vec::new();
            let action = Action::Put(Put { value: &[0; 1000], ..Put::default() });
            record::push(&mut commands, &Command { key: key.as_bytes(), action });
            for _ in 0..2 {
                request.grant = shared.node.renew(&request, lease::uptime()).ok();
            }
            let before = shared.node.store().used_bytes();
            shared
                .run(Default::default(), &commands, &mut Packer::new(&mut Vec::new()), None)
                .unwrap();
            if shared.report_now.notified().now_or_never().is_some() {
                crossings.push(before <= 2 << 20 && shared.node.store().used_bytes() > 2 << 20);
            }
        }
        assert_eq!(crossings, [true]);
    }
}
