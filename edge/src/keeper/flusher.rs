//! Brings dirty objects to the origin, in the order that [`super::queue`] gives.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tidecache_origin::{Origin, Query};
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    dirty::{About, Dirty},
    kept::KeptBucket,
};
use crate::{
    bucket::MAX_KEYS,
    error::{Code, Error, Result},
};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(2);

struct Flusher<'a> {
    kept: &'a KeptBucket,
    /// The keys whose put was refused, and then dropped for a later entry that is still dirty.
    withdrawn: Mutex<BTreeSet<String>>,
}

/// What becomes of an entry after an attempt that has failed.
enum Next {
    Retry,
    /// The origin does not need it.
    Drop,
    SetAside,
}

/// Whether the origin would refuse the same request again. A fence that is out of date is not that.
fn is_lasting(error: &Error) -> bool {
    let is_race =
        matches!(error.code, Code::PreconditionFailed | Code::NoSuchKey | Code::OperationAborted);
    (error.code.status().is_client_error() && !is_race) || error.code == Code::NotImplemented
}

/// Runs until it is dropped.
pub async fn run(kept: &KeptBucket) {
    let flusher = Flusher { kept, withdrawn: Mutex::default() };
    let journal = &kept.journal;
    let mut running = FuturesUnordered::new();
    let mut begun = BTreeSet::new();
    // The deletes that are set aside take turns, so that any number of them is a light load.
    let mut last_turn = (Instant::now(), String::new());
    loop {
        let changed = journal.changed();
        let (mut ready, next_due) = journal.queue().ready(Instant::now());
        if last_turn.0.elapsed() >= LONGEST_RETRY {
            let next = journal.queue().set_aside_after(&last_turn.1);
            let key = next.as_ref().map(|dirty| dirty.entry.about.key.clone());
            last_turn = (Instant::now(), key.unwrap_or_default());
            ready.extend(next);
        }
        ready.retain(|dirty| begun.insert(dirty.entry.sequence));
        running.extend(ready.into_iter().map(|dirty| flusher.flush(dirty)));
        let next_turn = last_turn.0 + LONGEST_RETRY;
        tokio::select! {
            biased;
            Some(sequence) = running.next() => { begun.remove(&sequence); }
            () = changed => {}
            () = sleep_until(next_due.map_or(next_turn, |due| due.min(next_turn))) => {}
        }
    }
}

impl Flusher<'_> {
    /// Returns the entry's number once it has left the journal, or has been set aside.
    async fn flush(&self, dirty: Arc<Dirty>) -> u64 {
        let journal = &self.kept.journal;
        let key = &dirty.entry.about.key;
        let mut pause = FIRST_RETRY;
        let mut wait_after = async |error: Error| {
            let failure = format!("{key:?}: {error}");
            if pause == FIRST_RETRY {
                tracing::warn!("cannot flush {}: {failure}", self.kept.name);
            }
            journal.change(|queue| queue.note_failure(failure));
            sleep(pause).await;
            pause = (2 * pause).min(LONGEST_RETRY);
        };
        loop {
            let Err(error) = self.send(&dirty).await else {
                // The policy that refused this delete may have refused the others too.
                journal.change(|queue| queue.is_set_aside(&dirty).then(|| queue.put_back(None)));
                break;
            };
            match self.judge(&dirty, &error).await {
                Next::Retry => wait_after(error).await,
                Next::Drop => break,
                Next::SetAside => {
                    let reason = format!("{key:?} cannot be deleted: {error}");
                    if journal.change(|queue| queue.set_aside(dirty.clone(), reason.clone())) {
                        tracing::warn!("in {}, {reason}", self.kept.name);
                    }
                    return dirty.entry.sequence;
                }
            }
        }
        if !journal.queue().is_superseded(&dirty) {
            self.withdrawn.lock().remove(key);
        }
        while let Err(error) = journal.remove(&dirty).await {
            wait_after(error).await;
        }
        dirty.entry.sequence
    }

    async fn judge(&self, dirty: &Dirty, error: &Error) -> Next {
        let About { key, is_deleted, .. } = &dirty.entry.about;
        if !is_lasting(error) {
            return Next::Retry;
        }
        // Writing or deleting the key again is the way past an entry that the origin will not take.
        if self.kept.journal.queue().is_superseded(dirty) {
            self.withdrawn.lock().extend((!is_deleted).then(|| key.clone()));
            return Next::Drop;
        }
        match self.kept.stored.sole_origin() {
            Some(origin) if *is_deleted => self.judge_refused_delete(origin, key).await,
            _ => Next::Retry,
        }
    }

    async fn judge_refused_delete(&self, origin: &Origin, key: &str) -> Next {
        let list = async |prefix| {
            origin.list(&Query { prefix, most: MAX_KEYS, ..Query::default() }, None).await
        };
        match list(key).await {
            Ok(page) if page.is_truncated || page.entries.iter().any(|(name, _)| name == key) => {
                Next::SetAside
            }
            Ok(_) => Next::Drop,
            // An origin that refuses everything, as with credentials that have expired, is waited for.
            Err(error) if !error.is_lasting() || list("tidecache-probe/").await.is_err() => {
                Next::Retry
            }
            // The policy hides the key from us altogether, and the delete only takes back a put.
            Err(_) if self.withdrawn.lock().contains(key) => {
                let bucket = &self.kept.name;
                tracing::warn!(
                    "{key:?} in {bucket} was written and deleted, and both were refused"
                );
                Next::Drop
            }
            Err(_) => Next::SetAside,
        }
    }

    async fn send(&self, dirty: &Dirty) -> Result<()> {
        let About { key, is_deleted, headers, .. } = &dirty.entry.about;
        let size = dirty.entry.size;
        let stored = &self.kept.stored;
        if *is_deleted {
            return stored.delete_fenced(key).await;
        }
        let writer = stored.write_fenced(key, size, headers.clone()).await?;
        let data = self.kept.journal.read(dirty.entry.sequence, None, 0..size).await?;
        writer.copy(data, None).await.map(drop)
    }
}
