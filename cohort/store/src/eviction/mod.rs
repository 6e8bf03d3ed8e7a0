//! Which entry leaves when the store is full. Every operation is O(1), amortised for S3-FIFO.

mod ghost;
mod lru;
mod queue;
mod s3fifo;

use self::{lru::Lru, queue::Queues, s3fifo::S3Fifo};
use crate::{
    arena::{Arena, Handle},
    entries::Entries,
    entry::{self, FREQUENCY, QUEUE},
};

/// The eviction policies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EvictionKind {
    Lru,
    S3Fifo,
}

/// What the policy has learnt about an entry. It goes along when the entry moves to another cell
/// or cohort.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Heat(pub u8);

impl Heat {
    pub(crate) fn of(cell: &[u8]) -> Self {
        Self((entry::get(cell, QUEUE) << 2 | entry::get(cell, FREQUENCY)) as u8)
    }

    fn queue(self) -> u8 {
        self.0 >> 2
    }

    fn frequency(self) -> u64 {
        u64::from(self.0 & 3)
    }
}

/// A policy decides which queue an entry is in, and where.
trait Policy {
    /// Puts a new entry in a queue.
    fn admit(&mut self, queues: &mut Queues, entries: &mut Entries, newcomer: Newcomer);

    /// Notes a use of the entry.
    fn touch(&mut self, queues: &mut Queues, entries: &mut Entries, handle: Handle);

    /// Chooses the entry to evict and leaves it in its queue. `hash` gives a key's hash.
    fn choose(
        &mut self,
        queues: &mut Queues,
        entries: &mut Entries,
        hash: impl Fn(&[u8]) -> u64,
    ) -> Option<Handle>;

    /// The memory that it uses outside the entries.
    fn charge(&self) -> usize;
}

/// An entry that is in no queue yet.
#[derive(Clone, Copy)]
pub(crate) struct Newcomer {
    pub handle: Handle,
    pub hash: u64,
    pub heat: Option<Heat>,
}

enum AnyPolicy {
    Lru(Lru),
    S3Fifo(S3Fifo),
}

macro_rules! dispatch {
    ($any:expr, $policy:ident => $call:expr) => {
        match $any {
            AnyPolicy::Lru($policy) => $call,
            AnyPolicy::S3Fifo($policy) => $call,
        }
    };
}

/// The eviction order of one shard.
pub(crate) struct Eviction {
    queues: Queues,
    policy: AnyPolicy,
}

impl Eviction {
    pub fn new(kind: EvictionKind) -> Self {
        let policy = match kind {
            EvictionKind::Lru => AnyPolicy::Lru(Lru),
            EvictionKind::S3Fifo => AnyPolicy::S3Fifo(S3Fifo::default()),
        };
        Self { queues: Queues::default(), policy }
    }

    pub fn admit(&mut self, entries: &mut Entries, newcomer: Newcomer) {
        dispatch!(&mut self.policy, policy => policy.admit(&mut self.queues, entries, newcomer));
    }

    #[inline]
    pub fn touch(&mut self, entries: &mut Entries, handle: Handle) {
        dispatch!(&mut self.policy, policy => policy.touch(&mut self.queues, entries, handle));
    }

    pub fn choose(&mut self, entries: &mut Entries, hash: impl Fn(&[u8]) -> u64) -> Option<Handle> {
        dispatch!(&mut self.policy, policy => policy.choose(&mut self.queues, entries, hash))
    }

    pub fn remove(&mut self, entries: &mut Entries, handle: Handle) {
        self.queues.remove(entries, handle);
    }

    /// Repoints the neighbours of an entry that has been copied to `handle`.
    pub fn follow(&mut self, arena: &mut Arena, handle: Handle) {
        self.queues.follow(arena, handle);
    }

    #[inline]
    pub fn charge(&self) -> usize {
        dispatch!(&self.policy, policy => policy.charge())
    }
}
