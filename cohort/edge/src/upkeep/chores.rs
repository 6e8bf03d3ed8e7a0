//! Tidying up soon after a request. A chore that fails or is lost is left to the repair pass.

use std::{sync::Arc, time::Duration};

use tidecache_bucket::{Check, Id, Manifest, Piece, Space, Stripe};
use tokio::sync::Semaphore;

use crate::{
    error::{Code, Result, of_storage},
    manifests::Name,
    node::{BucketId, Node},
    objects::{
        multipart::{self, MAX_PARTS},
        name_in,
    },
};

const MAX_WAITING: usize = 20_000;
const MAX_RUNNING: usize = 32;
/// A download that has found an object's manifest has this long to pin its chunks.
pub const FIRST_DELAY: Duration = Duration::from_secs(3);
const MAX_DELAY: Duration = Duration::from_secs(30);

pub enum Chore {
    /// Settle a key, and remove the pieces that only its old manifest had.
    Replaced { name: Name, old: Option<Arc<Manifest>> },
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
#[derive(PartialEq)]
enum Progress {
    Done,
    InUse,
}

impl Node {
    pub fn put_off(self: &Arc<Self>, chore: Chore) {
        let Ok(place) = self.chores.waiting.clone().try_acquire_owned() else { return };
        let node = self.clone();
        tokio::spawn(async move {
            let (_place, mut delay) = (place, FIRST_DELAY);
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
            Chore::Replaced { name, old } => return self.retire(name, old.as_deref()).await,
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

    async fn retire(self: &Arc<Self>, name: &Name, old: Option<&Manifest>) -> Result<Progress> {
        let (current, _) = self.settle(name, Check::Names).await?;
        // What a failed write left on an origin that is now down may yet take effect.
        let is_superseded = |old: &&Manifest| current.is_settled || old.version <= current.version;
        let Some(old) = old.filter(is_superseded) else { return Ok(Progress::Done) };
        let unused = not_in(&old.pieces, current.manifest.as_deref());
        match &old.upload {
            _ if unused.is_empty() => return Ok(Progress::Done),
            Some((upload, key)) if name.1.space == Space::Uploads => {
                let object = name_in(name.0, key);
                return self.remove_unless_taken(&object, *upload, unused).await;
            }
            // An upload that did not end with its completion could be completed again.
            Some((upload, _))
                if self
                    .lookup(&multipart::upload_name(name.0, *upload))
                    .await?
                    .manifest
                    .is_some() =>
            {
                return Ok(Progress::Done);
            }
            _ => {}
        }
        let (in_use, upload) = (self.in_use().await?, old.upload.as_ref().map(|(id, _)| *id));
        if unused.iter().map(|piece| piece.id).chain(upload).any(|id| in_use.contains(&id)) {
            return Ok(Progress::InUse);
        }
        self.remove_pieces(name.0, &unused).await.map(|()| Progress::Done)
    }

    async fn remove_parts(self: &Arc<Self>, object: &Name, upload: Id) -> Result<Progress> {
        let prefix = multipart::parts_prefix(upload);
        let (parts, _) = self.list_records(object.0, &prefix, "", MAX_PARTS as usize).await?;
        let pieces = parts.iter().flat_map(|part| &part.pieces).collect();
        if self.remove_unless_taken(object, upload, pieces).await? == Progress::InUse {
            return Ok(Progress::InUse);
        }
        self.store(object.0)
            .purge(Space::Uploads, &prefix)
            .await
            .map(|()| Progress::Done)
            .map_err(of_storage)
    }

    /// Removes parts' pieces, but for those that completing the upload gave to the object.
    async fn remove_unless_taken(
        self: &Arc<Self>,
        object: &Name,
        upload: Id,
        pieces: Vec<&Piece>,
    ) -> Result<Progress> {
        let in_use = self.in_use().await?;
        if in_use.contains(&upload) {
            return Ok(Progress::InUse);
        }
        // A completion that failed may have left a manifest on any one origin.
        let (current, _) = self.settle(object, Check::Names).await?;
        let unused = not_in(pieces, current.manifest.as_deref());
        if !unused.is_empty() && !current.is_settled {
            return Err(
                Code::ServiceUnavailable.because("an upload's parts stay while an origin is down")
            );
        }
        if unused.iter().any(|piece| in_use.contains(&piece.id)) {
            return Ok(Progress::InUse);
        }
        self.remove_pieces(object.0, &unused).await.map(|()| Progress::Done)
    }
}

fn not_in<'a>(
    pieces: impl IntoIterator<Item = &'a Piece>,
    manifest: Option<&Manifest>,
) -> Vec<&'a Piece> {
    let kept: foldhash::HashSet<_> =
        manifest.iter().flat_map(|m| &m.pieces).map(|piece| piece.id).collect();
    pieces.into_iter().filter(|piece| !kept.contains(&piece.id)).collect()
}
