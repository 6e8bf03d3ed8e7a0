//! What a cohort does as a bucket's keeper: its disk has the bucket's dirty objects and volume pages.
//!
//! The ring names the keeper's disk and a term. Only that disk can end the term, by resigning once
//! the origin has everything, so there is never a second keeper, and none needs a lease.

mod client;
mod flusher;
mod journal;
mod queue;
mod service;
mod terms;
mod volumes;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use tidecache_api::{ring::Ring, v1::DiskStatus};
use tidecache_disk::Disk;
use tidecache_volume::Shelf;
use tokio::sync::{OwnedRwLockReadGuard, RwLock};
use tonic::Status;

use self::journal::Journal;
pub use self::{client::BackWriter, service::service, volumes::LocalVolumes};
use crate::{BucketConfig, Keeping, node::Node, objects::Front};

/// The metadata in which a read of a dirty object gives its ETag. Its number is not enough: the read
/// may reach the next keeper, whose disk has given that number to another write.
const ETAG_KEY: &str = "tidecache-etag";

/// A bucket that this cohort can keep.
pub struct Keeper {
    bucket: String,
    journal: Arc<Journal>,
    volumes: Option<Shelf>,
    /// Shared by whatever can make data dirty, so that resigning can wait for it.
    gate: Arc<RwLock<()>>,
    resigned: AtomicU64,
    /// Writes go straight to the origin, so that what is dirty comes to an end.
    is_leaving: AtomicBool,
}

/// The disk, and the buckets that it can keep.
pub struct Keep {
    disk: Arc<Disk>,
    id: String,
    keepers: Vec<Arc<Keeper>>,
    /// The buckets with dirty data that this spec gives no way to flush.
    unserved: Vec<String>,
    /// The process is about to end.
    is_stopping: AtomicBool,
}

impl Keep {
    /// Takes back what the disk has of each bucket, which blocks.
    pub fn open(disk: Disk, buckets: &[BucketConfig], fronts: &[Arc<Front>]) -> io::Result<Self> {
        let kept =
            buckets.iter().zip(fronts).filter_map(|(bucket, front)| Some((front, bucket.keeping?)));
        let keepers: Vec<_> = kept
            .map(|(front, keeping)| Keeper::open(&disk, front, &keeping).map(Arc::new))
            .collect::<io::Result<_>>()?;
        let is_served = |(bucket, is_volumes): &(String, bool)| {
            keepers
                .iter()
                .any(|keeper| keeper.bucket == *bucket && (!is_volumes || keeper.volumes.is_some()))
        };
        let unserved = disk
            .dirty_parts()?
            .into_iter()
            .filter(|part| !is_served(part))
            .map(|(bucket, _)| bucket)
            .collect();
        Ok(Self { id: disk.id(), disk: disk.into(), keepers, unserved, is_stopping: false.into() })
    }

    fn get(&self, bucket: &str) -> Option<&Arc<Keeper>> {
        self.keepers.iter().find(|keeper| keeper.bucket == bucket)
    }

    /// Whether a ring gives it any bucket.
    pub fn is_named_in(&self, ring: &Ring) -> bool {
        ring.keepers().iter().any(|named| named.disk == self.id)
    }

    pub fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    pub fn status(&self, failure: String) -> DiskStatus {
        let keepable = self
            .keepers
            .iter()
            .filter(|_| !self.is_stopping.load(Relaxed))
            .map(|keeper| keeper.bucket.clone());
        DiskStatus {
            id: self.id.clone(),
            keepable: keepable.collect(),
            resigned: self.disk.resigned().into_iter().collect(),
            failure,
            unserved: self.unserved.clone(),
        }
    }

    /// A bucket's dirty bytes and objects, and why they are not reaching the origin.
    pub fn dirty(&self, bucket: &str) -> (u64, u64, String) {
        let Some(keeper) = self.get(bucket) else { return Default::default() };
        let (bytes, objects, failure) = keeper.journal.dirty();
        let (volume_bytes, volume_objects, volume_failure) =
            keeper.volumes.as_ref().map(Shelf::dirty).unwrap_or_default();
        (
            bytes + volume_bytes,
            objects + volume_objects,
            if failure.is_empty() { volume_failure } else { failure },
        )
    }
}

impl Node {
    /// The bucket's keeper, if that is this cohort.
    fn keeper(&self, bucket: &str) -> Result<&Arc<Keeper>, Status> {
        let is_in_term = |keep: &Keep, keeper: &Keeper| {
            self.ring.borrow().keeper(bucket).is_some_and(|named| {
                named.disk == keep.id && named.term > keeper.resigned.load(Relaxed)
            })
        };
        let found = self
            .keep
            .as_ref()
            .and_then(|keep| keep.get(bucket).filter(|keeper| is_in_term(keep, keeper)));
        found.ok_or_else(|| Status::failed_precondition("it is not the bucket's keeper"))
    }

    pub fn keeps(&self, bucket: &str) -> bool {
        self.keeper(bucket).is_ok()
    }

    /// The same, which it stays for as long as the guard is held.
    async fn enter(&self, bucket: &str) -> Result<(Arc<Keeper>, OwnedRwLockReadGuard<()>), Status> {
        let guard = self.keeper(bucket)?.gate.clone().read_owned().await;
        Ok((self.keeper(bucket)?.clone(), guard))
    }

    /// Whether the disk has anything that an origin lacks, as far as it can tell.
    pub fn has_dirty_data(&self) -> bool {
        self.keep.iter().any(|keep| {
            keep.keepers.iter().any(|keeper| keep.dirty(&keeper.bucket).1 > 0)
                || !keep.disk.dirty_parts().is_ok_and(|parts| parts.is_empty())
        })
    }
}

impl Keeper {
    fn open(disk: &Disk, front: &Front, keeping: &Keeping) -> io::Result<Self> {
        let bucket = &front.name;
        let flush_after = keeping.flush_after;
        let logs = disk.page_logs(bucket)?;
        let upstream = front.plain().map(|plain| Arc::new(plain.origin.clone()) as _);
        let shelf = |(cache_bytes, upstream)| {
            let config = tidecache_volume::Config { upstream, logs, cache_bytes, flush_after };
            Shelf::open_with_room(config, disk.room())
        };
        Ok(Self {
            bucket: bucket.clone(),
            journal: Journal::open(disk.journal(bucket)?, keeping)?.into(),
            volumes: keeping.volume_cache_bytes.zip(upstream).map(shelf).transpose()?,
            gate: Arc::default(),
            resigned: disk.resigned().get(bucket).copied().unwrap_or(0).into(),
            is_leaving: false.into(),
        })
    }
}
