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

use crate::tenant::{KeySpace, TenantId};

/// The version of the frames and commands that release 0.1.0 speaks. Both ends still accept it.
pub const VERSION: u32 = 2;
/// The version that is offered first. It has the same commands.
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
