//! A fetched value, within the limits on one value and on all that are in progress.

use std::sync::Arc;

use tidecache_api::{limits::MAX_VALUE_BYTES, reply::Fault};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Failure;

/// The most bytes of fetched values that have yet to reach their callers.
const MAX_BUFFERED_BYTES: usize = 256 << 20;

/// The memory that all bodies share.
#[derive(Clone)]
pub struct Buffers(Arc<Semaphore>);

/// A value, which holds its share of the buffers until it is dropped.
pub struct Body {
    pub bytes: Vec<u8>,
    buffers: Buffers,
    share: Option<OwnedSemaphorePermit>,
}

impl Buffers {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_BUFFERED_BYTES)))
    }

    pub fn empty_body(&self) -> Body {
        Body { bytes: Vec::new(), buffers: self.clone(), share: None }
    }
}

impl Body {
    pub fn extend(&mut self, chunk: &[u8]) -> Result<(), Failure> {
        if self.bytes.len() + chunk.len() > MAX_VALUE_BYTES {
            let reason = format!(
                "the read-through value is over the limit of {MAX_VALUE_BYTES} bytes (64 MiB)"
            );
            return Err((Fault::NoRoom, reason));
        }
        let Ok(more) = self.buffers.0.clone().try_acquire_many_owned(chunk.len() as u32) else {
            let reason = format!(
                "read-through values in progress have a limit of {MAX_BUFFERED_BYTES} bytes together"
            );
            return Err((Fault::NoRoom, reason));
        };
        match &mut self.share {
            Some(share) => share.merge(more),
            None => self.share = Some(more),
        }
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }
}
