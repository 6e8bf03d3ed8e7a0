//! Messages, invalidations and scripts, on a stream between each coordinator and each cohort.
//!
//! A coordinator tells every cohort which topics its clients listen to. The cohort at which
//! something happens tells the coordinators that want it. For its own clients, a cohort listens
//! through one coordinator, as a client of that would.

use serde::{Deserialize, Serialize};

use crate::tenant::TenantId;

/// The longest message that can be published.
pub const MAX_PUBLISHED_BYTES: usize = 4 << 20;

/// What a topic's name is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum TopicKind {
    Channel,
    Pattern,
    ShardChannel,
    /// The changes to keys that begin with the name.
    Prefix,
}

/// Something to listen to.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Topic {
    /// A [`TenantId::number`], or for a prefix a [`crate::tenant::KeySpace::family`].
    pub realm: u64,
    pub kind: TopicKind,
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
}

/// One record of the stream. Either end can send any.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event<'a> {
    /// How many of the sender's clients listen to a topic.
    Listening(Topic, u32),
    /// The answer, a `Pong` with the same number, says that all before it has taken effect.
    Ping(u64),
    Pong(u64),
    Message {
        realm: u64,
        is_sharded: bool,
        #[serde(with = "serde_bytes")]
        channel: &'a [u8],
        #[serde(with = "serde_bytes")]
        message: &'a [u8],
    },
    Changed {
        realm: u64,
        #[serde(with = "serde_bytes")]
        key: &'a [u8],
        /// The client that wrote it, if that asked not to be told, or else 0.
        writer: u64,
    },
    /// Any key may have changed: in one key space, or in all.
    AllChanged(Option<u64>),
    /// A script of a tenant, loaded at this Unix microsecond.
    Script(TenantId, u64, #[serde(with = "serde_bytes")] &'a [u8]),
    /// The tenant's scripts that were loaded up to this microsecond have been flushed.
    ScriptsFlushed(TenantId, u64),
    /// These two go only from a server to its own client: a line for `MONITOR`, and that the client
    /// to which it has redirected its invalidations has gone.
    Monitored(&'a str),
    RedirectBroken(u64),
}
