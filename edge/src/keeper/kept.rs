//! One bucket's dirty data on this cohort's disk.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use futures::future::OptionFuture;
use tidecache_disk::Disk;
use tidecache_volume::VolumeSet;
use tokio::sync::RwLock;

use super::journal::Journal;
use crate::{bucket::Bucket, config::WriteBackConfig};

pub struct KeptBucket {
    pub name: String,
    /// Where the dirty objects go.
    pub stored: Arc<dyn Bucket>,
    pub journal: Journal,
    pub volumes: Option<VolumeSet>,
    /// Whatever can make data dirty shares this lock, so that resigning can wait for it.
    pub gate: Arc<RwLock<()>>,
    /// The last term that this disk has ended.
    pub resigned: AtomicU64,
    /// Writes go straight to the origin, so that what is dirty comes to an end.
    is_leaving: AtomicBool,
}

impl KeptBucket {
    /// Takes back what the disk has of the bucket, which blocks.
    pub fn open(
        disk: &Disk,
        name: &str,
        stored: Arc<dyn Bucket>,
        config: &WriteBackConfig,
    ) -> io::Result<Self> {
        let flush_after = config.flush_after;
        let logs = disk.page_logs(name)?;
        let upstream = stored.sole_origin().map(|origin| Arc::new(origin.clone()) as _);
        let volumes = |(cache_bytes, upstream)| {
            let config = tidecache_volume::Config { upstream, logs, cache_bytes, flush_after };
            VolumeSet::open_with_room(config, disk.room())
        };
        Ok(Self {
            name: name.to_owned(),
            stored,
            journal: Journal::open(disk.journal(name)?, config)?,
            volumes: config.volume_cache_bytes.zip(upstream).map(volumes).transpose()?,
            gate: Arc::default(),
            resigned: disk.resigned().get(name).copied().unwrap_or(0).into(),
            is_leaving: false.into(),
        })
    }

    /// The dirty bytes and objects, and why they are not reaching the origin.
    pub fn dirty(&self) -> (u64, u64, String) {
        let (bytes, objects, failure) = self.journal.dirty();
        let (volume_bytes, volume_objects, volume_failure) =
            self.volumes.as_ref().map(VolumeSet::dirty).unwrap_or_default();
        let failure = if failure.is_empty() { volume_failure } else { failure };
        (bytes + volume_bytes, objects + volume_objects, failure)
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving.load(Relaxed)
    }

    pub fn set_leaving(&self, is_leaving: bool) {
        self.is_leaving.store(is_leaving, Relaxed);
        self.volumes.iter().for_each(|volumes| volumes.set_leaving(is_leaving));
        if is_leaving {
            self.journal.hurry();
        }
    }

    pub async fn is_clean(&self) -> bool {
        let volumes = OptionFuture::from(self.volumes.as_ref().map(VolumeSet::is_clean));
        self.journal.is_empty() && volumes.await.unwrap_or(true)
    }
}
