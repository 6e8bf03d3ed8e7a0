//! The name of one block.

use std::sync::Arc;

use super::origin::WatchedOrigin;
use crate::cache::blocks::{BLOCK_BYTES, BlockId};

/// One block of one version of an object.
#[derive(Clone)]
pub struct Block {
    pub source: Arc<WatchedOrigin>,
    pub key: Arc<str>,
    pub etag: Arc<str>,
    /// The size of the whole object.
    pub size: u64,
    pub index: u64,
}

impl Block {
    /// The object's first block.
    pub fn first_of(source: &Arc<WatchedOrigin>, key: &str, etag: &str, size: u64) -> Self {
        Self { source: source.clone(), key: key.into(), etag: etag.into(), size, index: 0 }
    }

    pub fn at(&self, index: u64) -> Self {
        Self { index, ..self.clone() }
    }

    pub fn id(&self) -> BlockId {
        BlockId {
            place: self.source.place(&self.key, self.index),
            version: xxhash_rust::xxh3::xxh3_64_with_seed(self.etag.as_bytes(), self.size),
        }
    }

    pub fn start(&self) -> u64 {
        self.index.saturating_mul(BLOCK_BYTES)
    }

    pub fn length(&self) -> usize {
        self.size.saturating_sub(self.start()).min(BLOCK_BYTES) as usize
    }
}
