//! Serving the terms that the ring gives this cohort's disk, and ending them.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures::future::{OptionFuture, join_all};
use tidecache_volume::Shelf;
use tokio::time::{sleep, timeout};

use super::{Keep, Keeper};
use crate::node::Node;

const LOOK_EVERY: Duration = Duration::from_millis(50);
/// New writes wait this long at most for one attempt to resign.
const GATE_PATIENCE: Duration = Duration::from_millis(500);

impl Node {
    /// The terms that the ring gives this disk and that it has not ended: bucket, term, and whether it is to.
    pub fn terms(&self) -> Vec<(String, u64, bool)> {
        let Some(keep) = &self.keep else { return Vec::new() };
        let ring = self.current_ring();
        let resigned = keep.disk.resigned();
        let ours = ring.keepers().iter().filter(|named| {
            named.disk == keep.id && resigned.get(&named.bucket) < Some(&named.term)
        });
        ours.map(|named| {
            (named.bucket.clone(), named.term, named.is_leaving || keep.is_stopping.load(Relaxed))
        })
        .collect()
    }

    /// Flushes what it keeps, and resigns when it is to. Runs until it is dropped.
    pub async fn keep_buckets(self: &Arc<Self>) {
        let Some(keep) = &self.keep else { return };
        let serve = keep.keepers.iter().map(|keeper| self.serve_terms(keeper));
        let resign = async {
            loop {
                sleep(LOOK_EVERY).await;
                for (bucket, term, is_leaving) in self.terms() {
                    let keeper = keep.get(&bucket);
                    keeper.inspect(|keeper| keeper.set_leaving(is_leaving));
                    if (is_leaving || keeper.is_none())
                        && let Err(error) = self.resign(keep, &bucket, term).await
                    {
                        tracing::error!("cannot give up {bucket}: {error}");
                        sleep(100 * LOOK_EVERY).await;
                    }
                }
            }
        };
        tokio::join!(join_all(serve), resign);
    }

    /// Nothing is flushed outside a term: another disk may have had later writes.
    async fn serve_terms(self: &Arc<Self>, keeper: &Arc<Keeper>) {
        let until = |is_keeper: bool| async move {
            while self.keeps(&keeper.bucket) != is_keeper {
                sleep(LOOK_EVERY).await;
            }
        };
        loop {
            until(true).await;
            let volumes = OptionFuture::from(keeper.volumes.as_ref().map(Shelf::run));
            tokio::select! {
                biased;
                _ = async { tokio::join!(self.flush_journal(keeper), volumes) } => {}
                () = until(false) => {}
            }
        }
    }

    /// Does nothing yet if data is still dirty.
    async fn resign(&self, keep: &Keep, bucket: &str, term: u64) -> io::Result<()> {
        let keeper = keep.get(bucket);
        let mut alone = None;
        if let Some(keeper) = keeper {
            alone = if keeper.journal.is_empty() {
                timeout(GATE_PATIENCE, keeper.gate.write()).await.ok()
            } else {
                None
            };
            if alone.is_none() || !keeper.is_clean().await {
                return Ok(());
            }
        }
        let disk = keep.disk.clone();
        let name = bucket.to_owned();
        let record = move || match disk.has_dirty(&name)? {
            true => Err(io::Error::other(
                "the disk has dirty data of it that this spec gives no way to flush; restore its writeBack and volumes",
            )),
            false => disk.resign(&name, term),
        };
        tidecache_machine::blocking(record).await?;
        if let Some(keeper) = keeper {
            keeper.resigned.store(term, Relaxed);
            keeper.volumes.iter().for_each(Shelf::close_all);
            keeper.set_leaving(false);
        }
        drop(alone);
        self.report_now.notify_one();
        Ok(())
    }
}

impl Keeper {
    fn set_leaving(&self, is_leaving: bool) {
        self.is_leaving.store(is_leaving, Relaxed);
        self.volumes.iter().for_each(|shelf| shelf.set_leaving(is_leaving));
        if is_leaving {
            self.journal.hurry();
        }
    }

    async fn is_clean(&self) -> bool {
        let volumes = OptionFuture::from(self.volumes.as_ref().map(Shelf::is_clean));
        self.journal.is_empty() && volumes.await.unwrap_or(true)
    }
}
