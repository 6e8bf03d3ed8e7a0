//! The queue of what is to be tidied up soon after a request. `tidy` works through it.

use std::sync::Arc;

use tidecache_bucket::{Id, Stripe};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc};

use super::names::Name;
use crate::cache::BucketId;

const MAX_WAITING: usize = 20_000;

pub enum Chore {
    /// Settle a key, which removes the pieces that only its old manifests had.
    Settle(Name),
    /// Remove the parts of an upload that has ended.
    Parts { object: Name, upload: Id },
    /// Remove what a failed upload wrote.
    Stray { bucket: BucketId, piece: Id, stripes: u32 },
    /// Rewrite the chunks that a read found missing or corrupt.
    Mend { bucket: BucketId, stripe: Stripe },
}

/// A chore counts as waiting until its permit is dropped.
type Queued = (Chore, OwnedSemaphorePermit);

pub struct Chores {
    waiting: Arc<Semaphore>,
    sender: mpsc::UnboundedSender<Queued>,
    receiver: Mutex<mpsc::UnboundedReceiver<Queued>>,
}

impl Default for Chores {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self { waiting: Semaphore::new(MAX_WAITING).into(), sender, receiver: receiver.into() }
    }
}

impl Chores {
    /// If too many are waiting, the chore is left to the repair pass.
    pub fn put_off(&self, chore: Chore) {
        if let Ok(permit) = self.waiting.clone().try_acquire_owned() {
            let _ = self.sender.send((chore, permit));
        }
    }

    pub async fn next(&self) -> Option<Queued> {
        self.receiver.lock().await.recv().await
    }

    /// Completes once no chore is left, and takes no more meanwhile.
    pub async fn done(&self) {
        let _ = self.waiting.acquire_many(MAX_WAITING as u32).await;
    }
}
