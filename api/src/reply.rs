//! The answers to [`crate::command`]s.

use serde::{Deserialize, Serialize};

use crate::{command::Cursor, slot::Slot, tenant::TENANT_REMOVED};

/// A value and what is kept with it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item<'a> {
    #[serde(with = "serde_bytes")]
    pub value: &'a [u8],
    #[serde(with = "postcard::fixint::le")]
    pub version: u64,
    /// Unix time; 0 if it does not expire.
    pub expires_at_ms: u64,
    /// Opaque to the cache.
    pub flags: u32,
    pub marks: u8,
}

impl Item<'_> {
    /// Mark: there is no value yet; a read-through fill is on its way.
    pub const PLACEHOLDER: u8 = 1;
    /// Mark: the value has been invalidated, and is served until it is replaced.
    pub const STALE: u8 = 2;
    /// Mark: a reader has been told to refill it.
    pub const CLAIMED: u8 = 4;
    /// Mark: the entry is in another database than 0, and `flags` has its number.
    pub const IN_DATABASE: u8 = 8;
    /// Mark: the entry is a hash, a set, a sorted set or a list.
    pub const COLLECTION: u8 = 16;
    /// Mark: the collection is not packed into `value`. Between cohorts, `value` is a patch to it.
    pub const LARGE: u8 = 32;
    /// Mark: it has been read since it was written.
    pub const USED: u8 = 128;

    #[inline]
    pub fn has(&self, mark: u8) -> bool {
        self.marks & mark != 0
    }

    #[inline]
    pub fn is_placeholder(&self) -> bool {
        self.has(Self::PLACEHOLDER)
    }
}

/// The answer to a command.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Reply<'a> {
    /// The command was not run: the cohort does not own the slot.
    Moved(Slot),
    /// The command was not run: the slot is changing hands. Try again in a moment.
    Held,
    /// The command was not run: only other tenants hold the entry. Send it again after so many
    /// microseconds.
    Delayed(u64),
    /// A miss that the caller is to fill, on the condition of this placeholder.
    Reserved {
        placeholder: u64,
    },
    /// A miss that another caller is filling.
    Pending {
        placeholder: u64,
    },
    Failed(Fault, &'a str),
    Hit(#[serde(borrow)] Item<'a>),
    Miss,
    Stored {
        #[serde(with = "postcard::fixint::le")]
        version: u64,
        expires_at_ms: u64,
    },
    Done,
    /// The condition does not hold. `version` is the entry's, or 0 if there is none.
    Unmet {
        version: u64,
    },
    Found(#[serde(borrow)] Found<'a>),
    Number(i64),
    /// A packed reply for each command of an `Atomic`.
    Many(#[serde(with = "serde_bytes")] &'a [u8]),
    Walked {
        /// Where to go on from; `None` at the end of the ring.
        next: Option<Cursor>,
        count: u64,
        /// For a list, a record for each key, whose body is the key itself.
        #[serde(with = "serde_bytes")]
        keys: &'a [u8],
    },
    /// A reply in RESP, for a `Request` or a `Compound`.
    Resp(#[serde(with = "serde_bytes")] &'a [u8]),
    /// The command takes a string, and the key has a collection.
    WrongType,
    /// A watched key has changed, so the transaction has changed nothing.
    Aborted,
    /// The command was not run: a transaction has the slot, or has just had it. See
    /// [`crate::transaction`]. The number is that transaction's priority.
    Busy(u64),
}

/// An entry in detail.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found<'a> {
    /// The item has the marks it had before the command, and the expiry it has after. The value is
    /// empty unless it was asked for.
    #[serde(borrow)]
    pub item: Item<'a>,
    /// For a collection, this is its kind.
    pub length: u64,
    pub previous_expiry_ms: u64,
    /// The cohort's clock.
    pub now_ms: u64,
    /// This reader is the one to refill it.
    pub won: bool,
}

/// Why a command failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fault {
    /// The command can never succeed.
    Invalid,
    /// The cohort has no room for it.
    NoRoom,
    /// A cohort or the read-through service did not answer. A write may have happened.
    Unavailable,
    /// The read-through service was too slow.
    Timeout,
    /// The tenant is over its request rate.
    Limited,
    /// The tenant has been removed.
    Denied,
}

impl Reply<'_> {
    /// The reply for a command of a tenant that has left the spec.
    pub const NO_TENANT: Self = Self::Failed(Fault::Denied, TENANT_REMOVED);

    /// Whether the encoded reply says that its command was not run, without decoding it.
    #[inline]
    pub fn is_refusal(encoded: &[u8]) -> bool {
        matches!(encoded.first(), Some(0..=2))
    }

    /// Whether the encoded reply is `Busy`, without decoding it.
    #[inline]
    pub fn is_busy(encoded: &[u8]) -> bool {
        encoded.first() == Some(&18)
    }

    /// Whether the encoded reply waits on a read-through fill, without decoding it.
    #[inline]
    pub fn needs_fill(encoded: &[u8]) -> bool {
        matches!(encoded.first(), Some(3 | 4))
    }
}

/// Takes replies as they are produced.
pub trait Sink {
    fn push(&mut self, reply: &Reply);

    /// Whether to stop running commands for now.
    fn is_full(&self) -> bool;
}

/// Packs replies as records, until the buffer has a given length.
pub struct Packer<'a> {
    pub out: &'a mut Vec<u8>,
    pub full_at: usize,
}

impl<'a> Packer<'a> {
    /// Takes one frame's worth of replies.
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Self { full_at: out.len() + crate::hop::BATCH_BYTES, out }
    }
}

impl Sink for Packer<'_> {
    #[inline]
    fn push(&mut self, reply: &Reply) {
        crate::record::push(self.out, reply);
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.out.len() >= self.full_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_byte_tells_refusals_and_fills_from_other_replies() {
        let kind = |reply: Reply| {
            let encoded = postcard::to_stdvec(&reply).unwrap();
            (Reply::is_refusal(&encoded), Reply::needs_fill(&encoded))
        };
        assert_eq!([Reply::Moved(9), Reply::Held, Reply::Delayed(1)].map(kind), [(true, false); 3]);
        let fills = [Reply::Reserved { placeholder: 1 }, Reply::Pending { placeholder: 1 }];
        assert_eq!(fills.map(kind), [(false, true); 2]);
        assert!(Reply::is_busy(&postcard::to_stdvec(&Reply::Busy(1)).unwrap()));
        assert_eq!([Reply::Failed(Fault::Invalid, ""), Reply::Miss].map(kind), [(false, false); 2]);
    }
}
