//! What a cohort does as a key's home: the only one that caches or changes its manifests.

mod commit;
mod floor;
mod locks;
mod settle;
mod tickets;

use std::sync::Arc;

use parking_lot::Mutex;
use tidecache_bucket::Found;

pub use self::{
    commit::{Change, Condition},
    floor::Floor,
    settle::{Settled, not_in},
};
use self::{locks::KeyLocks, tickets::Arrivals};
use crate::{
    error::{Code, Error, of_storage},
    manifests::{Known, Name},
    node::Node,
    upkeep::Chore,
};

/// Why a cohort gives no state for a key.
pub enum Refusal {
    /// Nothing was done, and the caller may ask again.
    NotHome,
    Failed(Error),
}

impl From<tidecache_bucket::Error> for Refusal {
    fn from(error: tidecache_bucket::Error) -> Self {
        Self::Failed(of_storage(error))
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotHome => {
                Code::ServiceUnavailable.because("no edge cohort is serving this key")
            }
            Refusal::Failed(error) => error,
        }
    }
}

pub type Answer<T> = Result<T, Refusal>;

/// What puts the work on each key in order.
#[derive(Default)]
pub struct Home {
    /// Held while a key's state is read from the origins or changed.
    key_locks: KeyLocks,
    /// Held while a key is settled, so that two chores do not remove the same pieces.
    settle_locks: KeyLocks,
    arrivals: Mutex<Arrivals>,
}

/// When this cohort was found to be a key's home.
#[derive(Clone, Copy, PartialEq)]
struct Standing {
    epoch: u64,
    /// As [`crate::manifests::Manifests::absences`].
    absences: u64,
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
    /// What is cached of a key whose home this is.
    fn cached(&self, name: &Name) -> Answer<(Standing, Option<Found>)> {
        let slot = self.slot_of(name);
        let mut manifests = self.manifests.lock();
        if !self.owns(slot) || manifests.is_held(slot) || !self.has_lease() {
            return Err(Refusal::NotHome);
        }
        let epoch = self.ring.borrow().epoch();
        Ok((Standing { epoch, absences: manifests.absences }, manifests.get(name)))
    }

    fn standing(&self, name: &Name) -> Answer<Standing> {
        self.cached(name).map(|(standing, _)| standing)
    }

    /// Whether the key has had no other home since. Needs `changing` to have been held all along.
    fn is_still_home(&self, name: &Name, since: Standing) -> bool {
        self.standing(name).is_ok_and(|now| now.absences == since.absences)
    }

    /// Under another ring than that of `epoch`, the key may have had another home meanwhile.
    fn remember(&self, name: &Name, epoch: u64, found: Option<&Found>) {
        let slot = self.slot_of(name);
        let mut manifests = self.manifests.lock();
        match found.filter(|_| self.owns(slot) && self.ring.borrow().epoch() == epoch) {
            Some(found) => manifests.insert(name.clone(), Known { slot, found: found.clone() }),
            None => manifests.remove(name),
        }
    }

    /// Needs the key's lock.
    async fn current(self: &Arc<Self>, name: &Name) -> Answer<Found> {
        let (standing, cached) = self.cached(name)?;
        if let Some(found) = cached {
            return Ok(found);
        }
        let found = self.store(name.0).find(&name.1).await?;
        self.remember(name, standing.epoch, Some(&found));
        if !found.is_settled {
            self.put_off(Chore::Settle(name.clone()));
        }
        Ok(found)
    }

    pub async fn lookup_here(self: &Arc<Self>, name: &Name) -> Answer<Found> {
        if let (_, Some(found)) = self.cached(name)? {
            return Ok(found);
        }
        let _key = self.home.key_locks.lock(name).await;
        // Reading the origins takes a large future, which a hit should not have to move about.
        Box::pin(self.current(name)).await
    }
}
