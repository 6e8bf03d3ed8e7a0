//! What the cohort's tasks share: the node, the clock, and the signals between them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{SystemTime, UNIX_EPOCH},
};

use tidecache_api::{
    hop::Header, internal::Report, limits::MAX_VALUE_BYTES, record::Malformed, reply::Sink,
    ring::Ring,
};
use tidecache_store::Time;
use tokio::sync::{Notify, watch};

use crate::node::Node;

pub fn now() -> Time {
    Time(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64)
}

pub struct Shared {
    pub node: Arc<Node>,
    /// The installed ring.
    pub ring: watch::Sender<Arc<Ring>>,
    /// The longest value that a client may send straight here.
    pub max_value_bytes: usize,
    pub report: watch::Sender<Report>,
    /// Asks for a report ahead of the next periodic one.
    pub report_now: Notify,
    /// The used bytes past which to report at once, as a coordinator last set them.
    alert_bytes: AtomicUsize,
    /// The same, or `usize::MAX` while the crossing has been reported.
    armed_bytes: AtomicUsize,
}

impl Shared {
    pub fn new(node: Node, report: Report) -> Self {
        Self {
            ring: watch::Sender::new(node.ring()),
            node: Arc::new(node),
            max_value_bytes: MAX_VALUE_BYTES.min(report.capacity_bytes as usize),
            report: watch::Sender::new(report),
            report_now: Notify::new(),
            alert_bytes: AtomicUsize::new(usize::MAX),
            armed_bytes: AtomicUsize::new(usize::MAX),
        }
    }

    /// Runs commands as [`Node::run`] does, and asks for a report if they cross the alert level.
    #[inline]
    pub fn run(
        &self,
        header: Header,
        commands: &[u8],
        replies: &mut impl Sink,
    ) -> Result<(), Malformed> {
        let result = self.node.run(header, commands, replies, now());
        let (store, level) = (self.node.store(), self.armed_bytes.load(Relaxed));
        if store.claimed_bytes() > level && store.used_bytes() > level {
            self.armed_bytes.store(usize::MAX, Relaxed);
            self.report_now.notify_one();
        }
        result
    }

    pub fn set_alert(&self, bytes: usize) {
        self.alert_bytes.store(bytes, Relaxed);
        self.rearm_alert(self.report.borrow().used_bytes as usize);
    }

    /// Watches for the next crossing, unless the last report was already past the level.
    pub fn rearm_alert(&self, reported_bytes: usize) {
        let level = self.alert_bytes.load(Relaxed);
        self.armed_bytes.store(if reported_bytes > level { usize::MAX } else { level }, Relaxed);
    }

    /// Completes once it owns nothing, or no coordinator is left that could take its ranges.
    pub async fn until_relieved(&self) {
        let mut rings = self.ring.subscribe();
        let owns_nothing =
            |ring: &Arc<Ring>| ring.ranges_of(self.node.incarnation()).next().is_none();
        tokio::select! {
            _ = async { rings.wait_for(owns_nothing).await.is_ok() } => {}
            () = self.report.closed() => {}
        }
    }

    pub fn install(&self, ring: Ring) {
        if self.node.install(ring) {
            self.ring.send_modify(|ring| *ring = self.node.ring());
            self.report_now.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tidecache_api::{
        command::{Action, Command, Put},
        record,
        reply::Packer,
        slot::slot_of,
    };
    use tidecache_store::{Access, Config, EvictionKind, IndexKind, Store};

    use super::*;

    #[test]
    fn the_write_that_crosses_the_alert_level_asks_for_one_report() {
        let store = Store::new(Config {
            capacity_bytes: 8 << 20,
            index: IndexKind::ExtendibleHash,
            eviction: EvictionKind::Lru,
            seed: 1,
        });
        store.lock(slot_of(b"t")).set_access(Access::Owned);
        let shared = Shared::new(Node::new("id", 1, store), Report::default());
        shared.set_alert(2 << 20);

        let mut crossings = Vec::new();
        for n in 0..2000 {
            let (key, mut commands) = (format!("{{t}}{n}"), Vec::new());
            let action = Action::Put(Put { value: &[0; 1000], ..Put::default() });
            record::push(&mut commands, &Command { key: key.as_bytes(), action });
            let before = shared.node.store().used_bytes();
            shared.run(Header::default(), &commands, &mut Packer::new(&mut Vec::new())).unwrap();
            if shared.report_now.notified().now_or_never().is_some() {
                crossings.push(before <= 2 << 20 && shared.node.store().used_bytes() > 2 << 20);
            }
        }
        assert_eq!(crossings, [true]);
    }
}
