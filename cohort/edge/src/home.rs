//! What a cohort does as a key's home: the only one that caches or changes its manifests.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidecache_bucket::{Check, Found, Id, Manifest};
use tidecache_s3::Conditions;
use tokio::sync::OwnedMutexGuard;

use crate::{
    error::{Code, Error, of_storage},
    manifests::{Known, Name},
    node::Node,
    upkeep::Chore,
};

/// Why a cohort gives no state for a key.
pub enum Refusal {
    /// Nothing was done.
    NotHome,
    Failed(Error),
}

impl From<tidecache_bucket::Error> for Refusal {
    fn from(error: tidecache_bucket::Error) -> Self {
        Self::Failed(of_storage(error))
    }
}

pub type Answer<T> = Result<T, Refusal>;

/// What must be true of a key for a commit to go ahead.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Condition {
    Always,
    Absent,
    /// It has one of these ETags.
    Matches(String),
    /// It has this version, and the new manifest only gives its chunks other places.
    Revises(Id),
}

impl Condition {
    pub fn check(&self, found: &Found) -> Result<(), Error> {
        let failed = |reason| Err(Code::PreconditionFailed.because(reason));
        match (self, &found.manifest) {
            (Self::Absent, Some(_)) => failed("the object exists"),
            (Self::Matches(_), None) => Err(Code::NoSuchKey.because("the object does not exist")),
            (Self::Matches(tags), Some(old)) if !Conditions::lists(tags, &old.etag) => {
                failed("the object has another ETag")
            }
            (Self::Revises(version), _) if *version != found.version => {
                failed("the object has changed")
            }
            _ => Ok(()),
        }
    }
}

/// A lock for each key that is being read from the origins or changed.
#[derive(Default)]
pub struct KeyLocks(Mutex<HashMap<Name, Arc<tokio::sync::Mutex<()>>>>);

struct KeyGuard<'a> {
    locks: &'a KeyLocks,
    name: &'a Name,
    guard: Option<OwnedMutexGuard<()>>,
}

impl KeyLocks {
    async fn lock<'a>(&'a self, name: &'a Name) -> KeyGuard<'a> {
        let mut held = KeyGuard { locks: self, name, guard: None };
        let lock = self.0.lock().entry(name.clone()).or_default().clone();
        held.guard = Some(lock.lock_owned().await);
        held
    }
}

impl Drop for KeyGuard<'_> {
    fn drop(&mut self) {
        let mut locks = self.locks.0.lock();
        self.guard = None;
        if locks.get(self.name).is_some_and(|lock| Arc::strong_count(lock) == 1) {
            locks.remove(self.name);
        }
    }
}

/// Runs a change to its end even if the caller goes away, or the cache would not learn of it.
async fn uncancelled<T: Send + 'static>(
    work: impl Future<Output = Answer<T>> + Send + 'static,
) -> Answer<T> {
    tokio::spawn(work)
        .await
        .unwrap_or_else(|error| Err(Refusal::Failed(Code::InternalError.because(error))))
}

impl Node {
    /// The epoch, and what is cached of the key.
    fn cached(&self, name: &Name) -> Answer<(u64, Option<Found>)> {
        let (slot, mut manifests) = (self.slot_of(name), self.manifests.lock());
        if !self.owns(slot) || manifests.is_held(slot) || !self.has_lease() {
            return Err(Refusal::NotHome);
        }
        Ok((self.ring.borrow().epoch(), manifests.get(name)))
    }

    /// Under another ring than that of `epoch`, the key may have had another home meanwhile.
    fn remember(&self, name: &Name, epoch: u64, found: Option<&Found>) {
        let (slot, mut manifests) = (self.slot_of(name), self.manifests.lock());
        match found.filter(|_| self.owns(slot) && self.ring.borrow().epoch() == epoch) {
            Some(found) => manifests.insert(name.clone(), Known { slot, found: found.clone() }),
            None => manifests.remove(name),
        }
    }

    /// Needs the key's lock.
    async fn current(self: &Arc<Self>, name: &Name) -> Answer<Found> {
        let (epoch, cached) = self.cached(name)?;
        if let Some(found) = cached {
            return Ok(found);
        }
        let found = self.store(name.0).find(&name.1).await?;
        self.remember(name, epoch, Some(&found));
        if !found.is_settled {
            self.put_off(Chore::Replaced { name: name.clone(), old: None });
        }
        Ok(found)
    }

    pub async fn lookup_here(self: &Arc<Self>, name: &Name) -> Answer<Found> {
        if let (_, Some(found)) = self.cached(name)? {
            return Ok(found);
        }
        let _key = self.key_locks.lock(name).await;
        self.current(name).await
    }

    /// Gives the manifest its version, and makes it the key's state.
    pub async fn commit_here(
        self: &Arc<Self>,
        name: &Name,
        mut manifest: Manifest,
        condition: Condition,
    ) -> Answer<Found> {
        let (node, name) = (self.clone(), name.clone());
        let _pin = self.pins.pin(manifest.pieces.iter().map(|piece| piece.id));
        uncancelled(async move {
            let (_pin, _key) = (_pin, node.key_locks.lock(&name).await);
            let _changing = node.changing.read().await;
            let epoch = node.ring.borrow().epoch();
            let old = node.current(&name).await?;
            condition.check(&old).map_err(Refusal::Failed)?;
            // A tombstone that is there may be from a delete that reached too few origins.
            if manifest.deleted && old.version == Id::default() {
                return Ok(old);
            }
            manifest.key.clone_from(&name.1.name);
            manifest.version = match condition {
                Condition::Revises(version) => version.revised(),
                _ => old.version.later(),
            };
            let stored = node.store(name.0).store(name.1.space, &manifest).await;
            let new = stored.map(|is_everywhere| {
                let is_settled = is_everywhere && old.manifest.is_none() && !manifest.deleted;
                Found::new(manifest.into(), is_settled)
            });
            // Another cohort may have become its home meanwhile, and cached the old state.
            let new = new.map_err(Refusal::from).and_then(|new| {
                let cut_off = Code::ServiceUnavailable
                    .because("this edge cohort was cut off during the write");
                node.cached(&name).map(|_| new).map_err(|_| Refusal::Failed(cut_off))
            });
            node.remember(&name, epoch, new.as_ref().ok());
            if !new.as_ref().is_ok_and(|new| new.is_settled) {
                node.put_off(Chore::Replaced { name: name.clone(), old: old.manifest });
            }
            new
        })
        .await
    }

    /// As [`tidecache_bucket::Bucket::settle`], which may bring a failed commit into effect.
    pub async fn settle_here(
        self: &Arc<Self>,
        name: &Name,
        check: Check,
    ) -> Answer<(Found, usize)> {
        let (node, name) = (self.clone(), name.clone());
        uncancelled(async move {
            let _key = node.key_locks.lock(&name).await;
            let _changing = node.changing.read().await;
            let (epoch, cached) = node.cached(&name)?;
            let settled = node.store(name.0).settle(&name.1, check).await;
            // With too many origins down to tidy up, what is cached can still be served.
            if let (Some(cached), Ok((found, _))) = (cached, &settled)
                && cached.version != found.version
            {
                node.remember(&name, epoch, Some(found));
            }
            Ok(settled?)
        })
        .await
    }
}
