//! The manifests of all keys. Each call goes to the key's home, which may be this cohort.

mod commit;
mod fence;
mod list;
mod settle;
mod uploads;

use std::{sync::Arc, time::Duration};

use tidecache_api::internal;
use tidecache_bucket::{Check, Found, Manifest};
use tokio::time::Instant;
use tonic::Status;

pub use self::{fence::Fence, uploads::no_such_upload};
use super::{
    change::{Answer, Change, Refusal, Settled},
    chores::Chores,
    home::Home,
    messages::{self, Client},
    names::Name,
    pieces::Pieces,
    stores::Stores,
};
use crate::{
    bucket::Condition,
    config::Shortcut,
    error::{self, Code, Result, of_storage, unreachable},
    peers::{Owner, Peers},
    wire,
};

/// How long a change waits for its key to have a home, and a lookup before it asks the origins.
const CHANGE_PATIENCE: Duration = Duration::from_secs(10);
const LOOKUP_PATIENCE: Duration = Duration::from_secs(1);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(50);

pub struct Catalog {
    stores: Arc<Stores>,
    peers: Arc<Peers>,
    home: Arc<Home>,
    pieces: Arc<Pieces>,
    chores: Arc<Chores>,
    /// Only a simulation sets this.
    shortcut: Option<Shortcut>,
}

/// Runs a change to its end even if the caller goes away, or the cache would not learn of it.
async fn uncancelled<T: Send + 'static>(
    work: impl Future<Output = Answer<T>> + Send + 'static,
) -> Answer<T> {
    tokio::spawn(work)
        .await
        .unwrap_or_else(|error| Err(Refusal::Failed(Code::InternalError.because(error))))
}

impl Catalog {
    pub fn new(
        stores: &Arc<Stores>,
        peers: &Arc<Peers>,
        home: &Arc<Home>,
        pieces: &Arc<Pieces>,
        chores: &Arc<Chores>,
        shortcut: Option<Shortcut>,
    ) -> Self {
        Self {
            stores: stores.clone(),
            peers: peers.clone(),
            home: home.clone(),
            pieces: pieces.clone(),
            chores: chores.clone(),
            shortcut,
        }
    }

    /// Has the key's home do something. `None` if no home could be reached in time; a call that
    /// was cut off may still take effect, and is made again only if it `can_repeat`.
    async fn at_home<A, H, T>(
        &self,
        name: &Name,
        can_repeat: bool,
        patience: Duration,
        here: impl Fn() -> H,
        there: impl Fn(Client) -> T,
    ) -> Result<Option<A>>
    where
        H: Future<Output = Answer<A>>,
        T: Future<Output = std::result::Result<Result<A>, Status>>,
    {
        let mut deadline = None;
        loop {
            match self.peers.owner(self.stores.slot_of(name)) {
                Owner::Here => match here().await {
                    Ok(answer) => return Ok(Some(answer)),
                    Err(Refusal::Failed(error)) => return Err(error),
                    Err(Refusal::NotHome) => {}
                },
                Owner::Peer(home) => match there(messages::client(&self.peers, &home)).await {
                    Ok(answer) => return answer.map(Some),
                    Err(status) => match error::in_status(&status) {
                        Some(error) => return Err(error),
                        None if can_repeat || status.code() == tonic::Code::FailedPrecondition => {}
                        None => return Err(unreachable(&status)),
                    },
                },
                Owner::Nobody => {}
            }
            if Instant::now() >= *deadline.get_or_insert_with(|| Instant::now() + patience) {
                return Ok(None);
            }
            let _ = tokio::time::timeout(ASK_AGAIN_AFTER, self.peers.ring_changed()).await;
        }
    }

    pub async fn lookup(self: &Arc<Self>, name: &Name) -> Result<Found> {
        let there = |mut home: Client| async move {
            Ok(messages::found(home.lookup(messages::key(&self.stores, name)).await?.get_ref()))
        };
        match self.at_home(name, true, LOOKUP_PATIENCE, || self.home.lookup(name), there).await? {
            Some(found) => Ok(found),
            None => Box::pin(self.stores.get(name.0).find(&name.1)).await.map_err(of_storage),
        }
    }

    /// Unless the condition is what fails, a commit that fails may still take effect.
    pub async fn commit(self: &Arc<Self>, name: &Name, change: Change) -> Result<Found> {
        let change = &change;
        let here = || self.commit_here(name, change.clone(), None);
        let there = |mut home: Client| async move {
            let request = internal::CommitRequest {
                key: Some(messages::key(&self.stores, name)),
                manifest: change.manifest.encode().into(),
                condition: wire::json(&change.condition),
                parts: change.parts.clone(),
                ticket: self.take_ticket(&mut home, name).await?,
            };
            Ok(messages::found(home.commit(request).await?.get_ref()))
        };
        let answer = self.at_home(name, false, CHANGE_PATIENCE, here, there).await?;
        answer.ok_or_else(|| Refusal::NotHome.into())
    }

    /// Nothing has been committed if this fails, so the failure says to try again.
    async fn take_ticket(
        &self,
        home: &mut Client,
        name: &Name,
    ) -> std::result::Result<Option<internal::Ticket>, Status> {
        match home.prepare(messages::key(&self.stores, name)).await {
            Ok(answer) => {
                let internal::PrepareResponse { ticket, floor } = answer.into_inner();
                self.stores.floor(name.0).learn(floor.parse().unwrap_or_default());
                Ok(ticket)
            }
            // The home runs the first release.
            Err(status) if status.code() == tonic::Code::Unimplemented => Ok(None),
            Err(_) => Err(Refusal::NotHome.into()),
        }
    }

    pub async fn settle(self: &Arc<Self>, name: &Name, check: Check) -> Result<Settled> {
        let there = |mut home: Client| async move {
            let key = Some(messages::key(&self.stores, name));
            let request = internal::SettleRequest { key, check_contents: check == Check::Contents };
            Ok(messages::settled(home.settle(request).await?.get_ref()))
        };
        self.at_home(name, true, CHANGE_PATIENCE, || self.settle_here(name, check), there)
            .await?
            .ok_or_else(|| Refusal::NotHome.into())
    }

    pub async fn delete(self: &Arc<Self>, name: &Name, condition: Condition) -> Result<()> {
        let tombstone = Manifest::tombstone(&name.1.name);
        self.commit(name, Change::new(tombstone, condition)).await.map(drop)
    }

    /// Commits a manifest that is no tombstone, and returns it with its version.
    pub async fn publish(self: &Arc<Self>, name: &Name, change: Change) -> Result<Arc<Manifest>> {
        let committed = self.commit(name, change).await?.manifest;
        committed.ok_or_else(|| Code::InternalError.because("the key's home stored no manifest"))
    }
}
