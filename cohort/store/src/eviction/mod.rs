//! A holder's eviction order: a policy, over queues that run through the entries.

mod queue;

pub use tidecache_eviction::Newcomer;
use tidecache_eviction::{EvictionKind, Policy};

use self::queue::{Linked, Queues};
use crate::{Time, entries::Entries, handle::Handle, ledger::Seat};

/// The eviction order of one holder in one shard.
pub(crate) struct Eviction {
    pub queues: Queues,
    policy: Policy,
    kind: EvictionKind,
    /// An earlier policy may have left entries in queues that this one does not use.
    has_strays: bool,
}

impl Eviction {
    pub fn new(seat: Seat, kind: EvictionKind) -> Self {
        Self { queues: Queues::new(seat), policy: Policy::new(kind), kind, has_strays: false }
    }

    /// Goes on under this policy, with the entries that it has.
    pub fn adopt(&mut self, kind: EvictionKind) {
        if kind != self.kind {
            self.policy = Policy::new(kind);
            self.kind = kind;
            self.has_strays = true;
        }
    }

    /// Links an entry, which is left to be counted.
    pub fn admit(&mut self, entries: &mut Entries, handle: Handle, newcomer: Newcomer) {
        let heat = self.policy.admit(newcomer);
        self.queues.link(&mut entries.arena, handle, heat);
    }

    /// Gives an entry that it has the place that it would have as this newcomer.
    pub fn readmit(&mut self, entries: &mut Entries, handle: Handle, newcomer: Newcomer) {
        let heat = self.policy.admit(newcomer);
        if heat != self.queues.heat(&entries.arena, handle) {
            self.queues.requeue(entries, handle, heat);
        }
    }

    #[inline]
    pub fn touch(&mut self, entries: &mut Entries, handle: Handle) {
        self.policy.touch(&mut Linked { queues: &mut self.queues, entries }, handle);
    }

    /// `hash` gives the hash of the key in a cell.
    pub fn choose(
        &mut self,
        entries: &mut Entries,
        now: Time,
        hash: impl Fn(&[u8]) -> u64,
    ) -> Option<Handle> {
        if self.has_strays {
            let used = self.policy.queues();
            let mut unused = (0..4).rev().filter(|id| !used.contains(id));
            match unused.find_map(|id| self.queues[id].oldest()) {
                Some(stray) => return Some(stray),
                None => self.has_strays = false,
            }
        }
        let linked = &mut Linked { queues: &mut self.queues, entries };
        self.policy
            .choose(linked, now.ms(), |linked, handle| hash(linked.entries.arena.cell(handle)))
    }

    pub fn maintain(&mut self, entries: &mut Entries, now: Time, moves: usize) -> bool {
        self.policy.maintain(&mut Linked { queues: &mut self.queues, entries }, now.ms(), moves)
    }

    #[inline]
    pub fn charge(&self) -> usize {
        self.policy.charge()
    }
}
