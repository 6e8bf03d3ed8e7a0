//! The hop: a TCP stream from a coordinator to a cohort, carrying [`crate::record`]s as frames.
//!
//! The coordinator sends a [`Hello`], and the cohort answers with a [`Welcome`]. After that each
//! request frame holds a [`Header`] record and then command records, and is answered in order by
//! one frame of reply records. A cohort runs a prefix of the commands: it stops after a refusal,
//! or once the replies pass [`BATCH_BYTES`].

use serde::{Deserialize, Serialize};

use crate::tenant::{KeySpace, TenantId};

/// The version of the frames and of the commands in them.
pub const VERSION: u32 = 2;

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
    /// With `reserve_ms`, the tenant's key space as the coordinator knows it.
    pub fills: KeySpace,
    /// The coordinator is asking again for the same client, so it is no further request.
    pub is_repeat: bool,
    /// The client has been kept waiting as a `Delayed` reply said.
    pub has_waited: bool,
}
