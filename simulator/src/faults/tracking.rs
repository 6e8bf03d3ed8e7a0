//! A client on each coordinator that keeps copies of what it reads, and the streams of events that
//! invalidate them. No copy may stay out of date for longer than it takes to give a stream up.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use tidecache_api::{
    events::{Event, Topic, TopicKind},
    record,
};
use tidecache_protocols::board::{Board, Listener, Mailbox, Uplinks};

use super::{
    World,
    cohort::Running,
    history::{Answer, name_of},
    network::{Host, Message},
};
use crate::pod_at;

/// Time is counted in a coordinator's own beats, which stop while it is paused.
const BEAT: Duration = Duration::from_millis(500);
const SILENT_BEATS: u32 = 4;
const MAX_STALE_BEATS: u32 = SILENT_BEATS + 3;

pub struct Tracker {
    board: Board,
    client: Listener,
    /// The batch that the client is waiting for. It reads no invalidation meanwhile.
    batch: Option<Range<usize>>,
    /// For each key, the write that it has a copy of, and the beats since that was replaced.
    copies: BTreeMap<usize, (usize, u32)>,
    /// By the cohort's incarnation.
    streams: BTreeMap<u64, Stream>,
}

struct Stream {
    id: u64,
    /// The messages that have come before their turn, and the number of the next.
    early: BTreeMap<u64, Bytes>,
    next: u64,
    quiet_beats: u32,
}

/// A cohort's end of a stream, and how many messages it has sent.
pub struct Outlet(Listener, u64);

impl Default for Tracker {
    fn default() -> Self {
        let client = Listener { is_selective: true, ..Listener::new(1, Arc::default()) };
        let board = Board::default();
        board.listen(&Topic { realm: 0, kind: TopicKind::Prefix, name: Vec::new() }, &client, 1);
        Self { board, client, batch: None, copies: BTreeMap::new(), streams: BTreeMap::new() }
    }
}

impl Tracker {
    fn read_mail(&mut self) {
        let mail =
            self.batch.is_none().then(|| self.client.mailbox.take()).flatten().unwrap_or_default();
        let mut mail = &mail[..];
        while let Ok(event) = record::next(&mut mail) {
            match event {
                Event::Changed { key, .. } => {
                    self.copies.retain(|&copied, _| name_of(copied) != key)
                }
                _ => self.copies.clear(),
            }
        }
    }

    pub fn receive(&mut self, incarnation: u64, (id, number): (u64, u64), events: Bytes) {
        let Some(stream) = self.streams.get_mut(&incarnation).filter(|it| it.id == id) else {
            return;
        };
        stream.early.insert(number, events);
        while let Some(events) = stream.early.remove(&stream.next) {
            if stream.next == 0 {
                self.board.deliver(&Event::AllChanged(None));
            }
            stream.next += 1;
            stream.quiet_beats = 0;
            let mut events = &events[..];
            while let Ok(event) = record::next(&mut events) {
                self.board.deliver(&event);
            }
        }
        self.read_mail();
    }
}

impl World {
    /// Makes the batch the tracking client's, unless that is waiting for another.
    pub(super) fn track(&mut self, coordinator: usize, operations: &Range<usize>) {
        let tracker = &mut self.coordinators[coordinator].tracker;
        if tracker.batch.is_none() && !operations.is_empty() {
            let names =
                Vec::from_iter(operations.clone().map(|it| name_of(self.history.key_of(it))));
            tracker.board.remember(0, names.iter().map(|name| &name[..]), tracker.client.id);
            tracker.batch = Some(operations.clone());
        }
    }

    pub(super) fn keep_copy(&mut self, coordinator: usize, operation: usize, answer: Answer) {
        let tracker = &mut self.coordinators[coordinator].tracker;
        let Some(batch) = tracker.batch.as_ref().filter(|batch| batch.contains(&operation)) else {
            return;
        };
        if let Answer::Value(write) = answer {
            // A real client would not read a key that it has, so a later read refreshes no copy.
            tracker.copies.entry(self.history.key_of(operation)).or_insert((write, 0));
            self.outcome.counts.tracked_copies += 1;
        }
        if operation + 1 == batch.end {
            tracker.batch = None;
            tracker.read_mail();
        }
    }

    /// Checks the copies, and opens a stream to each member that has none or a silent one.
    pub(super) fn beat(&mut self, number: usize, life: u64) {
        let coordinator = &mut self.coordinators[number];
        let Some(steward) = coordinator.steward.as_ref().filter(|_| coordinator.life == life)
        else {
            return;
        };
        let ring = steward.ring().clone();
        let tracker = &mut coordinator.tracker;
        let mut openings = Vec::new();
        let before = tracker.streams.len();
        tracker.streams.retain(|&incarnation, stream| {
            stream.quiet_beats += 1;
            stream.quiet_beats <= SILENT_BEATS && ring.has_member(incarnation)
        });
        if tracker.streams.len() < before {
            tracker.board.deliver(&Event::AllChanged(None));
        }
        for member in
            ring.members().iter().filter(|it| !tracker.streams.contains_key(&it.incarnation))
        {
            self.network.sent += 1;
            let peer = Listener::new(self.network.sent, Arc::new(Mailbox::default()));
            tracker.board.add_peer(&peer, Uplinks::All);
            tracker.board.remove_peer(peer.id, Uplinks::All);
            openings.push((member, peer.id, peer.mailbox.take().unwrap_or_default()));
        }
        for &(member, id, _) in &openings {
            tracker.streams.insert(
                member.incarnation,
                Stream { id, early: BTreeMap::new(), next: 0, quiet_beats: 0 },
            );
        }
        tracker.read_mail();
        let mut old = None;
        for (write, beats) in tracker.copies.values_mut().filter(|_| tracker.batch.is_none()) {
            *beats += u32::from(self.history.is_replaced(*write));
            old = old.or((*beats > MAX_STALE_BEATS).then_some(*write));
        }
        if let Some(write) = old {
            self.fail(format!("a tracking client has kept the old value of operation {write}"));
        }
        for (member, id, events) in openings {
            let listen = Message::Listen {
                coordinator: number,
                id,
                incarnation: member.incarnation,
                events: events.into(),
            };
            self.send_once(Host::Coordinator(number), Host::Pod(pod_at(member.control())), listen);
        }
        self.after(BEAT, Host::Coordinator(number), Message::Beat(life));
    }
}

impl Running<'_> {
    pub fn listen(&mut self, coordinator: usize, id: u64, mut events: &[u8]) {
        let hub = self.process.node.hub();
        let peer = Listener::new(id, Arc::default());
        while let Ok(event) = record::next(&mut events) {
            match event {
                Event::Listening(topic, clients) => hub.listen(&topic, &peer, clients),
                _ => _ = peer.mailbox.post(&Event::Pong(0)),
            }
        }
        if let Some(Outlet(old, _)) = self.process.outlets.insert(coordinator, Outlet(peer, 0)) {
            hub.forget(&old);
        }
    }

    /// With `is_beat`, it sends something even if nothing has happened.
    pub fn send_events(&mut self, is_beat: bool) {
        let incarnation = self.process.node.incarnation();
        for (&coordinator, Outlet(peer, sent)) in &mut self.process.outlets {
            if is_beat || peer.mailbox.is_ready() {
                let events = peer.mailbox.take().unwrap_or_default().into();
                let message = Message::Events(incarnation, (peer.id, *sent), events);
                self.world.send(Host::Pod(self.pod), Host::Coordinator(coordinator), message);
                *sent += 1;
            }
        }
    }
}
