//! What a cohort does as a bucket's keeper: its disk has the bucket's dirty objects and volume pages.
//!
//! The ring names the keeper's disk and a term. Only that disk can end the term, by resigning once
//! the origin has everything, so there is never a second keeper, and none needs a lease.

mod dirty;
mod flusher;
mod journal;
mod kept;
mod queue;
mod service;
mod terms;
mod volumes;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use tidecache_api::{ring::Ring, v1::DiskStatus};
use tidecache_disk::Disk;
use tokio::sync::OwnedRwLockReadGuard;
use tonic::Status;

use self::kept::KeptBucket;
pub use self::{service::service, volumes::LocalVolumes};
use crate::{bucket::Bucket, config::BucketConfig, peers::Peers, reports::Reports};

/// A cohort with no disk has a keeper too, which keeps nothing.
pub struct Keeper {
    disk: Option<KeeperDisk>,
    peers: Arc<Peers>,
    reports: Arc<Reports>,
    /// The process is about to end.
    is_stopping: AtomicBool,
}

/// The disk, and the buckets that it can keep.
pub struct KeeperDisk {
    files: Arc<Disk>,
    id: String,
    buckets: Vec<Arc<KeptBucket>>,
    /// The buckets with dirty data that this spec gives no way to flush.
    unserved: Vec<String>,
}

impl KeeperDisk {
    /// Takes back what the disk has of each bucket, which blocks. `stored` is in the order of `configs`.
    pub fn open(
        files: Disk,
        configs: &[BucketConfig],
        stored: &[Arc<dyn Bucket>],
    ) -> io::Result<Self> {
        let mut buckets = Vec::new();
        for (config, stored) in configs.iter().zip(stored) {
            if let Some(keeping) = &config.keeping {
                let kept = KeptBucket::open(&files, &config.name, stored.clone(), keeping)?;
                buckets.push(Arc::new(kept));
            }
        }
        let is_served = |(name, is_volumes): &(String, bool)| {
            buckets.iter().any(|kept| kept.name == *name && (!is_volumes || kept.volumes.is_some()))
        };
        let unserved = files.dirty_parts()?.into_iter().filter(|part| !is_served(part));
        let unserved = unserved.map(|(name, _)| name).collect();
        Ok(Self { id: files.id(), files: files.into(), buckets, unserved })
    }

    fn get(&self, bucket: &str) -> Option<&Arc<KeptBucket>> {
        self.buckets.iter().find(|kept| kept.name == bucket)
    }
}

impl Keeper {
    pub fn new(disk: Option<KeeperDisk>, peers: &Arc<Peers>, reports: &Arc<Reports>) -> Self {
        Self { disk, peers: peers.clone(), reports: reports.clone(), is_stopping: false.into() }
    }

    /// Whether a ring gives this cohort's disk any bucket.
    pub fn is_named_in(&self, ring: &Ring) -> bool {
        self.disk.iter().any(|disk| ring.keepers().iter().any(|named| named.disk == disk.id))
    }

    /// Begins to give up every bucket.
    pub fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    /// `failure` is what the cache has met on the same disk.
    pub fn status(&self, failure: String) -> Option<DiskStatus> {
        let disk = self.disk.as_ref()?;
        let keepable = disk.buckets.iter().filter(|_| !self.is_stopping.load(Relaxed));
        Some(DiskStatus {
            id: disk.id.clone(),
            keepable: keepable.map(|kept| kept.name.clone()).collect(),
            resigned: disk.files.resigned().into_iter().collect(),
            failure,
            unserved: disk.unserved.clone(),
        })
    }

    /// A bucket's dirty bytes and objects, and why they are not reaching the origin.
    pub fn dirty(&self, bucket: &str) -> (u64, u64, String) {
        let kept = self.disk.as_ref().and_then(|disk| disk.get(bucket));
        kept.map(|kept| kept.dirty()).unwrap_or_default()
    }

    /// Whether the disk has anything that an origin lacks, as far as it can tell.
    pub fn has_dirty_data(&self) -> bool {
        self.disk.iter().any(|disk| {
            disk.buckets.iter().any(|kept| kept.dirty().1 > 0)
                || !disk.files.dirty_parts().is_ok_and(|parts| parts.is_empty())
        })
    }

    pub fn keeps(&self, bucket: &str) -> bool {
        self.kept(bucket).is_ok()
    }

    /// The bucket's dirty data, if this cohort is its keeper.
    fn kept(&self, bucket: &str) -> Result<&Arc<KeptBucket>, Status> {
        let ring = self.peers.ring();
        let find = || {
            let disk = self.disk.as_ref()?;
            let named = ring.keeper(bucket).filter(|named| named.disk == disk.id)?;
            disk.get(bucket).filter(|kept| named.term > kept.resigned.load(Relaxed))
        };
        find().ok_or_else(|| Status::failed_precondition("it is not the bucket's keeper"))
    }

    /// As [`Self::kept`], and the cohort stays the keeper for as long as the guard is held.
    async fn enter(
        &self,
        bucket: &str,
    ) -> Result<(Arc<KeptBucket>, OwnedRwLockReadGuard<()>), Status> {
        let guard = self.kept(bucket)?.gate.clone().read_owned().await;
        Ok((self.kept(bucket)?.clone(), guard))
    }
}
