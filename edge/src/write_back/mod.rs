//! A bucket as clients see it: what its keeper has that is dirty, over what its origins have.

mod dirty;
mod list;
mod write;

use std::sync::Arc;

use tidecache_api::{ring::Ring, v1::WritePolicy};
use tidecache_frontend::keepers::KeeperClient;

use self::dirty::DirtyObjectsClient;
pub use self::write::Write;
use crate::{
    bucket::{Bucket, Object},
    config::BucketConfig,
    error::{Code, Result},
    peers::Peers,
};

/// The buckets of the spec, in its order.
pub struct Buckets(Vec<ServedBucket>);

impl Buckets {
    pub fn new(buckets: Vec<ServedBucket>) -> Self {
        Self(buckets)
    }

    pub fn get(&self, name: &str) -> Result<&ServedBucket> {
        let missing =
            || Code::NoSuchBucket.because(format_args!("spec.edge.buckets has no bucket {name:?}"));
        self.iter().find(|bucket| bucket.name == name).ok_or_else(missing)
    }

    pub fn iter(&self) -> impl Iterator<Item = &ServedBucket> {
        self.0.iter()
    }
}

pub struct ServedBucket {
    pub name: String,
    pub has_volumes: bool,
    stored: Arc<dyn Bucket>,
    dirty: Arc<DirtyObjectsClient>,
    policy: WritePolicy,
    can_write_back: bool,
}

impl ServedBucket {
    pub fn new(
        config: &BucketConfig,
        stored: Arc<dyn Bucket>,
        keepers: &KeeperClient,
        peers: &Arc<Peers>,
    ) -> Self {
        Self {
            name: config.name.clone(),
            has_volumes: config.has_volumes(),
            stored,
            dirty: DirtyObjectsClient::new(config, keepers, peers).into(),
            policy: config.write_policy,
            can_write_back: config.keeping.is_some_and(|keeping| keeping.max_dirty_bytes > 0),
        }
    }

    /// The bucket as its origins have it, for the operations that dirty data does not affect.
    pub fn stored(&self) -> &Arc<dyn Bucket> {
        &self.stored
    }

    /// Called just before a new ring takes effect.
    pub fn note_new_ring(&self, ring: &Ring) {
        self.dirty.note_new_ring(ring);
        self.stored.note_new_ring();
    }

    /// `first_byte` says where a read that follows will begin, if that is known.
    pub async fn open(&self, key: &str, first_byte: Option<u64>) -> Result<Object> {
        self.check_readable(key)?;
        // The keeper is asked first, since what is no longer dirty is at the origin.
        let object = match self.dirty.find(key).await? {
            Some(dirty) => self.dirty.open(dirty),
            None => self.stored.open(key, first_byte).await?,
        };
        object.ok_or_else(|| Code::NoSuchKey.because(format_args!("there is no object {key:?}")))
    }

    /// Returns once the origin has every write that was acknowledged before the call.
    pub async fn flush(&self) -> Result<()> {
        self.dirty.flush_all().await
    }

    /// Whether a key is where the bucket's volumes are. Some stores take `/a\b` for `a/b`.
    fn is_reserved(&self, key: &str) -> bool {
        let first_part = || key.split(['/', '\\']).find(|part| !part.is_empty());
        self.has_volumes && first_part() == tidecache_volume::KEY_PREFIX.strip_suffix('/')
    }

    /// Whether listings leave a name out, because it is Tidecache's own.
    fn hides(&self, name: &str) -> bool {
        self.is_reserved(name) || self.stored.hides(name)
    }

    fn check_readable(&self, key: &str) -> Result<()> {
        tidecache_s3::check_key(key)?;
        if self.is_reserved(key) {
            return Err(Code::AccessDenied.because(format_args!(
                "the keys under {} hold the bucket's volumes",
                tidecache_volume::KEY_PREFIX
            )));
        }
        Ok(())
    }

    fn check_writable(&self, key: &str) -> Result<()> {
        self.check_readable(key)?;
        self.stored.check_storable(key)
    }
}
