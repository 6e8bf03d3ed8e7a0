//! The operations on one key, and their replies. Every client protocol is translated to these.
//!
//! They are encoded by position, so add variants only at the end of an enum, and raise
//! [`crate::hop::VERSION`] for any other change.

use serde::{Deserialize, Serialize};

/// One operation.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Command<'a> {
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    #[serde(borrow)]
    pub action: Action<'a>,
}

/// What to do with the key.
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
}

/// A write.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Put<'a> {
    #[serde(with = "serde_bytes")]
    pub value: &'a [u8],
    pub expiry: Expiry,
    pub condition: Condition,
}

/// When an entry expires.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    #[default]
    Never,
    AfterMs(u64),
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
}

/// A value and what is kept with it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item<'a> {
    #[serde(with = "serde_bytes")]
    pub value: &'a [u8],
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

    pub fn is_placeholder(&self) -> bool {
        self.marks & Self::PLACEHOLDER != 0
    }
}

/// The answer to a [`Command`].
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Reply<'a> {
    /// Not run: the cohort does not own the slot.
    Moved,
    /// Not run: the slot is changing hands. Try again in a moment.
    Held,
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
        version: u64,
        expires_at_ms: u64,
    },
    Done,
    /// The condition does not hold. `version` is the entry's, or 0 if there is none.
    Unmet {
        version: u64,
    },
}

/// Why a command failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fault {
    /// It can never succeed.
    Invalid,
    /// The cohort has no room for it.
    NoRoom,
    /// A cohort or the read-through service did not answer. A write may have happened.
    Unavailable,
    /// The read-through service was too slow.
    Timeout,
}

impl Action<'_> {
    /// Whether running it twice does no harm, so that it can be sent again after a lost reply.
    pub fn is_read(&self) -> bool {
        matches!(self, Self::Get | Self::Fetch)
    }
}

impl Reply<'_> {
    /// Whether the encoded reply says that its command was not run, without decoding it.
    #[inline]
    pub fn is_refusal(encoded: &[u8]) -> bool {
        matches!(encoded.first(), Some(0 | 1))
    }

    /// Whether the encoded reply waits on a read-through fill, without decoding it.
    #[inline]
    pub fn needs_fill(encoded: &[u8]) -> bool {
        matches!(encoded.first(), Some(2 | 3))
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
        assert_eq!([Reply::Moved, Reply::Held].map(kind), [(true, false); 2]);
        let fills = [Reply::Reserved { placeholder: 1 }, Reply::Pending { placeholder: 1 }];
        assert_eq!(fills.map(kind), [(false, true); 2]);
        assert_eq!([Reply::Failed(Fault::Invalid, ""), Reply::Miss].map(kind), [(false, false); 2]);
    }
}
