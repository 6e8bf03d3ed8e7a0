//! What a coordinator's tasks do around its steward.

use std::{collections::BTreeMap, time::Duration};

use tidecache_api::{ring::Ring, v1::Pool};
use tidecache_coordinator::{
    Peer,
    steward::{Call, CallResult, Event, News, Order, Steward},
};

use super::{
    CLUSTER_ID, World,
    network::{Caller, Host, Message},
    routing::Batch,
    tracking::Tracker,
};
use crate::pod_at;

const CALL_TIMEOUT: Duration = Duration::from_secs(4);
/// A coordinator takes all the events that have gathered before it polls. Those that only repeat
/// what it knows may wait this long.
const GATHER_TIME: Duration = Duration::from_millis(40);

#[derive(Default)]
pub struct Coordinator {
    /// `None` while it is down.
    pub steward: Option<Steward>,
    pub life: u64,
    pub believes_it_leads: bool,
    /// The size and the roster that it was last sent.
    pub told: Option<(usize, Vec<Peer>)>,
    /// The batches, by their first operations.
    pub batches: BTreeMap<usize, Batch>,
    pub tracker: Tracker,
    wake_at: Duration,
    /// The version of the stored ring that it last saw, and its latest call for it.
    seen_version: u64,
    store_call: u64,
    streams: BTreeMap<Host, u64>,
}

impl World {
    pub(super) fn start_coordinator(&mut self, number: usize) {
        let ring = self.kubernetes.rings.last().cloned().unwrap_or_else(|| Ring::empty(CLUSTER_ID));
        let coordinator = Coordinator {
            steward: Some(Steward::new(Pool::Keys, ring, self.spec.clone(), self.roster())),
            life: self.network.sent + 1,
            seen_version: self.kubernetes.rings.len() as u64,
            ..Coordinator::default()
        };
        self.after(Duration::ZERO, Host::Coordinator(number), Message::Wake(coordinator.life));
        self.after(Duration::ZERO, Host::Coordinator(number), Message::Beat(coordinator.life));
        self.coordinators
            .resize_with(self.coordinators.len().max(number + 1), Coordinator::default);
        self.coordinators[number] = coordinator;
    }

    pub(super) fn deliver_to_coordinator(&mut self, number: usize, message: Message) {
        let Some(message) = self.route(number, message) else { return };
        let now = self.now;
        let coordinator = &mut self.coordinators[number];
        let Some(steward) = &mut coordinator.steward else { return };
        let event = match message {
            Message::Event(life, event) if life == coordinator.life => Some(event),
            Message::Streamed(from, place, event)
                if coordinator.streams.get(&from).is_none_or(|&last| last < place) =>
            {
                coordinator.streams.insert(from, place);
                Some(event)
            }
            Message::Stored(life, call, version, event)
                if (life, call) == (coordinator.life, coordinator.store_call) =>
            {
                coordinator.store_call += 1;
                coordinator.seen_version = version.unwrap_or(coordinator.seen_version);
                Some(event)
            }
            Message::Wake(life) if life == coordinator.life && now >= coordinator.wake_at => None,
            _ => return,
        };
        let is_routine = match &event {
            Some(Event::Reply(_, _, CallResult::Stamp(_) | CallResult::Ring(_))) => true,
            Some(Event::Report(_, report)) => report.move_id == 0,
            _ => false,
        };
        if let Some(event) = event {
            steward.handle(event, now);
        }
        let (orders, wake_at) = match is_routine {
            true => (Vec::new(), now + GATHER_TIME),
            false => (steward.poll(now), steward.next_poll()),
        };
        let caller = Caller { number, life: coordinator.life };
        if wake_at < coordinator.wake_at || coordinator.wake_at <= now {
            coordinator.wake_at = wake_at;
            self.after(wake_at - now, Host::Coordinator(number), Message::Wake(caller.life));
        }
        orders.into_iter().for_each(|order| self.carry_out(caller, order));
    }

    pub(super) fn note_views(&mut self) {
        let mut lines = Vec::new();
        for (number, coordinator) in self.coordinators.iter().enumerate() {
            for c in coordinator.steward.iter().flat_map(Steward::cohorts) {
                let name = &c.status.name;
                let state = c.status.state();
                let health = c.health;
                lines.push(format!(
                    "coordinator {number} sees {name}: {state:?}, {health:?}; has the ring: {}, settled: {}",
                    c.has_ring, c.status.settled
                ));
            }
        }
        lines.into_iter().for_each(|line| self.note(|| line));
    }

    fn carry_out(&mut self, caller: Caller, order: Order) {
        let host = Host::Coordinator(caller.number);
        let late = || "it timed out".to_owned();
        let Coordinator { store_call, seen_version, .. } = self.coordinators[caller.number];
        let (request, timeout) = match order {
            Order::Announce(news) => return self.announce(caller.number, news),
            Order::Call(address, number, call) => {
                if !matches!(call, Call::Renew(_) | Call::SyncRing(_) | Call::Cancel(_)) {
                    let event = Event::Reply(address, number, CallResult::Failed(late()));
                    self.after(CALL_TIMEOUT, host, Message::Event(caller.life, event));
                }
                return self.send(
                    host,
                    Host::Pod(pod_at(address)),
                    Message::Call(caller, number, call),
                );
            }
            Order::Load => (Message::Load(caller, store_call), Event::Loaded(Err(late()))),
            Order::Save(ring) => {
                (Message::Save(caller, store_call, seen_version, ring), Event::Saved(Err(late())))
            }
        };
        self.after(CALL_TIMEOUT, host, Message::Stored(caller.life, store_call, None, timeout));
        self.send(host, Host::ApiServer, request);
    }

    fn announce(&mut self, number: usize, News { kind, text, .. }: News) {
        let counts = &mut self.outcome.counts;
        counts.migrations += u64::from(kind == "migration");
        counts.abandoned_migrations += u64::from(kind == "abandonment");
        counts.preempted_migrations += u64::from(kind == "preemption");
        counts.commits += u64::from(kind == "commit");
        counts.failovers += u64::from(kind == "failover");
        self.note(|| format!("coordinator {number}: {kind}: {text}"));
    }
}
