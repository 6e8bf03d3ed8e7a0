//! A bound on the memory of transfers.

use std::{sync::Arc, time::Duration};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Error;

/// How long a transfer waits for memory before it is refused.
const PATIENCE: Duration = Duration::from_secs(20);

/// Gives its bytes back when it is dropped.
pub type Permit = OwnedSemaphorePermit;

/// Bytes that are lent in the order in which they were asked for.
#[derive(Clone)]
pub struct Budget {
    free: Arc<Semaphore>,
    total_bytes: usize,
}

impl Budget {
    pub fn new(total_bytes: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(total_bytes)), total_bytes }
    }

    pub async fn take(&self, bytes: usize) -> Result<Permit, Error> {
        tokio::time::timeout(PATIENCE, self.wait_for(bytes)).await.map_err(|_| Error::Busy)
    }

    /// Waits however long it takes, for a transfer that cannot be refused.
    pub async fn wait_for(&self, bytes: usize) -> Permit {
        let permit = self.free.clone().acquire_many_owned(bytes.min(self.total_bytes) as u32);
        permit.await.expect("nothing closes the semaphore")
    }

    /// Whether there is room for work that can wait, such as reading ahead.
    pub fn is_half_free(&self) -> bool {
        2 * self.free.available_permits() >= self.total_bytes
    }
}
