//! One version of an object, found and ready to be read.

use std::ops::Range;

use futures::StreamExt;
use tidecache_bucket::Checksum;
use tidecache_origin::Info;

use crate::{
    error::{Code, Error, Result},
    transfer::Download,
};

/// An object can change, or be flushed, between being looked up and being read.
const MAX_ATTEMPTS: usize = 3;

pub struct Object {
    pub info: Info,
    pub content: Box<dyn Content>,
}

/// Where an object's bytes come from, and what is known of how they were uploaded.
pub trait Content: Send + Sync {
    /// The range lies within the object. If this version has gone, the first item is
    /// `OperationAborted`, and the caller can look the key up again.
    fn bytes(&self, info: &Info, range: Range<u64>) -> Download;

    /// The checksum that the object was uploaded with, if that was stored.
    fn checksum(&self) -> Option<&Checksum> {
        None
    }

    /// Whether the object is known to come from a multipart upload.
    fn is_multipart(&self) -> bool {
        false
    }

    /// The size of each part, if those are known. An object from one request has one.
    fn part_sizes(&self) -> Option<Vec<u64>> {
        None
    }
}

impl Object {
    /// Returns once the first bytes are at hand, so that most failures come before any.
    pub async fn download(&self, range: Range<u64>) -> Result<Download> {
        let mut parts = self.content.bytes(&self.info, range.start..range.end.min(self.info.size));
        let first = parts.next().await.transpose()?;
        Ok(futures::stream::iter(first.map(Ok)).chain(parts.fuse()).boxed())
    }
}

/// Whether to look the object up again after this error, on an attempt that counts from 1.
pub fn is_worth_repeating(error: &Error, attempt: usize) -> bool {
    error.code == Code::OperationAborted && attempt < MAX_ATTEMPTS
}
