//! Which entry leaves when a cache is full. Every operation is O(1), or that amortised.
//!
//! A policy only moves entries between up to four [`Queues`], which its caller keeps. The store
//! links them through its entries' own cells, and the hit curve through a sample of keys, so both
//! run the same code.
//!
//! This crate depends on no other crate of the project. Read `lru.rs` first.

mod ghost;
mod lru;
mod s3fifo;
mod segmented;

use serde::{Deserialize, Serialize};

use self::{lru::Lru, s3fifo::S3Fifo, segmented::SegmentedLru};

/// The eviction policies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EvictionKind {
    Lru,
    S3Fifo,
    SegmentedLru,
}

/// A queue's number, from 0 to 3.
pub type QueueId = u8;

/// What the policy has learnt about an entry: its queue and its recent uses, in two bits each. It
/// goes along when the entry moves to another cell or cohort.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heat(pub u8);

impl Heat {
    const MAX_USES: u8 = 3;

    #[inline]
    pub const fn new(queue: QueueId, uses: u8) -> Self {
        Self(queue << 2 | uses)
    }

    #[inline]
    pub fn queue(self) -> QueueId {
        self.0 >> 2 & 3
    }

    #[inline]
    pub fn uses(self) -> u8 {
        self.0 & Self::MAX_USES
    }
}

/// Four queues of entries, each from its oldest to its newest.
pub trait Queues {
    /// What names an entry for as long as one call of a policy lasts.
    type Entry: Copy;

    fn entries(&self, id: QueueId) -> usize;
    fn bytes(&self, id: QueueId) -> usize;
    fn oldest(&self, id: QueueId) -> Option<Self::Entry>;
    fn heat(&self, entry: Self::Entry) -> Heat;
    /// 0 if the entry never expires.
    fn expires_at_ms(&self, entry: Self::Entry) -> u64;
    /// Changes the entry's count of uses, and leaves it where it is.
    fn change_uses(&mut self, entry: Self::Entry, change: impl Fn(u8) -> u8) -> Heat;
    /// Makes the entry the newest of the queue that `heat` names.
    fn requeue(&mut self, entry: Self::Entry, heat: Heat);
}

/// An entry that is in none of the queues yet.
#[derive(Debug, Clone, Copy)]
pub struct Newcomer {
    pub hash: u64,
    /// What another cohort's policy had learnt of it.
    pub heat: Option<Heat>,
    pub expires_at_ms: u64,
    pub now_ms: u64,
}

/// What each kind of [`Policy`] supplies.
trait Rules {
    fn queues(&self) -> &'static [QueueId];

    fn admit(&mut self, newcomer: Newcomer) -> Heat;

    fn touch<Q: Queues>(&mut self, queues: &mut Q, entry: Q::Entry);

    fn choose<Q: Queues>(
        &mut self,
        queues: &mut Q,
        now_ms: u64,
        hash: impl Fn(&Q, Q::Entry) -> u64,
    ) -> Option<Q::Entry>;

    fn maintain(&mut self, _: &mut impl Queues, _now_ms: u64, _moves: usize) -> bool {
        false
    }

    fn charge(&self) -> usize {
        0
    }
}

/// Decides which queue an entry is in, and where.
pub struct Policy(AnyRules);

enum AnyRules {
    Lru(Lru),
    S3Fifo(S3Fifo),
    SegmentedLru(SegmentedLru),
}

macro_rules! dispatch {
    ($any:expr, $rules:ident => $call:expr) => {
        match $any {
            AnyRules::Lru($rules) => $call,
            AnyRules::S3Fifo($rules) => $call,
            AnyRules::SegmentedLru($rules) => $call,
        }
    };
}

impl Policy {
    pub fn new(kind: EvictionKind) -> Self {
        Self(match kind {
            EvictionKind::Lru => AnyRules::Lru(Lru::default()),
            EvictionKind::S3Fifo => AnyRules::S3Fifo(S3Fifo::default()),
            EvictionKind::SegmentedLru => AnyRules::SegmentedLru(SegmentedLru),
        })
    }

    /// The queues that it uses.
    pub fn queues(&self) -> &'static [QueueId] {
        dispatch!(&self.0, rules => rules.queues())
    }

    /// The queue and uses that a new entry starts with.
    #[inline]
    pub fn admit(&mut self, newcomer: Newcomer) -> Heat {
        dispatch!(&mut self.0, rules => rules.admit(newcomer))
    }

    /// Notes a use of the entry.
    #[inline]
    pub fn touch<Q: Queues>(&mut self, queues: &mut Q, entry: Q::Entry) {
        dispatch!(&mut self.0, rules => rules.touch(queues, entry));
    }

    /// Chooses the entry to evict and leaves it in its queue. `hash` gives the hash of an entry's key.
    pub fn choose<Q: Queues>(
        &mut self,
        queues: &mut Q,
        now_ms: u64,
        hash: impl Fn(&Q, Q::Entry) -> u64,
    ) -> Option<Q::Entry> {
        dispatch!(&mut self.0, rules => rules.choose(queues, now_ms, hash))
    }

    /// Makes up to so many moves that no request waits for, and says whether more may be due.
    pub fn maintain(&mut self, queues: &mut impl Queues, now_ms: u64, moves: usize) -> bool {
        dispatch!(&mut self.0, rules => rules.maintain(queues, now_ms, moves))
    }

    /// The memory that it uses outside the queues.
    #[inline]
    pub fn charge(&self) -> usize {
        dispatch!(&self.0, rules => rules.charge())
    }
}
