//! What a cohort's tasks do around its node.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use rand::RngExt;
use tidecache_api::{
    hop::Header,
    internal::{ReplicateRequest, Report, SealRequest},
    record,
    reply::Packer,
    ring::Ring,
};
use tidecache_cohort::node::{Node, Now, Ticket, Verdict};
use tidecache_coordinator::{
    routing::LinkError,
    steward::{Call, CallResult, Event},
};
use tidecache_store::{Config, EvictionKind, IndexKind, Store, Time};

use super::{
    CLUSTER_ID, COORDINATORS, World,
    history::Answer,
    moves::Sending,
    network::{Caller, Host, Message},
    routing::PartId,
    tracking::Outlet,
};
use crate::{address, pod_at};

const TICK: Duration = Duration::from_millis(500);
const CALL_TIMEOUT: Duration = Duration::from_millis(700);
const RESEND_AFTER: Duration = Duration::from_millis(50);
const WINDOW_BATCHES: usize = 4;

pub struct Pod {
    pub name: String,
    pub process: Option<Box<Process>>,
    /// The API server has it.
    pub is_listed: bool,
    pub is_draining: bool,
}

pub struct Process {
    pub node: Arc<Node>,
    started_at: Duration,
    clock_rate: f64,
    moves_in_pieces: bool,
    report: Report,
    pub sending: Option<Sending>,
    /// The calls that wait for a piece to be sealed.
    pub seals: Vec<((Caller, u64), SealRequest)>,
    /// For each replica, the last sequence number of each batch on its way, and when it was sent.
    replicating: BTreeMap<u64, Vec<(u64, Duration)>>,
    resend_at: Duration,
    /// Replies that wait for a replica, and where each is to go.
    unconfirmed: Vec<(Ticket, Host, Message)>,
    /// The stream of events to each coordinator.
    pub outlets: BTreeMap<usize, Outlet>,
}

impl World {
    pub(super) fn start_cohort(&mut self, pod: usize) {
        let config = Config {
            capacity_bytes: 8 << 20,
            index: IndexKind::ExtendibleHash,
            eviction: EvictionKind::S3Fifo,
            seed: 1,
        };
        let name = self.pods[pod].name.clone();
        let incarnation = self.random.random::<u64>() >> 11;
        self.pods[pod].process = Some(Box::new(Process {
            node: Node::new(CLUSTER_ID, incarnation, Store::with_one_shard(config)).into(),
            started_at: self.now,
            clock_rate: self.random.random_range(0.98..1.02),
            moves_in_pieces: !self.setting.is_upgrading || self.random.random(),
            report: Report {
                name,
                incarnation,
                capacity_bytes: config.capacity_bytes as u64,
                ..Report::default()
            },
            sending: None,
            seals: Vec::new(),
            replicating: BTreeMap::new(),
            resend_at: Duration::ZERO,
            unconfirmed: Vec::new(),
            outlets: BTreeMap::new(),
        }));
        self.after(Duration::ZERO, Host::Pod(pod), Message::Tick(incarnation));
    }

    pub(super) fn stop_cohort(&mut self, pod: usize) {
        self.pods[pod].process = None;
        self.stream(pod, Event::Lost(address(pod)));
    }

    fn stream(&mut self, pod: usize, event: Event) {
        for number in 0..COORDINATORS {
            let message = Message::Streamed(Host::Pod(pod), self.network.sent, event.clone());
            self.send(Host::Pod(pod), Host::Coordinator(number), message);
        }
    }

    pub(super) fn deliver_to_cohort(&mut self, pod: usize, message: Message) {
        let Some(mut process) = self.pods[pod].process.take() else { return };
        Running { world: self, pod, process: &mut process }.handle(message);
        self.pods[pod].process = Some(process);
    }
}

pub struct Running<'a> {
    pub world: &'a mut World,
    pub pod: usize,
    pub process: &'a mut Process,
}

impl Running<'_> {
    pub fn now(&self) -> Now {
        let uptime = (self.world.now - self.process.started_at).mul_f64(self.process.clock_rate);
        Now { unix: Time(1_000_000 + self.world.now.as_micros() as u64), uptime }
    }

    fn send(&mut self, to: Host, message: Message) {
        self.world.send(Host::Pod(self.pod), to, message);
    }

    pub fn reply(&mut self, (caller, number): (Caller, u64), reply: CallResult) {
        let event = Event::Reply(address(self.pod), number, reply);
        self.send(Host::Coordinator(caller.number), Message::Event(caller.life, event));
    }

    pub fn report(&mut self) {
        let Process { node, report, moves_in_pieces, .. } = self.process;
        node.purge().for_each(drop);
        *report = Report { moves_in_pieces: *moves_in_pieces, ..node.report(report) };
        let event = Event::Report(address(self.pod), report.clone().into());
        self.world.stream(self.pod, event);
    }

    fn handle(&mut self, message: Message) {
        let node = self.process.node.clone();
        match message {
            Message::Call(caller, number, call) => self.answer((caller, number), call),
            Message::Command(operation) => self.run_direct(operation),
            Message::Hop(id, incarnation, request) => self.run_routed(id, incarnation, &request),
            Message::Import { from, stream, batch } => self.import(from, stream, &batch),
            Message::Imported(stream, answer) => self.imported(stream, answer),
            Message::Replicate { from, batch } => {
                let is_taken = node.replicate(&batch, self.now().unix).is_ok();
                self.send(Host::Pod(from), Message::Replicated(batch, is_taken));
            }
            Message::Replicated(batch, is_taken)
                if batch.source_incarnation == node.incarnation() =>
            {
                self.replicated(batch, is_taken)
            }
            Message::Tick(incarnation) if incarnation == node.incarnation() => self.tick(),
            Message::Listen { coordinator, id, incarnation, events }
                if incarnation == node.incarnation() =>
            {
                self.listen(coordinator, id, &events)
            }
            _ => return,
        }
        self.send_events(false);
        self.advance_move();
        self.advance_replication();
    }

    fn tick(&mut self) {
        let now = self.world.now;
        let is_prompt = |&(_, sent_at): &(u64, Duration)| now < sent_at + CALL_TIMEOUT;
        self.process.replicating.retain(|_, in_flight| in_flight.iter().all(is_prompt));
        self.process.node.expire_locks(self.now());
        self.send_events(true);
        self.check_for_stall();
        self.report();
        self.world.after(TICK, Host::Pod(self.pod), Message::Tick(self.process.node.incarnation()));
    }

    fn answer(&mut self, caller: (Caller, u64), call: Call) {
        let node = self.process.node.clone();
        let is_checked = !self.world.options.without_epoch_check;
        let install =
            |ring| if is_checked { node.install(ring) } else { node.install_if(ring, |_, _| true) };
        let reply = match call {
            Call::Renew(request) => node.renew(&request, self.now().uptime).map(CallResult::Stamp),
            Call::SlotLoads(to) => node
                .check_identity(CLUSTER_ID, to.incarnation)
                .map(|()| CallResult::SlotLoads(node.slot_loads())),
            Call::SyncRing(request) => {
                node.check_identity(CLUSTER_ID, request.incarnation).map(|()| {
                    if Ring::decode(&request.ring).is_ok_and(install) {
                        self.report();
                    }
                    CallResult::Ring(Ring::clone(&node.ring()))
                })
            }
            Call::Export(request) => match self.begin_whole(caller, &request) {
                Ok(()) => return,
                Err(refusal) => Err(refusal),
            },
            Call::Begin(request) => {
                self.begin_in_pieces(caller.0, &request).map(|()| CallResult::Begun)
            }
            Call::Seal(request) => return self.ask_for_piece(caller, request),
            Call::Cancel(name) => node.cancel(&name).map(|_| {
                self.report();
                CallResult::Cancelled
            }),
        };
        self.reply(caller, reply.unwrap_or_else(|refusal| CallResult::Failed(refusal.to_string())));
    }

    fn run(&mut self, header: Header, commands: &[u8]) -> (Vec<u8>, Ticket) {
        let mut replies = Vec::new();
        let mut ticket = Ticket::default();
        let node = &self.process.node;
        let now = self.now();
        let was_backlogged = node.store().lock(0).is_backlogged();
        let ran =
            node.run(header, commands, &mut Packer::new(&mut replies), Some(&mut ticket), now);
        let is_refused =
            record::take(&mut &replies[..]).is_ok_and(tidecache_api::reply::Reply::is_refusal);
        self.world.outcome.counts.slowed_requests += u64::from(was_backlogged && is_refused);
        if ran.is_err() {
            self.world.fail("a command was malformed".to_owned());
        }
        (replies, ticket)
    }

    fn run_direct(&mut self, operation: usize) {
        let mut command = Vec::new();
        self.world.with_command(operation, |it| record::push(&mut command, it));
        let (replies, ticket) = self.run(Header::default(), &command);
        let answer = record::next(&mut &replies[..]).map_or(Answer::Garbled, |it| Answer::of(&it));
        self.process.unconfirmed.push((ticket, Host::Outside, Message::Answer(operation, answer)));
    }

    fn run_routed(&mut self, id: PartId, incarnation: u64, mut request: &[u8]) {
        let (result, ticket) = match record::next(&mut request) {
            Ok(header) if incarnation == self.process.node.incarnation() => {
                let (replies, ticket) = self.run(header, request);
                (Ok(Bytes::from(replies)), ticket)
            }
            _ => (Err(LinkError::Unsent), Ticket::default()),
        };
        let coordinator = Host::Coordinator(id.coordinator);
        self.process.unconfirmed.push((ticket, coordinator, Message::HopReply(id, result)));
    }

    /// After a refusal, the stream begins again with the oldest change that is unconfirmed.
    fn replicated(&mut self, batch: ReplicateRequest, is_taken: bool) {
        let replica = batch.target.unwrap_or_default().incarnation;
        let in_flight = self.process.replicating.entry(replica).or_default();
        if is_taken {
            self.process.node.confirm(replica, batch.last_sequence);
            in_flight.retain(|&(sequence, _)| sequence > batch.last_sequence);
        } else if in_flight.iter().any(|&(sequence, _)| sequence == batch.last_sequence) {
            in_flight.clear();
            self.process.resend_at = self.world.now + RESEND_AFTER;
        }
    }

    fn advance_replication(&mut self) {
        let node = self.process.node.clone();
        let ring = node.ring();
        let may_send = self.world.spec.copies > 1 && self.world.now >= self.process.resend_at;
        let members = if may_send { ring.members() } else { &[] };
        for member in members {
            let in_flight = self.process.replicating.entry(member.incarnation).or_default();
            let after = in_flight.last().map_or(0, |&(sequence, _)| sequence);
            if in_flight.len() < WINDOW_BATCHES
                && let Some(batch) = node.changes_after(member.incarnation, after)
            {
                in_flight.push((batch.last_sequence, self.world.now));
                let message = Message::Replicate { from: self.pod, batch };
                self.send(Host::Pod(pod_at(member.control())), message);
            }
        }
        for (ticket, to, reply) in std::mem::take(&mut self.process.unconfirmed) {
            match node.verdict(&ticket) {
                Verdict::Confirmed => self.world.send_once(Host::Pod(self.pod), to, reply),
                Verdict::Waiting => self.process.unconfirmed.push((ticket, to, reply)),
                Verdict::Lost => {}
            }
        }
    }
}
