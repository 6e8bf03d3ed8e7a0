//! Messages and timers, in the order of their arrival.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, BinaryHeap},
    ops::Range,
    time::Duration,
};

use bytes::Bytes;
use slab::Slab;
use tidecache_api::{
    internal::{ImportRequest, ReplicateRequest},
    ring::Ring,
};
use tidecache_coordinator::{
    routing::LinkError,
    steward::{Call, Event},
};

use super::{World, chaos::Mend, history::Answer, routing::PartId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    ApiServer,
    Coordinator(usize),
    Pod(usize),
    /// Clients, who can reach everything, and whatever causes faults.
    Outside,
}

/// A coordinator's process.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Caller {
    pub number: usize,
    pub life: u64,
}

#[derive(Debug, Clone)]
pub enum Message {
    // For a cohort.
    Call(Caller, u64, Call),
    /// An operation, straight from a client.
    Command(usize),
    /// A request from a router, with the incarnation that it is meant for.
    Hop(PartId, u64, Bytes),
    Import {
        from: usize,
        stream: u64,
        batch: ImportRequest,
    },
    /// The message has the stream, and the batch's number or the refusal.
    Imported(u64, Result<u64, String>),
    Replicate {
        from: usize,
        batch: ReplicateRequest,
    },
    /// The message has the batch, and whether it was taken.
    Replicated(ReplicateRequest, bool),
    Tick(u64),
    /// The start of a stream of events.
    Listen {
        coordinator: usize,
        id: u64,
        incarnation: u64,
        events: Bytes,
    },
    // For a coordinator, with its life.
    Event(u64, Event),
    /// A stream keeps its order, so one with an earlier number than the last is dropped.
    Streamed(Host, u64, Event),
    /// The message has the call's number, and the version that the store gave.
    Stored(u64, u64, Option<u64>, Event),
    Wake(u64),
    Beat(u64),
    /// Events from the cohort of this incarnation, with the stream's id and their number in it.
    Events(u64, (u64, u64), Bytes),
    // For a coordinator's router.
    Route(Range<usize>),
    /// The coordinator is to begin a transfer or an audit.
    Transact,
    NextRound(usize),
    HopReply(PartId, Result<Bytes, LinkError>),
    // For the API server.
    Load(Caller, u64),
    Save(Caller, u64, u64, Ring),
    // For the outside.
    Operate,
    Request,
    Answer(usize, Answer),
    Strike,
    StrikeAt(Host),
    Mend(Mend),
}

#[derive(Default)]
pub struct Network {
    /// Each message's time of arrival in microseconds, its number, and its place in `messages`.
    queue: BinaryHeap<Reverse<(u64, u64, usize)>>,
    messages: Slab<(Host, Message)>,
    pub sent: u64,
    /// These reach one another, and none of the rest.
    pub island: BTreeSet<Host>,
    pub paused_until: BTreeMap<Host, Duration>,
}

impl World {
    pub(super) fn after(&mut self, delay: Duration, host: Host, message: Message) {
        self.network.sent += 1;
        let at_us = (self.now + delay).as_nanos().div_ceil(1000) as u64;
        let place = self.network.messages.insert((host, message));
        self.network.queue.push(Reverse((at_us, self.network.sent, place)));
    }

    pub(super) fn can_reach(&self, from: Host, to: Host) -> bool {
        let island = &self.network.island;
        from == Host::Outside
            || to == Host::Outside
            || island.contains(&from) == island.contains(&to)
    }

    /// The message may be lost or very late. Between the cluster's parts, it may also come twice.
    pub(super) fn send(&mut self, from: Host, to: Host, message: Message) {
        let is_internal =
            ![from, to].iter().any(|host| matches!(host, Host::Outside | Host::ApiServer));
        if is_internal && !self.is_calm() && self.can_reach(from, to) && self.chance(5) {
            let delay = self.up_to(6000);
            self.after(delay, to, message.clone());
        }
        self.send_once(from, to, message);
    }

    /// The message may be lost or very late, as on a connection that breaks or stalls.
    pub(super) fn send_once(&mut self, from: Host, to: Host, message: Message) {
        let is_rough = !self.is_calm() && !self.is_careful;
        if !self.can_reach(from, to) || (is_rough && self.chance(1)) {
            return;
        }
        let most_ms = if is_rough && self.chance(2) { 3000 } else { 15 };
        let delay = self.up_to(most_ms);
        self.after(delay, to, message);
    }

    pub(super) fn next_message(&mut self) -> (Host, Message) {
        loop {
            let Reverse((at_us, _, place)) = self.network.queue.pop().expect("timers repeat");
            let (host, message) = self.network.messages.remove(place);
            let at = Duration::from_micros(at_us);
            self.now = at;
            match self.network.paused_until.get(&host).filter(|&&until| until > at) {
                // Sockets wake in no particular order.
                Some(&until) => {
                    let delay = until - at + self.up_to(2);
                    self.after(delay, host, message);
                }
                None => return (host, message),
            }
        }
    }
}
