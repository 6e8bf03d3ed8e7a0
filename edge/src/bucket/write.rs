//! A write of an object or a part, from its first byte to its acknowledgement.

use std::time::SystemTime;

use bytes::Bytes;
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use tidecache_bucket::{Checksum, Id};
use tidecache_origin::Headers;
use tidecache_s3::{Algorithm, Digests, Hasher};

use crate::{error::Result, transfer::Download};

/// What must be true of a key for a change to go ahead. Cohorts send this to one another as JSON.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Condition {
    Always,
    /// The key has no object.
    Absent,
    /// The key's object has one of these ETags.
    Matches(String),
    /// The key has this version, and a repair pass is only giving its chunks other places.
    Revises(Id),
}

/// What a write says before its data.
pub struct NewObject {
    /// The size that the client has declared. The caller checks that the data has it.
    pub size: Option<u64>,
    pub headers: Headers,
    pub condition: Condition,
    /// Whether the bytes enter the cache on their way.
    pub caches: bool,
}

/// If a writer is dropped before it is finished, the key stays as it was.
#[tonic::async_trait]
pub trait Writer: Send {
    async fn push(&mut self, data: Bytes) -> Result<()>;

    /// `digests` are those of all the data that was pushed.
    async fn finish(self: Box<Self>, digests: &Digests) -> Result<Written>;

    /// Takes all of a download as the data, and finishes.
    async fn copy(
        mut self: Box<Self>,
        mut source: Download,
        algorithm: Option<Algorithm>,
    ) -> Result<Written> {
        let mut hasher = Hasher::new(algorithm);
        while let Some(data) = source.try_next().await? {
            hasher.update(&data);
            self.push(data).await?;
        }
        self.finish(&hasher.finish()).await
    }
}

pub struct Written {
    pub etag: String,
    pub modified: SystemTime,
    pub checksum: Option<Checksum>,
}

impl Written {
    pub fn just_now(etag: String, digests: &Digests) -> Self {
        Self { etag, modified: tidecache_machine::now(), checksum: checksum_of(digests) }
    }
}

pub fn checksum_of(digests: &Digests) -> Option<Checksum> {
    let (algorithm, value) = digests.checksum.clone()?;
    Some(Checksum { algorithm: algorithm.name().to_owned(), composite: false, value })
}
