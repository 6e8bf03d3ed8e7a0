//! One write or delete in a journal.

use serde::{Deserialize, Serialize};
use tidecache_disk::Entry;
use tidecache_origin::Headers;
use tokio::{sync::OwnedSemaphorePermit, time::Instant};

/// What the disk has of a write beside its data.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct About {
    pub key: String,
    pub is_deleted: bool,
    pub etag: String,
    pub headers: Headers,
    pub modified_ms: i64,
}

pub struct Dirty {
    pub entry: Entry<About>,
    /// The last write that had been acknowledged when this one began. It must reach the origin first.
    pub after: u64,
    pub due: Instant,
    /// The write's share of `maxDirty`, which it gives back when it is dropped.
    pub _room: Option<OwnedSemaphorePermit>,
}
