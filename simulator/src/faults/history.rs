//! Clients' operations, and the check of each read.
//!
//! A write is *settled* once it has been acknowledged or read. A read is stale if it gives a write
//! that was settled before another began which was itself settled before the read began. A write
//! with no answer may take effect at any time.

use std::{collections::BTreeSet, time::Duration};

use rand::{RngExt, seq::IndexedRandom};
use tidecache_api::{
    command::{Action, Command, Condition, Put},
    reply::{Fault, Reply},
    slot::slot_of,
};

use super::{
    COORDINATORS, World,
    network::{Host, Message},
};
use crate::pod_at;

const KEYS: usize = 32;
const SMALL_VALUE_BYTES: usize = 256;
/// How many rings behind a client may be.
const OLD_RINGS: usize = 8;

#[derive(Debug, Clone, Copy)]
pub enum Answer {
    /// The number of the operation that wrote it.
    Value(usize),
    /// A miss, or an acknowledgement.
    Nothing,
    Refused,
    /// A write may or may not have happened.
    Failed,
    /// A reply that no command here can have, or a value that no write gave.
    Garbled,
}

impl Answer {
    pub fn of(reply: &Reply) -> Self {
        match reply {
            Reply::Hit(item) => match (item.value.first_chunk(), item.value.last_chunk()) {
                (Some(first), Some(last)) if first == last => {
                    Self::Value(u64::from_le_bytes(*first) as usize)
                }
                _ => Self::Garbled,
            },
            Reply::Moved(_) | Reply::Held => Self::Refused,
            Reply::Miss | Reply::Stored { .. } | Reply::Done => Self::Nothing,
            Reply::Failed(Fault::Unavailable, _) => Self::Failed,
            _ => Self::Garbled,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    /// A read, with its key's floor when it began.
    Read(Option<Duration>),
    Put,
    Delete,
    Refused,
}

#[derive(Debug, Clone, Copy)]
struct Operation {
    key: usize,
    kind: Kind,
    /// The first operation of those that were sent together. They take effect in order.
    batch: usize,
    began_at: Duration,
    settled_at: Option<Duration>,
}

#[derive(Default)]
pub struct History {
    operations: Vec<Operation>,
    /// For each key, when the last write began that is settled.
    floors: [Option<Duration>; KEYS],
    /// The keys that have been read since the cluster recovered.
    read_at_last: BTreeSet<usize>,
}

impl History {
    pub fn is_done(&self) -> bool {
        self.read_at_last.len() == KEYS
    }

    pub fn key_of(&self, operation: usize) -> usize {
        self.operations[operation].key
    }

    /// Whether a read that began now could not give this write.
    pub fn is_replaced(&self, write: usize) -> bool {
        let Operation { key, settled_at, .. } = self.operations[write];
        settled_at.is_some_and(|at| Some(at) < self.floors[key])
    }

    fn settle(&mut self, write: usize, now: Duration) {
        let write = &mut self.operations[write];
        write.settled_at.get_or_insert(now);
        self.floors[write.key] = self.floors[write.key].max(Some(write.began_at));
    }
}

pub fn name_of(key: usize) -> [u8; 2] {
    [b'k', key as u8]
}

impl World {
    /// A client sends a few commands through a coordinator, or one straight to a cohort.
    pub(super) fn send_request(&mut self) {
        let is_busy = self.now < self.busy_until || (self.is_calm() && self.is_whole());
        let delay = self.up_to(if is_busy { 20 } else { 120 });
        self.after(delay, Host::Outside, Message::Request);
        if self.chance(10) {
            let coordinator = Host::Coordinator(self.random.random_range(0..COORDINATORS));
            self.send(Host::Outside, coordinator, Message::Transact);
        }
        let first = self.history.operations.len();
        if self.chance(50) {
            for _ in 0..self.random.random_range(1..=4) {
                self.add_operation(first);
            }
            let coordinator = Host::Coordinator(self.random.random_range(0..COORDINATORS));
            let batch = Message::Route(first..self.history.operations.len());
            return self.send(Host::Outside, coordinator, batch);
        }
        let key = self.add_operation(first);
        let rings = &self.kubernetes.rings;
        let behind = if self.random.random() { OLD_RINGS } else { 1 };
        let ring = rings[rings.len().saturating_sub(behind)..].choose(&mut self.random);
        if let Some(owner) = ring.and_then(|ring| ring.owner(slot_of(&name_of(key)))) {
            self.send(Host::Outside, Host::Pod(pod_at(owner.control())), Message::Command(first));
        }
    }

    /// Adds to the batch that begins with the operation `first`, and returns the key.
    fn add_operation(&mut self, first: usize) -> usize {
        let earlier = self.history.operations.get(first).filter(|_| self.random.random_ratio(1, 3));
        let key = earlier.map_or(self.random.random_range(0..KEYS), |earlier| earlier.key);
        let kind = match self.random.random_range(0..20) {
            _ if self.is_calm() && self.random.random() => Kind::Read(self.history.floors[key]),
            0 => Kind::Delete,
            1..8 => Kind::Put,
            _ => Kind::Read(self.history.floors[key]),
        };
        let operation = Operation { key, kind, batch: first, began_at: self.now, settled_at: None };
        self.history.operations.push(operation);
        key
    }

    /// A write's value begins and ends with the number of its operation.
    pub(super) fn with_command<T>(&self, number: usize, take: impl FnOnce(&Command) -> T) -> T {
        let Operation { key, kind, .. } = self.history.operations[number];
        let mut value = Vec::new();
        let action = match kind {
            Kind::Read(_) | Kind::Refused => Action::Get,
            Kind::Delete => Action::Delete(Condition::Always),
            Kind::Put => {
                let length =
                    if key % 8 == 0 { self.setting.large_value_bytes } else { SMALL_VALUE_BYTES };
                value.extend((number as u64).to_le_bytes());
                value.resize(length - 8, 0);
                value.extend((number as u64).to_le_bytes());
                Action::Put(Put { value: &value, ..Put::default() })
            }
        };
        take(&Command { key: &name_of(key), action })
    }

    pub(super) fn check_answer(&mut self, number: usize, answer: Answer) {
        let read = self.history.operations[number];
        match answer {
            Answer::Failed => return,
            Answer::Garbled => return self.fail(format!("{read:?} had a garbled reply")),
            _ => {}
        }
        let Kind::Read(floor) = read.kind else {
            if matches!(answer, Answer::Refused) {
                self.history.operations[number].kind = Kind::Refused;
            } else {
                self.outcome.counts.writes += 1;
                self.history.settle(number, self.now);
            }
            return;
        };
        let is_settled_write = |it: &Operation| it.key == read.key && it.settled_at.is_some();
        let follows_write =
            self.history.operations[read.batch..number].iter().any(is_settled_write);
        let floor = if follows_write { Some(read.began_at) } else { floor };
        let is_current = |write: &Operation| {
            write.key == read.key && write.settled_at.is_none_or(|at| Some(at) >= floor)
        };
        let operations = &self.history.operations;
        match answer {
            Answer::Refused | Answer::Failed | Answer::Garbled => return,
            Answer::Value(write)
                if operations.get(write).is_some_and(|w| w.kind == Kind::Put && is_current(w)) =>
            {
                self.history.settle(write, self.now);
            }
            Answer::Value(write) => {
                let write = operations.get(write).copied();
                self.fail(format!("a read gave a stale value: {read:?} gave {write:?}"));
            }
            Answer::Nothing if !self.is_careful || floor.is_none() => {}
            Answer::Nothing
                if operations.iter().rev().any(|w| w.kind == Kind::Delete && is_current(w)) => {}
            Answer::Nothing => {
                self.fail(format!("an acknowledged write was lost: {read:?} missed"))
            }
        }
        self.outcome.counts.reads += 1;
        if self.is_calm() && self.is_whole() {
            self.history.read_at_last.insert(read.key);
        }
    }
}
