//! Gets and puts, tried until they succeed or time is up, and carrying a group through a move.

use std::{collections::BTreeSet, pin::pin, sync::Arc, time::Duration};

use futures::{
    StreamExt, TryStreamExt,
    future::{Either, select},
};

use crate::{
    Action, Network, Plan, Plans,
    message::Tag,
    quorum::{Again, Round},
};

const PATIENCE: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(2);
const CARRIED_AT_ONCE: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the key starts with no group's prefix")]
    NoGroup,
    #[error("too few sites have answered within {PATIENCE:?}; a write may yet take effect")]
    Unavailable,
}

/// Savings in print that break linearizability. The simulator puts each back, to see it caught.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shortcut {
    /// An ABD read skips its write-back whenever its own quorum agrees.
    SmallAgreement,
    /// A CAS server gives a chunk without marking its version final.
    UnmarkedChunks,
    /// A CAS read finalizes only at the k servers that give it chunks.
    PartialFinalize,
}

#[derive(Debug, Default)]
pub struct Got {
    pub value: Option<Vec<u8>>,
    pub took_one_round: bool,
    pub(crate) tag: Tag,
}

pub struct Client<N> {
    pub site: String,
    pub network: N,
    pub plans: Plans,
    pub shortcut: Option<Shortcut>,
}

impl<N: Network> Client<N> {
    pub fn new(site: &str, network: N) -> Self {
        Self { site: site.to_owned(), network, plans: Plans::default(), shortcut: None }
    }

    pub async fn get(&self, key: &[u8]) -> Result<Got, Error> {
        self.in_time(async {
            loop {
                match self.read(&*self.plan(key)?, key).await {
                    Ok(got) => return Ok(got),
                    Err(Again) => self.network.sleep(PAUSE).await,
                }
            }
        })
        .await
    }

    /// With no value, this deletes the key.
    pub async fn put(&self, key: &[u8], value: Option<&[u8]>) -> Result<(), Error> {
        let mut tag = None;
        self.in_time(async {
            while self.write(&*self.plan(key)?, key, value, &mut tag).await.is_err() {
                self.network.sleep(PAUSE).await;
            }
            Ok(())
        })
        .await
    }

    /// Once this succeeds, the plan's previous layout has nothing that is needed.
    pub async fn carry_all(&self, plan: &Plan) -> Result<(), Error> {
        let Some(layout) = &plan.previous else { return Ok(()) };
        let mut from = plan.prefix.as_bytes().to_vec();
        self.plans.learn(plan);
        loop {
            let round = Round::of_previous(plan, layout, &from);
            let pages = self
                .in_time(async {
                    self.ask(round, &|_| Action::Keys).await.map_err(|Again| Error::Unavailable)
                })
                .await?;
            // Past the end of any server's page, the others may have left out a key that it has.
            let Some(end) = pages.iter().filter_map(|(_, page)| page.keys.last()).min() else {
                return Ok(());
            };
            let keys: BTreeSet<_> = pages
                .iter()
                .flat_map(|(_, page)| &page.keys)
                .filter(|&key| key <= end)
                .map(|key| key.to_vec())
                .collect();
            let gets = futures::stream::iter(keys)
                .map(|key| async move { self.get(&key).await.map(drop) });
            gets.buffer_unordered(CARRIED_AT_ONCE).try_collect::<()>().await?;
            from = [&end[..], &[0]].concat();
        }
    }

    fn plan(&self, key: &[u8]) -> Result<Arc<Plan>, Error> {
        self.plans.for_key(key).ok_or(Error::NoGroup)
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        match select(pin!(work), self.network.sleep(PATIENCE)).await {
            Either::Left((done, _)) => done,
            Either::Right(_) => Err(Error::Unavailable),
        }
    }
}
