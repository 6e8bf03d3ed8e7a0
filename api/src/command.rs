//! The operations on entries. Every client protocol is translated to these.
//!
//! They are encoded by position, so add variants only at the end of an enum, and raise
//! [`crate::hop::TAGGED_VERSION`] for any other change. The same goes for [`crate::reply`].

use serde::{Deserialize, Serialize};

use crate::{
    slot::{SLOT_COUNT, Slot, slot_of},
    transaction::Step,
};

/// One operation.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Command<'a> {
    /// The key is empty for the actions that name a slot themselves.
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    #[serde(borrow)]
    pub action: Action<'a>,
}

/// What to do with the key. Any action can also reply `Failed`, or be refused.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Action<'a> {
    /// Replies `Hit` or `Miss`.
    Get,
    /// A `Get` that may read through. If the request allows it, a miss leaves a placeholder and
    /// replies `Reserved`, and a placeholder that is already there replies `Pending`.
    Fetch,
    /// Replies `Stored` or `Unmet`.
    Put(#[serde(borrow)] Put<'a>),
    /// Replies `Done`, `Miss` or `Unmet`.
    Delete(Condition),
    /// A `Put` that replies as a `Get` just before it would have.
    Swap(#[serde(borrow)] Put<'a>),
    /// A delete that replies as a `Get` just before it would have.
    Take,
    /// Replies `Found` or `Miss`.
    Read(Read),
    /// Changes the expiry, and not the version. Replies `Done`, `Miss` or `Unmet`.
    Expire(Expiry, ExpireIf),
    /// Joins bytes to the value. Replies `Found` without the value, or `Unmet`.
    Concat(#[serde(borrow)] Concat<'a>),
    /// Adds to a signed decimal integer, or to 0 if there is no entry. Replies `Number`.
    Add(i64),
    /// The same for a decimal fraction. Replies `Hit`.
    AddDecimal(&'a str),
    /// Steps an unsigned counter, as memcached does. Replies `Found`, `Miss` or `Unmet`.
    Count(Count),
    /// A `Put` that, given an older version than the entry's, stores the value marked as stale.
    PutOrStale(#[serde(borrow)] Put<'a>),
    /// Marks the entry as stale under a new version. Replies `Done`, `Miss` or `Unmet`.
    Invalidate(Condition, Expiry),
    /// Runs packed commands on keys of one slot, with nothing between them. Replies `Many`.
    Atomic {
        slot: Slot,
        is_read: bool,
        #[serde(with = "serde_bytes")]
        commands: &'a [u8],
    },
    /// One bounded step through the slots. Replies `Walked`.
    Walk(Walk),
    /// A Redis command on this one key, which the cohort reads and answers. Replies `Resp`.
    Request(#[serde(borrow)] Request<'a>),
    /// A script, or a Redis command that carries data from one key to another. It stands only in a
    /// transaction, and is run as other commands by whoever runs that. Replies `Resp`.
    Compound {
        #[serde(borrow)]
        request: Request<'a>,
        /// The script that an `EVALSHA` names, if the sender knows it.
        #[serde(with = "serde_bytes")]
        source: &'a [u8],
    },
    /// Replies `Done` if the key is as `WATCH` saw it. If not, it aborts the transaction that it
    /// stands in, and replies `Aborted`.
    Watched(Seen),
    /// An `Atomic` over any slots, which a coordinator runs as `Step`s. Replies `Many`.
    Spread {
        #[serde(with = "serde_bytes")]
        commands: &'a [u8],
    },
    /// A cohort's part in a `Spread`. See [`crate::transaction`].
    Step(#[serde(borrow)] Step<'a>),
    /// Sends a message to a channel, which is the key. Replies `Number`: how many will get it.
    Publish {
        #[serde(with = "serde_bytes")]
        message: &'a [u8],
        is_sharded: bool,
        /// Any cohort can send a message, so in a transaction this is the transaction's slot.
        slot: Slot,
    },
}

/// A Redis command, as [`crate::words`] packs it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request<'a> {
    /// The command's number in the table of `tidecache-protocols`.
    pub verb: u16,
    pub is_read: bool,
    pub resp3: bool,
    /// The words after its name, and for `Action::Request` after its key.
    #[serde(with = "serde_bytes")]
    pub words: &'a [u8],
}

/// A key's state, as far as `WATCH` goes. Both are 0 if it has no entry.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seen {
    pub version: u64,
    pub expires_at_ms: u64,
}

/// A write.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Put<'a> {
    #[serde(with = "serde_bytes")]
    pub value: &'a [u8],
    pub expiry: Expiry,
    pub condition: Condition,
    pub flags: u32,
}

/// When an entry expires. A time that has come removes it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    #[default]
    Never,
    AfterMs(u64),
    /// Unix time.
    AtMs(u64),
    /// When the present entry does.
    Keep,
}

impl Expiry {
    /// A time to live, where 0 means for ever.
    pub fn from_ttl_ms(ttl_ms: u64) -> Self {
        if ttl_ms == 0 { Self::Never } else { Self::AfterMs(ttl_ms) }
    }
}

/// What must hold for a write to happen. A placeholder counts as absent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    #[default]
    Always,
    Absent,
    Version(u64),
    /// The placeholder with this version is still there: nothing has written or deleted the key.
    Placeholder(u64),
    Present,
}

/// A read that tells more than a `Get`, and may change the expiry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Read {
    pub with_value: bool,
    /// Whether it counts as a use, for eviction and the hit ratio.
    pub is_use: bool,
    pub expiry: Expiry,
    /// Compete for the right to refill a stale entry.
    pub claim: Option<Claim>,
}

impl Read {
    /// Looks at an entry, and changes nothing.
    pub const PEEK: Self =
        Self { with_value: false, is_use: false, expiry: Expiry::Keep, claim: None };
}

/// When, besides staleness, one reader is told to refill an entry.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    /// A miss wins the claim, and leaves an empty entry with this expiry.
    pub if_missing: Option<Expiry>,
    /// A read wins the claim if the entry expires before this.
    pub if_expiring: Option<Expiry>,
}

/// What must hold for an expiry to change. No expiry counts as later than any.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExpireIf {
    pub has_none: bool,
    pub has_one: bool,
    pub is_later: bool,
    pub is_earlier: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Concat<'a> {
    #[serde(with = "serde_bytes")]
    pub bytes: &'a [u8],
    pub in_front: bool,
    pub condition: Condition,
}

/// Up wraps at 2^64, and down stops at 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    pub step: u64,
    pub down: bool,
    pub condition: Condition,
    pub expiry: Expiry,
    /// The value and expiry to start with if there is no entry.
    pub initial: Option<(u64, Expiry)>,
}

/// A walk goes in ring order and is addressed by slot, so it follows ranges that move under it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Walk {
    pub task: Task,
    pub from: Cursor,
    /// Pass over other cohorts' slots, instead of stopping for their owners to take over.
    pub own_only: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    Count,
    Flush,
    /// List about this many keys.
    List(u32),
}

/// A place on the ring: a slot, then 32 bits of hash.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor(pub u64);

impl Cursor {
    pub fn new(slot: Slot, hash: u32) -> Self {
        Self(u64::from(slot) << 32 | u64::from(hash))
    }

    pub fn slot(self) -> Slot {
        ((self.0 >> 32) % SLOT_COUNT as u64) as Slot
    }

    pub fn hash(self) -> u32 {
        self.0 as u32
    }
}

impl Command<'_> {
    /// The slot whose owner runs it.
    #[inline]
    pub fn slot(&self) -> Slot {
        match self.action {
            Action::Atomic { slot, .. }
            | Action::Publish { slot, .. }
            | Action::Step(Step { slot, .. }) => slot % SLOT_COUNT as Slot,
            Action::Walk(walk) => walk.from.slot(),
            _ => slot_of(self.key),
        }
    }
}

impl Action<'_> {
    /// Whether it returns the entry's value, or builds on it.
    pub fn uses_value(&self) -> bool {
        match self {
            Self::Get | Self::Fetch | Self::Swap(_) | Self::Take => true,
            Self::Concat(_) | Self::Add(_) | Self::AddDecimal(_) | Self::Count(_) => true,
            Self::Invalidate(..) | Self::Request(_) => true,
            Self::Read(read) => read.with_value || read.is_use,
            _ => false,
        }
    }

    /// Whether a cohort of release 0.1.0 would take it for a malformed command.
    pub fn is_after_first_release(&self) -> bool {
        match *self {
            Self::Atomic { commands, .. } => crate::record::all(commands)
                .any(|command: Command| command.action.is_after_first_release()),
            Self::Request(_) | Self::Compound { .. } | Self::Watched(_) => true,
            Self::Spread { .. } | Self::Step(_) | Self::Publish { .. } => true,
            _ => false,
        }
    }

    /// Whether it counts as a hit or a miss.
    pub fn is_lookup(&self) -> bool {
        matches!(self, Self::Get | Self::Fetch | Self::Read(Read { is_use: true, .. }))
    }

    /// Whether it ends a read-through, which no client asked for by itself.
    #[inline]
    pub fn ends_fill(&self) -> bool {
        matches!(
            self,
            Self::Put(Put { condition: Condition::Placeholder(_), .. })
                | Self::Delete(Condition::Placeholder(_))
        )
    }

    /// Whether running it twice does no harm, so that it can be sent again after a lost reply.
    #[inline]
    pub fn is_read(&self) -> bool {
        match self {
            Self::Get | Self::Fetch => true,
            Self::Read(read) => read.expiry == Expiry::Keep && read.claim.is_none(),
            Self::Atomic { is_read, .. } => *is_read,
            Self::Walk(walk) => walk.task != Task::Flush,
            Self::Request(request) | Self::Compound { request, .. } => request.is_read,
            Self::Watched(_) => true,
            _ => false,
        }
    }
}
