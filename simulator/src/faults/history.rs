//! Clients' operations, and the check of each read.
//!
//! A write is *settled* once it has been acknowledged or read. A read is stale if it gives a write
//! that was settled before another began which was itself settled before the read began. A write
//! with no answer may take effect at any time.

use std::{collections::BTreeSet, time::Duration};

use rand::{RngExt, seq::IndexedRandom};
use tidecache_api::{
    command::{Action, Command, Condition, Put},
    record,
    slot::slot_of,
};

use super::{
    World,
    network::{Host, Message},
};
use crate::pod_at;

const KEYS: usize = 32;
/// So that a migration takes several batches.
const VALUE_BYTES: usize = 4096;
/// How many rings behind a client may be.
const OLD_RINGS: usize = 8;

#[derive(Debug, Clone, Copy)]
pub enum Answer {
    /// The number of the operation that wrote it.
    Value(usize),
    /// A miss, or an acknowledgement.
    Nothing,
    Refused,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    /// With its key's floor when it began.
    Read(Option<Duration>),
    Put,
    Delete,
    Refused,
}

#[derive(Debug, Clone, Copy)]
struct Operation {
    key: usize,
    kind: Kind,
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

    fn settle(&mut self, write: usize, now: Duration) {
        let write = &mut self.operations[write];
        write.settled_at.get_or_insert(now);
        self.floors[write.key] = self.floors[write.key].max(Some(write.began_at));
    }
}

impl World {
    pub(super) fn send_request(&mut self) {
        let delay = self.up_to(20);
        self.after(delay, Host::Outside, Message::Request);
        let (number, key) = (self.history.operations.len(), self.random.random_range(0..KEYS));
        let (name, value) =
            (format!("key-{key}"), (number as u64).to_le_bytes().repeat(VALUE_BYTES / 8));
        let rings = &self.kubernetes.rings;
        let behind = if self.random.random_ratio(1, 3) { OLD_RINGS } else { 1 };
        let ring = rings[rings.len().saturating_sub(behind)..].choose(&mut self.random);
        let Some(owner) = ring.and_then(|ring| ring.owner(slot_of(name.as_bytes()))) else {
            return;
        };
        let owner = Host::Pod(pod_at(owner.control()));
        let (kind, action) = match self.random.random_range(0..20) {
            0 => (Kind::Delete, Action::Delete(Condition::Always)),
            1..8 => (Kind::Put, Action::Put(Put { value: &value, ..Put::default() })),
            _ => (Kind::Read(self.history.floors[key]), Action::Get),
        };
        self.history.operations.push(Operation { key, kind, began_at: self.now, settled_at: None });
        let mut command = Vec::new();
        record::push(&mut command, &Command { key: name.as_bytes(), action });
        self.send(Host::Outside, owner, Message::Command(number, command));
    }

    pub(super) fn check_answer(&mut self, number: usize, answer: Answer) {
        let read = self.history.operations[number];
        let Kind::Read(floor) = read.kind else {
            if matches!(answer, Answer::Refused) {
                self.history.operations[number].kind = Kind::Refused;
            } else {
                self.outcome.counts.writes += 1;
                self.history.settle(number, self.now);
            }
            return;
        };
        let is_current = |write: &Operation| {
            write.key == read.key && write.settled_at.is_none_or(|at| Some(at) >= floor)
        };
        let operations = &self.history.operations;
        match answer {
            Answer::Refused => return,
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
