//! Brings dirty objects to the origin in the order in which they were written.
//!
//! A write goes only after every one that was acknowledged before it began, so a marker never gets
//! there before the data that it stands for. Writes that overlapped in time can go together.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    Keeper,
    journal::{About, Dirty, State},
};
use crate::{error::Result, node::Node};

const MAX_AT_ONCE: usize = 8;
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
const IDLE: Duration = Duration::from_secs(3600);

/// The entries that may go now, and when another becomes due.
fn ready(state: &State, now: Instant) -> (Vec<Arc<Dirty>>, Instant) {
    let (first, mut keys, mut ready) =
        (state.entries.keys().next().copied().unwrap_or(0), BTreeSet::new(), Vec::new());
    for (&sequence, dirty) in state.entries.iter().take(MAX_AT_ONCE) {
        if sequence > state.urgent && dirty.due > now {
            return (ready, dirty.due);
        }
        if keys.insert(&dirty.entry.about.key) && dirty.after < first {
            ready.push(dirty.clone());
        }
    }
    (ready, now + IDLE)
}

impl Node {
    /// Runs until it is dropped.
    pub(super) async fn flush_journal(self: &Arc<Self>, keeper: &Keeper) {
        let (mut states, mut running, mut begun) =
            (keeper.journal.state.subscribe(), FuturesUnordered::new(), BTreeSet::new());
        loop {
            let (ready, next_due) = ready(&states.borrow_and_update(), Instant::now());
            let new = ready.into_iter().filter(|dirty| begun.insert(dirty.entry.sequence));
            running.extend(new.map(|dirty| self.flush_entry(keeper, dirty)));
            tokio::select! {
                Some(sequence) = running.next() => { begun.remove(&sequence); }
                _ = states.changed() => {}
                () = sleep_until(next_due) => {}
            }
        }
    }

    async fn flush_entry(self: &Arc<Self>, keeper: &Keeper, dirty: Arc<Dirty>) -> u64 {
        let (journal, sequence, key) =
            (&keeper.journal, dirty.entry.sequence, &dirty.entry.about.key);
        let (mut is_needed, mut retry) = (true, FIRST_RETRY);
        loop {
            let sent = if is_needed { self.send_entry(keeper, &dirty).await } else { Ok(()) };
            let error = match sent {
                Ok(()) => {
                    is_needed = false;
                    let Err(error) = journal.remove(&dirty).await else { return sequence };
                    error
                }
                Err(error) => error,
            };
            // Writing or deleting the key again is the way past one that the origin will never take.
            is_needed &= error.code.status() != 400
                || journal.lookup(key).is_none_or(|latest| latest.entry.sequence == sequence);
            journal.note_failure(format!("{key:?}: {error}"));
            sleep(retry).await;
            retry = (2 * retry).min(LONGEST_RETRY);
        }
    }

    async fn send_entry(self: &Arc<Self>, keeper: &Keeper, dirty: &Dirty) -> Result<()> {
        let (About { key, is_deleted, headers, .. }, size) = (&dirty.entry.about, dirty.entry.size);
        let front = self.front(&keeper.bucket)?;
        if *is_deleted {
            return self.delete_fenced(front, key).await;
        }
        let mut writer = self.write_fenced(front, key, size, headers.clone()).await?;
        let digests =
            writer.copy(keeper.journal.read(dirty.entry.sequence, 0..size).await?, None).await?;
        writer.finish(&digests).await.map(drop)
    }
}
