//! The hop: a TCP stream from a coordinator to a cohort, carrying [`crate::record`]s as frames.
//!
//! The coordinator sends a [`Hello`], and the cohort answers with a [`Welcome`]. After that each
//! request holds a [`Header`] record and then command records, and is answered by reply records. A
//! cohort runs a prefix of the commands: it stops after a refusal, or once the replies pass
//! [`BATCH_BYTES`].
//!
//! In [`VERSION`], requests are answered in order. In [`TAGGED_VERSION`], a [`Purpose`] follows the
//! `Hello` in the same record, and each frame of a coordinator starts with a tag that its reply
//! repeats, so replies come in any order. Cohorts also use that version to reach one another.

use serde::{Deserialize, Serialize};

use crate::{
    record::{self, Malformed},
    tenant::{KeySpace, TenantId},
};

/// The version of the frames and commands that release 0.1.0 speaks. Both ends still accept it.
pub const VERSION: u32 = 2;
/// The version that is offered first. It adds the commands from `Action::Request` on, and [`Scope`].
pub const TAGGED_VERSION: u32 = 3;

/// What a connection of [`TAGGED_VERSION`] carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// Clients' commands, from a coordinator.
    Commands,
    /// The batches of one move, from its source.
    Move,
    /// An owner's changes, for its replica.
    Replication,
    /// [`crate::events`], between a coordinator and a cohort.
    Events,
}

/// A frame takes no further record once it is this long.
pub const BATCH_BYTES: usize = 256 << 10;

/// Names the process that the coordinator means to reach.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello<'a> {
    pub version: u32,
    pub cluster_id: &'a str,
    pub incarnation: u64,
}

/// The cohort's consent, or its reason to refuse.
pub type Welcome<'a> = Result<(), &'a str>;

/// What applies to every command of a request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// How long a placeholder left by `Fetch` lasts; 0 makes `Fetch` a plain `Get`.
    pub reserve_ms: u32,
    pub tenant: TenantId,
    /// The tenant's key space as the coordinator knows it. It counts only with `reserve_ms`.
    pub fills: KeySpace,
    /// The coordinator is asking again for the same client, so it is no further request.
    pub is_repeat: bool,
    /// The client has been kept waiting as a `Delayed` reply said.
    pub has_waited: bool,
}

/// What follows a [`Header`] in its record, unless it is the default.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scope {
    pub database: u8,
    /// A flush is of every database.
    pub flushes_all: bool,
    /// A list is of the keys of one type: 0 for strings, or a collection's kind.
    pub lists_kind: Option<u8>,
    /// The reads are to be of one instant, so a slot that a transaction over several slots has, or
    /// has just had, answers `Busy`.
    pub is_snapshot: bool,
    /// The client, if it is not to be told of its own writes, or else 0.
    pub writer: u64,
}

impl Scope {
    /// Appends the record that begins a request.
    #[inline]
    pub fn push_with(self, header: Header, out: &mut Vec<u8>) {
        match self == Self::default() {
            true => record::push(out, &header),
            false => record::push(out, &(header, self)),
        }
    }

    /// Takes that record off a request.
    #[inline]
    pub fn take_with_header(request: &mut &[u8]) -> Result<(Header, Self), Malformed> {
        match postcard::take_from_bytes(record::take(request)?).map_err(|_| Malformed)? {
            (header, []) => Ok((header, Self::default())),
            (header, rest) => Ok((header, record::decode(rest)?)),
        }
    }
}
