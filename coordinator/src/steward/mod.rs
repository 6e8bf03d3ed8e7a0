//! All that a coordinator decides for one pool, with no I/O and no clock: [`Event`]s and the time go
//! in, and [`Order`]s come out. A coordinator's tasks and the fault simulator both drive this.

mod calls;
mod commits;
mod leader;
mod leases;
mod moves;

use std::{collections::BTreeSet, net::SocketAddr, sync::Arc, time::Duration};

use tidecache_api::{
    internal::{
        Addressee, BeginRequest, ExportRequest, MoveName, RenewRequest, RenewResponse, Report,
        SealRequest, SealResponse, SlotLoadsResponse, SyncRingRequest,
    },
    ring::Ring,
    v1::{ClusterStatus, Pool},
};
use tidecache_crds::PoolSpec;

use self::{leader::Leader, leases::Leases};
use crate::view::{Cohort, Contact, Peer, View};

/// A cohort that still has another ring after this long is sent ours again.
const SYNC_AGAIN_AFTER: Duration = Duration::from_millis(400);
/// While time alone may call for a step.
const ALERT_POLL_EVERY: Duration = Duration::from_millis(50);

/// Something that the coordinator has learnt. Any may come late, and a reply may never come.
#[derive(Debug, Clone)]
pub enum Event {
    Spec(PoolSpec),
    Roster(Vec<Peer>),
    /// Whether it holds the Lease, which only keeps coordinators out of each other's way.
    Leading(bool),
    Report(SocketAddr, Box<Report>),
    /// The stream of reports has failed.
    Lost(SocketAddr),
    /// The reply to the [`Order::Call`] with this address and number.
    Reply(SocketAddr, u64, CallResult),
    /// The end of the one [`Order::Load`] or [`Order::Save`] in progress, which must come.
    Loaded(Result<Option<Ring>, String>),
    Saved(Result<(), String>),
}

#[derive(Debug, Clone)]
pub enum Order {
    Call(SocketAddr, u64, Call),
    Load,
    /// Store the ring by compare-and-swap on what was last loaded or saved.
    Save(Ring),
    Announce(News),
}

/// A call of a cohort's control service.
#[derive(Debug, Clone)]
pub enum Call {
    Renew(RenewRequest),
    SyncRing(SyncRingRequest),
    SlotLoads(Addressee),
    Export(ExportRequest),
    Begin(BeginRequest),
    Seal(SealRequest),
    Cancel(MoveName),
}

#[deprecated(note = "use CallResult")]
pub type Reply = CallResult;

/// How a [`Call`] ended.
#[derive(Debug, Clone)]
pub enum CallResult {
    Stamp(RenewResponse),
    /// Only stored rings ever reach a cohort, so one may be learnt back from it.
    Ring(Ring),
    SlotLoads(SlotLoadsResponse),
    Exported {
        records: u64,
    },
    Failed(String),
    Begun,
    Sealed(SealResponse),
    Cancelled,
}

/// Something for the log and the metrics.
#[derive(Debug, Clone)]
pub struct News {
    /// One of a few fixed words.
    pub kind: &'static str,
    /// The text is empty if the event is only to be counted.
    pub text: String,
    pub is_trouble: bool,
    pub took: Duration,
}

pub struct Steward {
    view: View,
    /// The cohorts as of the last poll.
    cohorts: Vec<Cohort>,
    leases: Leases,
    leader: Leader,
    store: Option<StoreCall>,
    orders: Vec<Order>,
}

enum StoreCall {
    /// A load, with the round of leases that it vouches for.
    Load(u64),
    Save(Ring),
}

impl Steward {
    pub fn new(pool: Pool, ring: Ring, spec: PoolSpec, roster: Vec<Peer>) -> Self {
        Self {
            view: View { roster, ..View::new(pool, ring, spec) },
            cohorts: Vec::new(),
            leases: Leases::default(),
            leader: Leader::default(),
            store: None,
            orders: Vec::new(),
        }
    }

    pub fn ring(&self) -> &Arc<Ring> {
        &self.view.ring
    }

    /// The control addresses whose reports it needs.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.view.contacts.keys().copied()
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    pub fn cohorts(&self) -> &[Cohort] {
        &self.cohorts
    }

    pub fn status(&self) -> ClusterStatus {
        self.view.status(&self.cohorts)
    }

    /// Whether the ring needs changing. While it does not, nobody need hold the Lease.
    pub fn wants_to_lead(&self) -> bool {
        self.leader.has_work
    }

    /// `now` is on any steady clock.
    pub fn handle(&mut self, event: Event, now: Duration) {
        self.view.now = now;
        match event {
            Event::Spec(spec) => self.view.spec = spec,
            Event::Roster(roster) => {
                self.view.roster = roster;
                self.view.note_listed();
            }
            Event::Leading(is_leading) => self.leader.set_leading(is_leading),
            Event::Report(address, report) => self.contact(address, |contact| {
                contact.report = Some(*report);
                contact.heard_at = now;
                contact.has_failed = false;
            }),
            Event::Lost(address) => {
                self.contact(address, |contact| {
                    contact.report = None;
                    contact.has_failed = true;
                });
            }
            Event::Reply(address, round, CallResult::Stamp(stamp)) => {
                self.leases.note(address, round, stamp, now);
                self.contact(address, |contact| {
                    if contact.report.as_ref().is_some_and(|r| r.incarnation == stamp.incarnation) {
                        contact.heard_at = now;
                    }
                });
            }
            Event::Reply(_, _, CallResult::Ring(ring)) => self.adopt(ring),
            Event::Reply(_, call, reply) => self.leader.handle_reply(call, reply, &self.view),
            Event::Loaded(loaded) => {
                let Some(StoreCall::Load(round)) = self.store.take() else { return };
                self.leader.handle_loaded(loaded.as_ref().err(), now);
                if let Ok(stored) = loaded {
                    stored.into_iter().for_each(|ring| self.adopt(ring));
                    self.leases.note_loaded(round);
                }
            }
            Event::Saved(saved) => {
                let Some(StoreCall::Save(ring)) = self.store.take() else { return };
                self.leader.handle_saved(saved.as_ref().err(), &self.view);
                if saved.is_ok() {
                    self.adopt(ring);
                }
            }
        }
    }

    /// Call it after any events, and at [`Self::next_poll`].
    pub fn poll(&mut self, now: Duration) -> Vec<Order> {
        self.view.now = now;
        self.follow_cohorts();
        self.cohorts = self.view.cohorts();
        self.view.note_rate(&self.cohorts);
        self.leases.poll(&self.view, &mut self.orders);
        let wanted = self.leader.poll(&self.view, &self.cohorts, self.store.is_none());
        self.orders.append(&mut self.leader.calls.orders);
        let needs_load = self.store.is_none() && self.leases.needs_load(&self.view);
        if let Some(order) = wanted.or(needs_load.then_some(Order::Load)) {
            self.store = Some(match &order {
                Order::Save(ring) => StoreCall::Save(ring.clone()),
                _ => StoreCall::Load(self.leases.begin_load()),
            });
            self.orders.push(order);
        }
        std::mem::take(&mut self.orders)
    }

    pub fn next_poll(&self) -> Duration {
        let busy = self.leader.is_alert(&self.cohorts).then(|| self.view.now + ALERT_POLL_EVERY);
        let round = self.leader.next_deadline(&self.cohorts).filter(|&at| at > self.view.now);
        busy.into_iter().chain(round).fold(self.leases.next_poll(self.view.now), Duration::min)
    }

    fn contact(&mut self, address: SocketAddr, change: impl FnOnce(&mut Contact)) {
        self.view.contacts.get_mut(&address).map(change);
    }

    fn adopt(&mut self, ring: Ring) {
        if ring.epoch() > self.view.ring.epoch() {
            self.view.ring = ring.into();
            self.view.changed_at = self.view.now;
            self.view.note_listed();
            self.leases.hurry(self.view.now);
        }
    }

    /// Keeps a contact for each address worth following, and brings their rings and ours together.
    fn follow_cohorts(&mut self) {
        let addresses: BTreeSet<_> = self.view.addresses().collect();
        let View { contacts, ring, now, .. } = &mut self.view;
        contacts.retain(|address, _| addresses.contains(address));
        let mut encoded = None;
        for address in addresses {
            let contact = contacts.entry(address).or_insert_with(|| {
                self.leases.hurry(*now);
                Contact { heard_at: *now, ..Contact::default() }
            });
            let Some(report) = contact.report.as_ref().filter(|r| r.epoch != ring.epoch()) else {
                continue;
            };
            let epochs = (report.epoch, ring.epoch());
            if contact
                .synced
                .is_none_or(|(sent, at)| sent != epochs || *now >= at + SYNC_AGAIN_AFTER)
            {
                contact.synced = Some((epochs, *now));
                let ring = encoded.get_or_insert_with(|| ring.encode()).clone();
                let request = SyncRingRequest { incarnation: report.incarnation, ring };
                self.orders.push(Order::Call(address, 0, Call::SyncRing(request)));
            }
        }
    }
}
