//! An owner's side of replication: the changes that its replicas have yet to confirm.
//!
//! A change is a key's state just after a write, taken under the slot's lock, so each replica's
//! queue is in the order in which things happened. No reply may leave until its [`Ticket`] is
//! confirmed.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::atomic::{
        AtomicBool, AtomicU32,
        Ordering::{Acquire, Release},
    },
    time::Duration,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidecache_api::{
    hop::BATCH_BYTES,
    limits::MAX_VALUE_BYTES,
    record,
    ring::Ring,
    slot::{SLOT_COUNT, Slot, SlotRange},
    tenant::{KeySpace, TenantId},
};

use super::Transfer;

/// Past either of these, commands that would wait for a replica are not run, and so hold up no
/// others.
const MAX_QUEUED_BYTES: usize = 16 << 20;
const MAX_LAG: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub(super) enum Change<'a> {
    Key(#[serde(borrow)] Transfer<'a>),
    /// A step of a flush, between two of a slot's cursors. The replica may have keys that the owner
    /// has evicted, so it cannot name them. If the whole slot was flushed at once, the version of
    /// the flush follows in the record, where a replica of release 0.1.0 passes over it.
    Clear {
        slot: Slot,
        space: KeySpace,
        from: u32,
        before: Option<u32>,
    },
    /// A tenant has come to hold an entry by reading it.
    Join {
        tenant: TenantId,
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
    },
    /// The same in another database than 0.
    JoinIn(u8, TenantId, #[serde(with = "serde_bytes")] &'a [u8]),
    /// A slot has been flushed up to a version, in every database of a key space.
    ClearDatabases(Slot, KeySpace, u64),
    /// A transaction that has yet to end has written the key. If the replica takes the slot over
    /// before it hears of the end, it removes the key.
    InDoubt(KeySpace, #[serde(with = "serde_bytes")] &'a [u8]),
    /// The transaction that had the slot in this key space has ended.
    Settled(Slot, KeySpace),
}

/// The changes that some replies depend on.
#[derive(Debug, Default)]
pub struct Ticket {
    /// Each replica, with the last of its changes.
    waits: Vec<(u64, u64)>,
    tenure: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Confirmed,
    Waiting,
    /// The cohort has been removed from the ring, and the changes may be nowhere else.
    Lost,
}

impl Ticket {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waits.is_empty()
    }

    fn add(&mut self, replica: u64, sequence: u64, tenure: u64) {
        if self.waits.is_empty() {
            self.tenure = tenure;
        }
        match self.waits.iter_mut().find(|(other, _)| *other == replica) {
            Some((_, last)) => *last = sequence,
            None => self.waits.push((replica, sequence)),
        }
    }
}

pub struct Outbox {
    /// Whether any owned slot has a replica. Read it under the slot's lock.
    is_on: AtomicBool,
    /// For each slot, its changes in the queues.
    unconfirmed: Box<[AtomicU32]>,
    /// This lock is taken after any other lock.
    log: Mutex<Log>,
}

#[derive(Default)]
struct Log {
    /// The owned ranges that have a replica, in order, each with that one's incarnation.
    replicas: Vec<(SlotRange, u64)>,
    queues: BTreeMap<u64, Queue>,
    last_sequence: u64,
    /// Counts the times that changes were lost.
    tenure: u64,
}

#[derive(Default)]
struct Queue {
    changes: VecDeque<Queued>,
    bytes: usize,
}

struct Queued {
    sequence: u64,
    slot: Slot,
    at: Duration,
    /// Otherwise it belongs to the same transaction as the one before.
    is_first: bool,
    record: Vec<u8>,
}

impl Log {
    fn replica_of(&self, slot: Slot) -> Option<u64> {
        let after = self.replicas.partition_point(|(range, _)| range.last < slot);
        self.replicas.get(after).filter(|(range, _)| range.first <= slot).map(|found| found.1)
    }
}

impl Outbox {
    pub fn new() -> Self {
        let unconfirmed = (0..SLOT_COUNT).map(|_| AtomicU32::new(0)).collect();
        Self { is_on: AtomicBool::new(false), unconfirmed, log: Mutex::default() }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Acquire)
    }

    pub fn is_confirmed(&self, slot: Slot) -> bool {
        self.unconfirmed[usize::from(slot)].load(Acquire) == 0
    }

    pub fn is_range_confirmed(&self, range: SlotRange) -> bool {
        !self.is_on() || range.slots().all(|slot| self.is_confirmed(slot))
    }

    /// Whether a command may run. One that could see an unconfirmed change waits for it too.
    pub fn admit(&self, slot: Slot, writes: bool, uptime: Duration, ticket: &mut Ticket) -> bool {
        if !writes && self.is_confirmed(slot) {
            return true;
        }
        let log = self.log.lock();
        let Some((replica, queue)) =
            log.replica_of(slot).and_then(|r| log.queues.get_key_value(&r))
        else {
            return true;
        };
        let Some((oldest, newest)) = queue.changes.front().zip(queue.changes.back()) else {
            return true;
        };
        let keeps_up = queue.bytes < MAX_QUEUED_BYTES && uptime < oldest.at + MAX_LAG;
        if keeps_up {
            ticket.add(*replica, newest.sequence, log.tenure);
        }
        keeps_up
    }

    /// Queues the changes that `give` adds, which reach the replica together. A flush has its version.
    pub(super) fn push(
        &self,
        slot: Slot,
        uptime: Duration,
        ticket: &mut Ticket,
        give: impl FnOnce(&mut dyn FnMut(&Change, Option<u64>)),
    ) {
        let log = &mut *self.log.lock();
        let Some(replica) = log.replica_of(slot) else { return };
        let queue = log.queues.entry(replica).or_default();
        let first = log.last_sequence + 1;
        give(&mut |change, flush_version| {
            log.last_sequence += 1;
            let sequence = log.last_sequence;
            let mut record = Vec::new();
            match flush_version {
                None => record::push(&mut record, &(sequence, change)),
                Some(version) => record::push(&mut record, &(sequence, change, version)),
            }
            ticket.add(replica, sequence, log.tenure);
            self.unconfirmed[usize::from(slot)].fetch_add(1, Release);
            queue.bytes += record.len();
            let is_first = sequence == first;
            queue.changes.push_back(Queued { sequence, slot, at: uptime, is_first, record });
        });
    }

    /// A replica's oldest changes after a sequence number as records, and the last one's number.
    pub fn batch_after(&self, replica: u64, sequence: u64) -> Option<(Vec<u8>, u64)> {
        let log = self.log.lock();
        let changes = &log.queues.get(&replica)?.changes;
        let mut bytes = 0;
        let fits = |change: &&Queued| {
            let must_end = change.is_first || bytes + change.record.len() > MAX_VALUE_BYTES;
            let is_full = bytes >= BATCH_BYTES && must_end;
            bytes += change.record.len();
            !is_full
        };
        let unsent = changes.range(changes.partition_point(|sent| sent.sequence <= sequence)..);
        let count = unsent.clone().take_while(fits).count();
        let mut batch = unsent.take(count);
        let mut records = Vec::with_capacity(batch.clone().map(|change| change.record.len()).sum());
        batch.clone().for_each(|change| records.extend_from_slice(&change.record));
        Some((records, batch.next_back()?.sequence))
    }

    pub fn confirm(&self, replica: u64, sequence: u64) {
        let mut log = self.log.lock();
        let Some(queue) = log.queues.get_mut(&replica) else { return };
        while let Some(change) = queue.changes.pop_front_if(|change| change.sequence <= sequence) {
            queue.bytes -= change.record.len();
            self.unconfirmed[usize::from(change.slot)].fetch_sub(1, Release);
        }
    }

    pub fn verdict(&self, ticket: &Ticket) -> Verdict {
        let log = self.log.lock();
        let is_queued = |&(replica, sequence): &(u64, u64)| {
            let oldest = log.queues.get(&replica).and_then(|queue| queue.changes.front());
            oldest.is_some_and(|oldest| oldest.sequence <= sequence)
        };
        match ticket.waits.iter().any(is_queued) {
            _ if !ticket.is_empty() && ticket.tenure != log.tenure => Verdict::Lost,
            true => Verdict::Waiting,
            false => Verdict::Confirmed,
        }
    }

    /// Follows a new ring. Call it after closing the slots that it has lost, and before opening
    /// those that it has gained.
    ///
    /// A change for a replica that has been dropped counts as confirmed: the owner's copy is now
    /// the only one, and any later replica starts from that.
    pub fn follow(&self, ring: &Ring, incarnation: u64) {
        let mut replicas = Vec::new();
        let mut log = self.log.lock();
        for (range, owner, replica) in ring.holdings() {
            if let Some(replica) = replica.filter(|_| owner.incarnation == incarnation) {
                replicas.push((range, replica.incarnation));
            }
        }
        log.replicas = replicas;
        let owns = |slot| ring.owner(slot).is_some_and(|owner| owner.incarnation == incarnation);
        for (replica, mut queue) in std::mem::take(&mut log.queues) {
            log.tenure += u64::from(queue.changes.iter().any(|change| !owns(change.slot)));
            queue.changes.retain(|change| {
                let stays = log.replica_of(change.slot) == Some(replica);
                if !stays {
                    queue.bytes -= change.record.len();
                    self.unconfirmed[usize::from(change.slot)].fetch_sub(1, Release);
                }
                stays
            });
            log.queues.extend((!queue.changes.is_empty()).then_some((replica, queue)));
        }
        self.is_on.store(!log.replicas.is_empty(), Release);
    }
}
