//! Tidying up soon after a request. A chore that fails or is lost is left to the repair pass.

use std::{sync::Arc, time::Duration};

use tidecache_bucket::{Check, Id, Space};
use tokio::sync::Semaphore;

use super::{
    chores::Chore,
    names::{Name, parts_prefix},
    parts::Striped,
    pieces::not_in,
};
use crate::{
    bucket::MAX_PARTS,
    error::{Code, Result, of_storage},
};

const MAX_RUNNING: usize = 32;
/// Slow puts end meanwhile, and one chore serves a burst of writes to a key. Any delay is safe.
const FIRST_DELAY: Duration = Duration::from_secs(3);
const MAX_DELAY: Duration = Duration::from_secs(30);

/// Whether a chore is done, or must wait for a transfer that depends on what it would remove.
enum Progress {
    Done,
    InUse,
}

/// Starts each chore as it is queued. Runs until it is dropped.
pub async fn run(striped: &Arc<Striped>) {
    let running = Arc::new(Semaphore::new(MAX_RUNNING));
    while let Some((chore, waiting)) = striped.chores.next().await {
        let striped = striped.clone();
        let running = running.clone();
        tokio::spawn(async move {
            let _waiting = waiting;
            let mut delay = FIRST_DELAY;
            loop {
                tokio::time::sleep(delay).await;
                let _turn = running.acquire().await;
                match Box::pin(try_chore(&striped, &chore)).await {
                    Ok(Progress::InUse) => delay = (2 * delay).min(MAX_DELAY),
                    Ok(Progress::Done) => return,
                    Err(error) => return tracing::debug!("left to the repair pass: {error}"),
                }
            }
        });
    }
}

async fn try_chore(striped: &Striped, chore: &Chore) -> Result<Progress> {
    let Striped { catalog, pieces, stores, budgets, .. } = striped;
    match chore {
        Chore::Settle(name) => {
            if !catalog.settle(name, Check::Names).await?.retained.is_empty() {
                return Ok(Progress::InUse);
            }
        }
        Chore::Parts { object, upload } => return remove_parts(striped, object, *upload).await,
        Chore::Stray { bucket, piece, stripes } => {
            pieces.forget(&[(*piece, *stripes)]).await;
            stores.get(*bucket).remove_stray_piece(*piece).await.map_err(of_storage)?;
        }
        Chore::Mend { bucket, stripe } => {
            let _permit = budgets.fetching.take(stripe.coded_bytes()).await.map_err(of_storage)?;
            stores.get(*bucket).mend(stripe).await.map_err(of_storage)?;
        }
    }
    Ok(Progress::Done)
}

/// Removes the parts of an upload that has ended, but for the pieces that its object has.
async fn remove_parts(striped: &Striped, object: &Name, upload: Id) -> Result<Progress> {
    let Striped { catalog, pieces, stores, .. } = striped;
    let bucket = object.0;
    let prefix = parts_prefix(upload);
    let (parts, _) = catalog.list_records(bucket, &prefix, "", MAX_PARTS as usize).await?;
    if !parts.is_empty() {
        let completed = Vec::from_iter(catalog.completed_object(object).await?);
        let unused = not_in(parts.iter().flat_map(|part| &part.pieces), &completed);
        if !unused.is_empty() && !stores.get(bucket).is_filled().await {
            return Err(Code::ServiceUnavailable.because("parts stay while an origin is new"));
        }
        let in_use = pieces.in_use().await?;
        if unused.iter().any(|piece| in_use.contains(&piece.id)) {
            return Ok(Progress::InUse);
        }
        pieces.remove(bucket, &unused).await?;
    }
    stores.get(bucket).purge(Space::Uploads, &prefix).await.map_err(of_storage)?;
    Ok(Progress::Done)
}
