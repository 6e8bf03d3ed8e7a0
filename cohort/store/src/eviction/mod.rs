//! Which entry leaves when the store is full. Every operation is O(1), or that amortised.

mod ghost;
mod lru;
mod queue;
mod s3fifo;
mod segmented;

use serde::{Deserialize, Serialize};

use self::{
    lru::Lru,
    queue::{QueueId, Queues},
    s3fifo::S3Fifo,
    segmented::SegmentedLru,
};
use crate::{Time, arena::Handle, entries::Entries, ledger::Seat};

/// The eviction policies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EvictionKind {
    Lru,
    S3Fifo,
    SegmentedLru,
}

/// What the policy has learnt about an entry: its queue and its recent uses, in two bits each. It
/// goes along when the entry moves to another cell or cohort.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heat(pub(crate) u8);

impl Heat {
    const MAX_USES: u8 = 3;

    #[inline]
    const fn new(queue: QueueId, uses: u8) -> Self {
        Self(queue << 2 | uses)
    }

    #[inline]
    pub(crate) fn queue(self) -> QueueId {
        self.0 >> 2 & 3
    }

    #[inline]
    fn uses(self) -> u8 {
        self.0 & Self::MAX_USES
    }
}

/// A policy decides which queue an entry is in, and where.
trait Policy {
    /// The queues that it uses.
    fn queues(&self) -> &'static [QueueId];

    /// The queue and uses that a new entry starts with.
    fn admit(&mut self, newcomer: Newcomer) -> Heat;

    /// Notes a use of the entry.
    fn touch(&mut self, queues: &mut Queues, entries: &mut Entries, handle: Handle);

    /// Chooses the entry to evict and leaves it in its queue. `hash` gives a key's hash.
    fn choose(
        &mut self,
        queues: &mut Queues,
        entries: &mut Entries,
        now: Time,
        hash: impl Fn(&[u8]) -> u64,
    ) -> Option<Handle>;

    /// Makes up to so many moves that no request waits for, and says whether more may be due.
    fn maintain(&mut self, _: &mut Queues, _: &mut Entries, _: Time, _moves: usize) -> bool {
        false
    }

    /// The memory that it uses outside the entries.
    fn charge(&self) -> usize {
        0
    }
}

/// An entry that is in none of the holder's queues yet.
#[derive(Clone, Copy)]
pub(crate) struct Newcomer {
    pub hash: u64,
    pub heat: Option<Heat>,
    pub expires_at_ms: u64,
    pub now: Time,
}

enum AnyPolicy {
    Lru(Lru),
    S3Fifo(S3Fifo),
    SegmentedLru(SegmentedLru),
}

macro_rules! dispatch {
    ($any:expr, $policy:ident => $call:expr) => {
        match $any {
            AnyPolicy::Lru($policy) => $call,
            AnyPolicy::S3Fifo($policy) => $call,
            AnyPolicy::SegmentedLru($policy) => $call,
        }
    };
}

impl From<EvictionKind> for AnyPolicy {
    fn from(kind: EvictionKind) -> Self {
        match kind {
            EvictionKind::Lru => Self::Lru(Lru),
            EvictionKind::S3Fifo => Self::S3Fifo(S3Fifo::default()),
            EvictionKind::SegmentedLru => Self::SegmentedLru(SegmentedLru),
        }
    }
}

/// The eviction order of one holder in one shard.
pub(crate) struct Eviction {
    pub queues: Queues,
    policy: AnyPolicy,
    kind: EvictionKind,
    /// An earlier policy may have left entries in queues that this one does not use.
    has_strays: bool,
}

impl Eviction {
    pub fn new(seat: Seat, kind: EvictionKind) -> Self {
        Self { queues: Queues::new(seat), policy: kind.into(), kind, has_strays: false }
    }

    /// Goes on under this policy, with the entries that it has.
    pub fn adopt(&mut self, kind: EvictionKind) {
        if kind != self.kind {
            (self.policy, self.kind, self.has_strays) = (kind.into(), kind, true);
        }
    }

    /// Links an entry, which is left to be counted.
    pub fn admit(&mut self, entries: &mut Entries, handle: Handle, newcomer: Newcomer) {
        let heat = dispatch!(&mut self.policy, policy => policy.admit(newcomer));
        self.queues.link(&mut entries.arena, handle, heat);
    }

    #[inline]
    pub fn touch(&mut self, entries: &mut Entries, handle: Handle) {
        dispatch!(&mut self.policy, policy => policy.touch(&mut self.queues, entries, handle));
    }

    pub fn choose(
        &mut self,
        entries: &mut Entries,
        now: Time,
        hash: impl Fn(&[u8]) -> u64,
    ) -> Option<Handle> {
        if self.has_strays {
            let used = dispatch!(&self.policy, policy => policy.queues());
            let mut unused = (0..4).rev().filter(|id| !used.contains(id));
            match unused.find_map(|id| self.queues[id].oldest()) {
                Some(stray) => return Some(stray),
                None => self.has_strays = false,
            }
        }
        dispatch!(&mut self.policy, policy => policy.choose(&mut self.queues, entries, now, hash))
    }

    pub fn maintain(&mut self, entries: &mut Entries, now: Time, moves: usize) -> bool {
        dispatch!(&mut self.policy, policy => policy.maintain(&mut self.queues, entries, now, moves))
    }

    #[inline]
    pub fn charge(&self) -> usize {
        dispatch!(&self.policy, policy => policy.charge())
    }
}
