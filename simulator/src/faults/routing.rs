//! What a coordinator's tasks and links do around its [`Routing`].

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use tidecache_api::{hop::Header, record, ring::Ring};
use tidecache_coordinator::routing::{LinkError, Next, Part, Routing, Rules};
use tidecache_frontend::Exchange;

use super::{
    World,
    bank::Teller,
    history::Answer,
    network::{Host, Message},
};
use crate::pod_at;

/// A link closes a connection that has been stuck for this long.
const LOST_AFTER: Duration = Duration::from_secs(3);

/// One client's commands, on a coordinator.
pub struct Batch {
    /// The operations that have no reply yet.
    operations: Range<usize>,
    /// The transaction that the commands are a round of, if they are not operations.
    teller: Option<Teller>,
    exchange: Exchange,
    routing: Routing,
    began_at: Duration,
    /// The ring of the present round, and the parts of it that are awaited, by number.
    ring: Arc<Ring>,
    parts: BTreeMap<u64, Part>,
}

/// Names one part of a batch on one coordinator.
#[derive(Debug, Clone, Copy)]
pub struct PartId {
    pub coordinator: usize,
    /// The batch's first operation.
    batch: usize,
    part: u64,
}

impl World {
    fn rules(&self) -> Rules {
        Rules {
            silent_after: Duration::from_millis(500),
            reads_miss: self.spec.copies == 1,
            writes_fail: self.setting.writes_fail,
        }
    }

    /// Takes a message if it is the router's, and otherwise gives it back.
    pub(super) fn route(&mut self, coordinator: usize, message: Message) -> Option<Message> {
        match message {
            Message::Route(operations) => self.begin_batch(coordinator, operations, None),
            Message::Transact => {
                let teller = self.new_teller();
                self.begin_round(coordinator, teller);
            }
            Message::Beat(life) => self.beat(coordinator, life),
            Message::Events(incarnation, place, events) => {
                self.coordinators[coordinator].tracker.receive(incarnation, place, events)
            }
            Message::NextRound(batch) => self.send_round(coordinator, batch),
            Message::HopReply(id, result) => self.receive_part(id, result),
            other => return Some(other),
        }
        None
    }

    /// A round is a batch with no operations, and with a number that no operation has.
    fn begin_round(&mut self, coordinator: usize, teller: Teller) {
        self.network.sent += 1;
        let number = usize::MAX - self.network.sent as usize;
        self.begin_batch(coordinator, number..number, Some(teller));
    }

    fn begin_batch(
        &mut self,
        coordinator: usize,
        operations: Range<usize>,
        teller: Option<Teller>,
    ) {
        let Some(steward) = &self.coordinators[coordinator].steward else { return };
        let mut exchange = Exchange::default();
        operations.clone().for_each(|n| self.with_command(n, |command| exchange.push(command)));
        teller.iter().for_each(|teller| teller.write(&mut exchange));
        let first = operations.start;
        let batch = Batch {
            operations,
            teller,
            exchange,
            routing: Routing::new(Header::default(), self.rules()),
            began_at: self.now,
            ring: steward.ring().clone(),
            parts: BTreeMap::new(),
        };
        self.track(coordinator, &batch.operations);
        self.coordinators[coordinator].batches.insert(first, batch);
        self.send_round(coordinator, first);
    }

    fn send_round(&mut self, coordinator: usize, first: usize) {
        let host = &mut self.coordinators[coordinator];
        let Some((steward, mut batch)) = host.steward.as_ref().zip(host.batches.remove(&first))
        else {
            return;
        };
        batch.ring = steward.ring().clone();
        for part in batch.routing.split(&mut batch.exchange, &batch.ring) {
            let mut request = Vec::new();
            batch.routing.write(&batch.exchange, &part, &mut request);
            let id = PartId { coordinator, batch: first, part: self.network.sent };
            let (wait, error) = match part.gives_up {
                true => (self.rules().silent_after, LinkError::Silent { may_have_run: true }),
                false => (LOST_AFTER, LinkError::Lost),
            };
            self.after(wait, Host::Coordinator(coordinator), Message::HopReply(id, Err(error)));
            let owner = &batch.ring.members()[part.owner];
            let hop = Message::Hop(id, owner.incarnation, request.into());
            self.send_once(Host::Coordinator(coordinator), Host::Pod(pod_at(owner.control())), hop);
            batch.parts.insert(id.part, part);
        }
        self.go_on(coordinator, first, batch);
    }

    fn receive_part(&mut self, id: PartId, result: Result<Bytes, LinkError>) {
        let batches = &mut self.coordinators[id.coordinator].batches;
        let Some(part) = batches.get_mut(&id.batch).and_then(|it| it.parts.remove(&id.part)) else {
            return;
        };
        if let Some(mut batch) = batches.remove(&id.batch) {
            batch.routing.receive(&mut batch.exchange, &part, result, &batch.ring);
            self.go_on(id.coordinator, id.batch, batch);
        }
    }

    /// Ends the round if every part has been answered, and keeps the batch unless it is done.
    fn go_on(&mut self, coordinator: usize, first: usize, mut batch: Batch) {
        if batch.parts.is_empty() {
            let elapsed = self.now - batch.began_at;
            let pause = match batch.routing.next(&mut batch.exchange, &batch.ring, elapsed) {
                Next::Done(_) => {
                    self.outcome.counts.silent_misses += batch.routing.tally.silent_misses;
                    if let Some(teller) = &mut batch.teller {
                        while let Some(answer) = batch.exchange.take() {
                            record::push(&mut teller.replies, &answer.reply);
                        }
                    }
                    while let Some(answer) = batch.exchange.take().map(|it| Answer::of(&it.reply)) {
                        let operation = batch.operations.next().unwrap_or_default();
                        self.check_answer(operation, answer);
                        self.keep_copy(coordinator, operation, answer);
                    }
                    batch.routing = Routing::new(Header::default(), self.rules());
                    batch.began_at = self.now;
                    Duration::ZERO
                }
                // A process under load may be much later than its timers.
                Next::Delay(pause) | Next::Retry(pause) => pause + elapsed / 2,
            };
            if batch.exchange.is_done() {
                if let Some(mut teller) = batch.teller
                    && self.end_round(&mut teller)
                {
                    self.begin_round(coordinator, teller);
                }
                return;
            }
            self.after(pause, Host::Coordinator(coordinator), Message::NextRound(first));
        }
        self.coordinators[coordinator].batches.insert(first, batch);
    }
}
