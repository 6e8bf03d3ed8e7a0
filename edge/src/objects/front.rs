//! A bucket as clients see it: what its keeper has that is dirty, over what its origins have.

use std::{
    ops::Range,
    sync::{Arc, atomic::AtomicBool},
};

use futures::StreamExt;
use tidecache_api::v1::WritePolicy;
use tidecache_bucket::{Key, Manifest, Space};
use tidecache_origin::{Info, PROBE_PREFIX};

use super::Download;
use crate::{
    BucketConfig,
    error::{Code, Error, Result},
    node::{BucketId, Node},
    peers::wire,
    plain::Plain,
};

/// An object can change, or be flushed, between being looked up and being read.
const MAX_ATTEMPTS: usize = 3;

pub struct Front {
    pub name: String,
    pub backing: Backing,
    pub policy: WritePolicy,
    /// The spec gives it a keeper, for write-back or for volumes.
    pub is_keepable: bool,
    pub can_write_back: bool,
    pub has_volumes: bool,
    pub has_had_keeper: AtomicBool,
}

pub enum Backing {
    Striped(BucketId),
    Plain(Arc<Plain>),
}

/// One version of an object.
pub struct Object {
    key: String,
    pub info: Info,
    front: Arc<Front>,
    source: Source,
}

enum Source {
    Striped(BucketId, Arc<Manifest>),
    Plain(Arc<Plain>),
    Dirty { sequence: u64 },
}

impl Front {
    pub fn new(config: &BucketConfig, backing: Backing) -> Self {
        Self {
            name: config.name.clone(),
            backing,
            policy: config.write_policy,
            is_keepable: config.keeping.is_some(),
            can_write_back: config.keeping.is_some_and(|keeping| keeping.max_dirty_bytes > 0),
            has_volumes: config.keeping.is_some_and(|keeping| keeping.volume_cache_bytes.is_some()),
            has_had_keeper: false.into(),
        }
    }

    /// Whether a key is where the bucket's volumes are. Some stores take `/a\b` for `a/b`.
    pub fn is_reserved(&self, key: &str) -> bool {
        let first_part = || key.split(['/', '\\']).find(|part| !part.is_empty());
        self.has_volumes && first_part() == tidecache_volume::KEY_PREFIX.strip_suffix('/')
    }

    /// Whether listings leave a name out, because it is Tidecache's own.
    pub fn hides(&self, name: &str) -> bool {
        let last_part = name.rsplit('/').next().unwrap_or(name);
        self.is_reserved(name) || (self.plain().is_some() && last_part.starts_with(PROBE_PREFIX))
    }

    pub fn check_readable(&self, key: &str) -> Result<()> {
        tidecache_s3::check_key(key)?;
        if self.is_reserved(key) {
            return Err(Code::AccessDenied.because(format_args!(
                "the keys under {} hold the bucket's volumes",
                tidecache_volume::KEY_PREFIX
            )));
        }
        Ok(())
    }

    pub fn check_writable(&self, key: &str) -> Result<()> {
        self.check_readable(key)?;
        self.plain().map_or(Ok(()), |plain| Ok(plain.origin.check_key(key)?))
    }

    pub fn plain(&self) -> Option<&Arc<Plain>> {
        if let Backing::Plain(plain) = &self.backing { Some(plain) } else { None }
    }
}

impl Object {
    pub fn manifest(&self) -> Option<&Manifest> {
        if let Source::Striped(_, manifest) = &self.source { Some(manifest) } else { None }
    }
}

/// Whether to look the object up again after this error, on an attempt that counts from 1.
pub fn is_worth_repeating(error: &Error, attempt: usize) -> bool {
    error.code == Code::OperationAborted && attempt < MAX_ATTEMPTS
}

pub fn name_in(bucket: BucketId, key: &str) -> crate::manifests::Name {
    (bucket, Key { space: Space::Objects, name: key.to_owned() })
}

impl Node {
    pub fn front(&self, name: &str) -> Result<&Arc<Front>> {
        let missing =
            || Code::NoSuchBucket.because(format_args!("spec.edge.buckets has no bucket {name:?}"));
        self.fronts.iter().find(|front| front.name == name).ok_or_else(missing)
    }

    pub fn plain(&self, name: &str) -> Result<&Arc<Plain>> {
        self.front(name)?.plain().ok_or_else(|| {
            Code::NoSuchBucket.because(format_args!("the bucket {name} is erasure-coded"))
        })
    }

    pub fn plains(&self) -> impl Iterator<Item = &Arc<Plain>> {
        self.fronts.iter().filter_map(|front| front.plain())
    }

    /// `first_byte` says where a read that follows will begin, if that is known.
    pub async fn open(
        self: &Arc<Self>,
        bucket: &str,
        key: &str,
        first_byte: Option<u64>,
    ) -> Result<Object> {
        let front = self.front(bucket)?;
        front.check_readable(key)?;
        let missing = || Code::NoSuchKey.because(format_args!("there is no object {key:?}"));
        // In this order: what is no longer dirty is at the origin.
        let (info, source) = match (self.find_dirty(front, key).await?, &front.backing) {
            (Some(dirty), _) if dirty.is_deleted => return Err(missing()),
            (Some(dirty), _) => (
                wire::info_in(dirty.info.unwrap_or_default()),
                Source::Dirty { sequence: dirty.sequence },
            ),
            (None, Backing::Plain(plain)) => {
                let info = Box::pin(self.stat(plain, key, first_byte)).await;
                (
                    info.map_err(
                        |error| if error.code == Code::NoSuchKey { missing() } else { error },
                    )?,
                    Source::Plain(plain.clone()),
                )
            }
            (None, &Backing::Striped(id)) => {
                let manifest =
                    self.lookup(&name_in(id, key)).await?.manifest.ok_or_else(missing)?;
                let Manifest { etag, headers, version, .. } = &*manifest;
                (
                    Info {
                        size: manifest.size(),
                        etag: etag.clone(),
                        modified: version.time(),
                        headers: headers.clone(),
                    },
                    Source::Striped(id, manifest),
                )
            }
        };
        Ok(Object { key: key.to_owned(), info, front: front.clone(), source })
    }

    /// Returns once the first bytes are at hand, so that most failures come before any.
    pub async fn download(
        self: &Arc<Self>,
        object: &Object,
        range: Range<u64>,
    ) -> Result<Download> {
        let range = range.start..range.end.min(object.info.size);
        let mut parts = match &object.source {
            Source::Striped(bucket, manifest) => {
                self.download_stripes(*bucket, manifest.clone(), range)
            }
            Source::Plain(plain) => self.download_blocks(plain, &object.key, &object.info, range),
            Source::Dirty { sequence } => {
                Box::pin(self.download_dirty(&object.front, *sequence, &object.info.etag, range))
                    .await?
            }
        };
        let first = parts.next().await.transpose()?;
        Ok(futures::stream::iter(first.map(Ok)).chain(parts.fuse()).boxed())
    }
}
