//! Serving the terms that the ring gives this cohort's disk, and ending them.

use std::{io, sync::atomic::Ordering::Relaxed, time::Duration};

use futures::future::{OptionFuture, join_all};
use tidecache_volume::VolumeSet;
use tokio::time::{sleep, timeout};

use super::{Keeper, KeeperDisk, flusher, kept::KeptBucket};

const LOOK_EVERY: Duration = Duration::from_millis(50);
/// New writes wait this long at most for one attempt to resign.
const GATE_PATIENCE: Duration = Duration::from_millis(500);

/// A term that the ring gives this disk, and that the disk has not ended.
struct Term {
    bucket: String,
    number: u64,
    is_to_end: bool,
}

impl Keeper {
    /// Returns once this disk has ended every term that the ring gives it.
    pub async fn resigned(&self) {
        while !self.terms().is_empty() {
            sleep(LOOK_EVERY).await;
        }
    }

    fn terms(&self) -> Vec<Term> {
        let Some(disk) = &self.disk else { return Vec::new() };
        let ring = self.peers.ring();
        let resigned = disk.files.resigned();
        let ours = ring.keepers().iter().filter(|named| {
            named.disk == disk.id && resigned.get(&named.bucket) < Some(&named.term)
        });
        ours.map(|named| Term {
            bucket: named.bucket.clone(),
            number: named.term,
            is_to_end: named.is_leaving || self.is_stopping.load(Relaxed),
        })
        .collect()
    }

    /// Flushes what this cohort keeps, and resigns when it is to. Runs until it is dropped.
    pub async fn run(&self) {
        let Some(disk) = &self.disk else { return };
        let serve = disk.buckets.iter().map(|kept| self.serve_terms(kept));
        let resign = async {
            loop {
                sleep(LOOK_EVERY).await;
                for Term { bucket, number, is_to_end } in self.terms() {
                    let kept = disk.get(&bucket);
                    kept.inspect(|kept| kept.set_leaving(is_to_end));
                    if (is_to_end || kept.is_none())
                        && let Err(error) = self.resign(disk, &bucket, number).await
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
    async fn serve_terms(&self, kept: &KeptBucket) {
        let until = |is_keeper: bool| async move {
            while self.keeps(&kept.name) != is_keeper {
                sleep(LOOK_EVERY).await;
            }
        };
        loop {
            until(true).await;
            let volumes = OptionFuture::from(kept.volumes.as_ref().map(VolumeSet::run));
            tokio::select! {
                biased;
                _ = async { tokio::join!(flusher::run(kept), volumes) } => {}
                () = until(false) => {}
            }
        }
    }

    /// Does nothing yet if data is still dirty.
    async fn resign(&self, disk: &KeeperDisk, bucket: &str, term: u64) -> io::Result<()> {
        let kept = disk.get(bucket);
        let mut alone = None;
        if let Some(kept) = kept {
            alone = if kept.journal.is_empty() {
                timeout(GATE_PATIENCE, kept.gate.write()).await.ok()
            } else {
                None
            };
            if alone.is_none() || !kept.is_clean().await {
                return Ok(());
            }
        }
        let files = disk.files.clone();
        let name = bucket.to_owned();
        let record = move || match files.has_dirty(&name)? {
            true => Err(io::Error::other(
                "the disk has dirty data of it that this spec gives no way to flush; restore its writeBack and volumes",
            )),
            false => files.resign(&name, term),
        };
        tidecache_machine::blocking(record).await?;
        if let Some(kept) = kept {
            kept.resigned.store(term, Relaxed);
            kept.volumes.iter().for_each(VolumeSet::close_all);
            kept.set_leaving(false);
        }
        drop(alone);
        self.reports.hurry();
        Ok(())
    }
}
