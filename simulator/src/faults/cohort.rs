//! What a cohort's tasks do around its node.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rand::RngExt;
use tidecache_api::{
    hop::Header,
    internal::Report,
    record,
    reply::{self, Packer},
    ring::Ring,
};
use tidecache_cohort::node::{Export, Node, Now, Progress, Ticket, Verdict};
use tidecache_coordinator::steward::{Call, Event, Reply};
use tidecache_store::{Config, EvictionKind, IndexKind, Store, Time};

use super::{
    CLUSTER_ID, COORDINATORS, World,
    history::Answer,
    network::{Caller, Host, Message},
};
use crate::{address, pod_at};

const TICK: Duration = Duration::from_millis(250);
const CALL_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Pod {
    pub name: String,
    pub process: Option<Process>,
    /// The API server has it.
    pub is_listed: bool,
    pub is_draining: bool,
}

pub struct Process {
    pub node: Arc<Node>,
    started_at: Duration,
    clock_rate: f64,
    report: Report,
    ticks: u64,
    export: Option<Exporting>,
    /// For each replica with a batch on its way, when it was sent.
    replicating: BTreeMap<u64, Duration>,
    unconfirmed: Vec<(Ticket, usize, Answer)>,
}

struct Exporting {
    export: Export,
    caller: (Caller, u64),
    target: usize,
    /// The epoch and number of the batch on its way.
    awaited: Option<(u64, u64)>,
    moved_at: Duration,
}

impl World {
    pub(super) fn start_cohort(&mut self, pod: usize) {
        let config = Config {
            capacity_bytes: 8 << 20,
            index: IndexKind::ExtendibleHash,
            eviction: EvictionKind::S3Fifo,
            seed: 1,
        };
        let (name, incarnation) = (self.pods[pod].name.clone(), self.random.random::<u64>() >> 11);
        self.pods[pod].process = Some(Process {
            node: Node::new(CLUSTER_ID, incarnation, Store::with_one_shard(config)).into(),
            started_at: self.now,
            clock_rate: self.random.random_range(0.98..1.02),
            report: Report {
                name,
                incarnation,
                capacity_bytes: config.capacity_bytes as u64,
                ..Report::default()
            },
            ticks: 0,
            export: None,
            replicating: BTreeMap::new(),
            unconfirmed: Vec::new(),
        });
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

struct Running<'a> {
    world: &'a mut World,
    pod: usize,
    process: &'a mut Process,
}

impl Running<'_> {
    fn now(&self) -> Now {
        let uptime = (self.world.now - self.process.started_at).mul_f64(self.process.clock_rate);
        Now { unix: Time(1_000_000 + self.world.now.as_micros() as u64), uptime }
    }

    fn send(&mut self, to: Host, message: Message) {
        self.world.send(Host::Pod(self.pod), to, message);
    }

    fn reply(&mut self, (caller, number): (Caller, u64), reply: Reply) {
        let event = Event::Reply(address(self.pod), number, reply);
        self.send(Host::Coordinator(caller.number), Message::Event(caller.life, event));
    }

    fn report(&mut self) {
        self.process.report = self.process.node.report(&self.process.report);
        self.repeat_report();
    }

    fn repeat_report(&mut self) {
        self.world
            .stream(self.pod, Event::Report(address(self.pod), self.process.report.clone().into()));
    }

    fn handle(&mut self, message: Message) {
        let (node, now) = (self.process.node.clone(), self.now());
        match message {
            Message::Call(caller, number, call) => self.answer((caller, number), call),
            Message::Command(operation, command) => self.run(operation, &command),
            Message::Import { from, source, batch } => {
                let is_taken = node.import(&batch, now.unix).is_ok();
                if is_taken && batch.sequence == 0 {
                    self.report();
                }
                self.send(Host::Pod(from), Message::Imported(source, batch, is_taken));
            }
            Message::Imported(source, batch, is_taken) if source == node.incarnation() => {
                let id = batch.target.map(|target| (target.epoch, batch.sequence));
                if let Some(exporting) = self.process.export.as_mut().filter(|e| e.awaited == id) {
                    (exporting.awaited, exporting.moved_at) = (None, self.world.now);
                    if !is_taken {
                        self.end_export(Reply::Failed("the target refused".to_owned()));
                    }
                }
            }
            Message::Replicate { from, sent_at, batch } => {
                let is_taken = node.replicate(&batch, now.unix).is_ok();
                self.send(Host::Pod(from), Message::Replicated(sent_at, batch, is_taken));
            }
            Message::Replicated(sent_at, batch, is_taken)
                if batch.source_incarnation == node.incarnation() =>
            {
                let replica = batch.target.unwrap_or_default().incarnation;
                self.process.replicating.retain(|&to, &mut at| (to, at) != (replica, sent_at));
                if is_taken {
                    node.confirm(replica, batch.last_sequence);
                }
            }
            Message::Tick(incarnation) if incarnation == node.incarnation() => self.tick(),
            _ => return,
        }
        self.advance_export();
        self.advance_replication();
    }

    fn tick(&mut self) {
        let (now, process) = (self.world.now, &mut *self.process);
        process.replicating.retain(|_, sent_at| now < *sent_at + CALL_TIMEOUT);
        process.ticks += 1;
        if process.export.as_ref().is_some_and(|exporting| now > exporting.moved_at + CALL_TIMEOUT)
        {
            self.end_export(Reply::Failed("it timed out".to_owned()));
        }
        match self.process.ticks % 8 {
            1 => self.report(),
            3 | 5 | 7 => self.repeat_report(),
            _ => {}
        }
        self.world.after(TICK, Host::Pod(self.pod), Message::Tick(self.process.node.incarnation()));
    }

    fn answer(&mut self, caller: (Caller, u64), call: Call) {
        let node = self.process.node.clone();
        let is_checked = !self.world.options.without_epoch_check;
        let install =
            |ring| if is_checked { node.install(ring) } else { node.install_if(ring, |_, _| true) };
        let reply = match call {
            Call::Renew(request) => node.renew(&request, self.now().uptime).map(Reply::Stamp),
            Call::SlotLoads(addressee) => {
                node.check(&addressee).map(|()| Reply::SlotLoads(node.slot_loads()))
            }
            Call::SyncRing(request) => {
                node.check_identity(CLUSTER_ID, request.incarnation).map(|()| {
                    if Ring::decode(&request.ring).is_ok_and(install) {
                        node.purge().for_each(drop);
                        self.report();
                    }
                    Reply::Ring(Ring::clone(&node.ring()))
                })
            }
            Call::Export(request) => match Export::begin(node.clone(), &request) {
                Ok(export) => {
                    let target = request.target_address.parse().map_or(0, pod_at);
                    self.process.export = Some(Exporting {
                        export,
                        caller,
                        target,
                        awaited: None,
                        moved_at: self.world.now,
                    });
                    self.world.tempt([
                        Host::Pod(self.pod),
                        Host::Pod(target),
                        Host::Coordinator(caller.0.number),
                    ]);
                    return self.report();
                }
                Err(refusal) => Err(refusal),
            },
        };
        self.reply(caller, reply.unwrap_or_else(|refusal| Reply::Failed(refusal.to_string())));
    }

    fn run(&mut self, operation: usize, command: &[u8]) {
        let (mut replies, mut ticket) = (Vec::new(), Ticket::default());
        let ran = self.process.node.run(
            Header::default(),
            command,
            &mut Packer::new(&mut replies),
            Some(&mut ticket),
            self.now(),
        );
        let answer = match ran.and_then(|()| record::next(&mut &replies[..])) {
            Ok(reply::Reply::Hit(item)) => Answer::Value(
                item.value[..8].try_into().map_or(usize::MAX, |n| u64::from_le_bytes(n) as usize),
            ),
            Ok(reply::Reply::Moved(_) | reply::Reply::Held) => Answer::Refused,
            Ok(reply::Reply::Miss | reply::Reply::Stored { .. } | reply::Reply::Done) => {
                Answer::Nothing
            }
            other => return self.world.fail(format!("a command gave {other:?}")),
        };
        self.process.unconfirmed.push((ticket, operation, answer));
    }

    fn advance_export(&mut self) {
        let (now, source) = (self.now(), self.process.node.incarnation());
        let Some(exporting) = self.process.export.as_mut().filter(|e| e.awaited.is_none()) else {
            return;
        };
        match exporting.export.advance(now.unix) {
            Ok(Progress::Batch(batch)) => {
                exporting.awaited =
                    batch.target.as_ref().map(|target| (target.epoch, batch.sequence));
                let target = Host::Pod(exporting.target);
                self.send(target, Message::Import { from: self.pod, source, batch });
            }
            Ok(Progress::Waiting) => {}
            Ok(Progress::Done) => {
                let records = exporting.export.records();
                self.end_export(Reply::Exported { records });
            }
            Err(refusal) => self.end_export(Reply::Failed(refusal.to_string())),
        }
    }

    fn end_export(&mut self, reply: Reply) {
        if let Some(caller) = self.process.export.take().map(|exporting| exporting.caller) {
            self.reply(caller, reply);
            self.report();
        }
    }

    fn advance_replication(&mut self) {
        let node = self.process.node.clone();
        for member in node.ring().members() {
            if !self.process.replicating.contains_key(&member.incarnation)
                && let Some(batch) = node.changes_for(member.incarnation)
            {
                self.process.replicating.insert(member.incarnation, self.world.now);
                self.send(
                    Host::Pod(pod_at(member.control())),
                    Message::Replicate { from: self.pod, sent_at: self.world.now, batch },
                );
            }
        }
        for (ticket, operation, answer) in std::mem::take(&mut self.process.unconfirmed) {
            match node.verdict(&ticket) {
                Verdict::Confirmed => self.send(Host::Outside, Message::Answer(operation, answer)),
                Verdict::Waiting => self.process.unconfirmed.push((ticket, operation, answer)),
                Verdict::Lost => {}
            }
        }
    }
}
