//! What a cohort does as a key's home: the only one that caches or changes its manifests.

mod locks;
mod rings;
mod tickets;
mod write;

use std::sync::Arc;

use parking_lot::Mutex;
use tidecache_api::internal::Ticket;
use tidecache_bucket::Found;
use tokio::sync::RwLock;

use self::{
    locks::{KeyGuard, KeyLocks},
    tickets::Arrivals,
};
use super::{
    change::{Answer, Refusal},
    chores::{Chore, Chores},
    manifests::{Known, Manifests},
    names::Name,
    stores::Stores,
};
use crate::peers::Peers;

pub struct Home {
    /// The ring changes only while this is locked.
    manifests: Mutex<Manifests>,
    /// Whatever changes a key on the origins shares this lock, so that a hand-over can wait for it.
    changing: RwLock<()>,
    /// A key's lock is held while its state is read from the origins or changed.
    key_locks: KeyLocks,
    /// A key's lock is held while it is settled, so that two chores do not remove the same pieces.
    settle_locks: KeyLocks,
    arrivals: Mutex<Arrivals>,
    stores: Arc<Stores>,
    peers: Arc<Peers>,
    chores: Arc<Chores>,
}

/// When this cohort was found to be a key's home.
#[derive(Clone, Copy, PartialEq)]
pub struct Standing {
    pub epoch: u64,
    /// The value of [`Manifests::absences`] at that time.
    absences: u64,
}

impl Home {
    pub(super) fn new(
        stores: &Arc<Stores>,
        peers: &Arc<Peers>,
        chores: &Arc<Chores>,
        capacity_bytes: usize,
    ) -> Self {
        Self {
            manifests: Manifests::new(capacity_bytes).into(),
            changing: RwLock::default(),
            key_locks: KeyLocks::default(),
            settle_locks: KeyLocks::default(),
            arrivals: Mutex::default(),
            stores: stores.clone(),
            peers: peers.clone(),
            chores: chores.clone(),
        }
    }

    /// The memory that is set aside for manifests.
    pub fn capacity_bytes(&self) -> u64 {
        self.manifests.lock().capacity_bytes() as u64
    }

    pub async fn lock_key<'a>(&'a self, name: &'a Name) -> KeyGuard<'a> {
        self.key_locks.lock(name).await
    }

    pub async fn lock_settling<'a>(&'a self, name: &'a Name) -> KeyGuard<'a> {
        self.settle_locks.lock(name).await
    }

    pub fn ticket(&self, name: &Name) -> Answer<Ticket> {
        let epoch = self.standing(name)?.epoch;
        Ok(self.arrivals.lock().ticket(name, epoch))
    }

    /// Lets a commit begin, unless this is not the key's home or the ticket is out of date.
    pub fn admit(&self, name: &Name, ticket: Option<Ticket>) -> Answer<Standing> {
        let standing = self.standing(name)?;
        let is_admitted = self.arrivals.lock().admit(name, standing.epoch, ticket);
        is_admitted.then_some(standing).ok_or(Refusal::NotHome)
    }

    /// What is cached of a key whose home this is.
    fn cached(&self, name: &Name) -> Answer<(Standing, Option<Found>)> {
        let slot = self.stores.slot_of(name);
        let mut manifests = self.manifests.lock();
        if !self.peers.owns(slot) || manifests.is_held(slot) || !self.peers.has_lease() {
            return Err(Refusal::NotHome);
        }
        let epoch = self.peers.epoch();
        Ok((Standing { epoch, absences: manifests.absences }, manifests.get(name)))
    }

    fn standing(&self, name: &Name) -> Answer<Standing> {
        self.cached(name).map(|(standing, _)| standing)
    }

    /// Whether the key has had no other home since. The caller has held `changing` all along.
    fn is_still_home(&self, name: &Name, since: Standing) -> bool {
        self.standing(name).is_ok_and(|now| now.absences == since.absences)
    }

    /// Under another ring than that of `epoch`, the key may have had another home meanwhile.
    fn remember(&self, name: &Name, epoch: u64, found: Option<&Found>) {
        let slot = self.stores.slot_of(name);
        let mut manifests = self.manifests.lock();
        match found.filter(|_| self.peers.owns(slot) && self.peers.epoch() == epoch) {
            Some(found) => manifests.insert(name.clone(), Known { slot, found: found.clone() }),
            None => manifests.remove(name),
        }
    }

    /// The caller holds the key's lock.
    async fn current(&self, name: &Name) -> Answer<Found> {
        let (standing, cached) = self.cached(name)?;
        if let Some(found) = cached {
            return Ok(found);
        }
        let found = self.stores.get(name.0).find(&name.1).await?;
        self.remember(name, standing.epoch, Some(&found));
        if !found.is_settled {
            self.chores.put_off(Chore::Settle(name.clone()));
        }
        Ok(found)
    }

    pub async fn lookup(&self, name: &Name) -> Answer<Found> {
        if let (_, Some(found)) = self.cached(name)? {
            return Ok(found);
        }
        let _key = self.key_locks.lock(name).await;
        // Reading the origins takes a large future, which a hit should not have to move about.
        Box::pin(self.current(name)).await
    }
}
