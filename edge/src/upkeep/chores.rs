//! Tidying up soon after a request. A chore that fails or is lost is left to the repair pass.

use std::{sync::Arc, time::Duration};

use tidecache_bucket::{Check, Id, Space, Stripe};
use tokio::sync::Semaphore;

use crate::{
    error::{Code, Result, of_storage},
    home::not_in,
    manifests::Name,
    node::{BucketId, Node},
    objects::multipart::{self, MAX_PARTS},
};

const MAX_WAITING: usize = 20_000;
const MAX_RUNNING: usize = 32;
/// Slow puts end meanwhile, and one chore serves a burst of writes to a key. Any delay is safe.
const FIRST_DELAY: Duration = Duration::from_secs(3);
const MAX_DELAY: Duration = Duration::from_secs(30);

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

pub struct Chores {
    waiting: Arc<Semaphore>,
    running: Semaphore,
}

impl Default for Chores {
    fn default() -> Self {
        Self {
            waiting: Arc::new(Semaphore::new(MAX_WAITING)),
            running: Semaphore::new(MAX_RUNNING),
        }
    }
}

impl Chores {
    /// Completes once none is left, and takes no more meanwhile.
    pub async fn done(&self) {
        let _ = self.waiting.acquire_many(MAX_WAITING as u32).await;
    }
}

/// Whether a chore is done, or must wait for a transfer that depends on what it would remove.
enum Progress {
    Done,
    InUse,
}

impl Node {
    pub fn put_off(self: &Arc<Self>, chore: Chore) {
        let Ok(place) = self.chores.waiting.clone().try_acquire_owned() else { return };
        let node = self.clone();
        tokio::spawn(async move {
            let _place = place;
            let mut delay = FIRST_DELAY;
            loop {
                tokio::time::sleep(delay).await;
                let _turn = node.chores.running.acquire().await;
                match Box::pin(node.try_chore(&chore)).await {
                    Ok(Progress::InUse) => delay = (2 * delay).min(MAX_DELAY),
                    Ok(Progress::Done) => return,
                    Err(error) => return tracing::debug!("left to the repair pass: {error}"),
                }
            }
        });
    }

    async fn try_chore(self: &Arc<Self>, chore: &Chore) -> Result<Progress> {
        match chore {
            Chore::Settle(name) => {
                if !self.settle(name, Check::Names).await?.retained.is_empty() {
                    return Ok(Progress::InUse);
                }
            }
            Chore::Parts { object, upload } => return self.remove_parts(object, *upload).await,
            Chore::Stray { bucket, piece, stripes } => {
                self.forget(&[(*piece, *stripes)]).await;
                self.store(*bucket).remove_stray_piece(*piece).await.map_err(of_storage)?;
            }
            Chore::Mend { bucket, stripe } => {
                let _permit = self.fetching.take(stripe.coded_bytes()).await.map_err(of_storage)?;
                self.store(*bucket).mend(stripe).await.map_err(of_storage)?;
            }
        }
        Ok(Progress::Done)
    }

    /// Removes the parts of an upload that has ended, but for the pieces that its object has.
    async fn remove_parts(self: &Arc<Self>, object: &Name, upload: Id) -> Result<Progress> {
        let bucket = object.0;
        let prefix = multipart::parts_prefix(upload);
        let (parts, _) = self.list_records(bucket, &prefix, "", MAX_PARTS as usize).await?;
        if !parts.is_empty() {
            let completed = Vec::from_iter(self.completed_object(object).await?);
            let unused = not_in(parts.iter().flat_map(|part| &part.pieces), &completed);
            if !unused.is_empty() && !self.store(bucket).is_filled().await {
                return Err(Code::ServiceUnavailable.because("parts stay while an origin is new"));
            }
            let in_use = self.in_use().await?;
            if unused.iter().any(|piece| in_use.contains(&piece.id)) {
                return Ok(Progress::InUse);
            }
            self.remove_pieces(bucket, &unused).await?;
        }
        self.store(bucket).purge(Space::Uploads, &prefix).await.map_err(of_storage)?;
        Ok(Progress::Done)
    }
}
