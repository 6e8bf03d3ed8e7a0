//! Finding, storing and tidying one key's manifests.

mod list;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};

pub use self::list::{Listed, Page};
use crate::{
    Bucket, Error, Id, Key, Manifest, Space,
    format::{
        manifest,
        names::{self, ManifestName},
    },
    origin::{Answers, Fault, Listing, Origin},
};

/// The newest name comes first, so a lookup needs few.
const LOOKUP_NAMES: usize = 4;
const SETTLE_NAMES: usize = 1000;

/// A key's state.
#[derive(Debug, Clone, Default)]
pub struct Found {
    /// The newest version, even if that is a deletion.
    pub version: Id,
    pub manifest: Option<Arc<Manifest>>,
    /// Every origin that was heard has this version, and no other.
    pub is_settled: bool,
}

impl Found {
    pub fn new(manifest: Arc<Manifest>, is_settled: bool) -> Self {
        let version = manifest.version;
        Self { version, manifest: Some(manifest).filter(|manifest| !manifest.deleted), is_settled }
    }
}

/// How far a repair trusts what an origin lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Check {
    Names,
    /// Reads every copy.
    Contents,
}

/// Each manifest's name, in order, with the positions of the origins that hold it.
type Holders = BTreeMap<String, Vec<usize>>;

fn holders(answers: &Answers<Listing>) -> Holders {
    let mut holders = Holders::new();
    for (position, listing) in &answers.given {
        for (name, _) in
            listing.names.iter().filter(|(name, _)| ManifestName::parse(name).is_some())
        {
            holders.entry(name.clone()).or_default().push(*position);
        }
    }
    holders
}

async fn read_copy(origin: &Origin, space: Space, name: &str) -> Result<Manifest, Fault> {
    let bytes = origin.get(name, None, manifest::MAX_BYTES).await?.concat();
    let manifest = Manifest::decode(&bytes).map_err(Fault::Damaged)?;
    let is_itself = names::manifest(space, &manifest) == name;
    is_itself.then_some(manifest).ok_or(Fault::Damaged("belongs under another name"))
}

impl Bucket {
    /// The newest state that has been acknowledged, or a newer one.
    pub async fn find(&self, key: &Key) -> Result<Found, Error> {
        // A manifest that was listed can be superseded and removed before it is read.
        match self.find_once(key).await? {
            Ok(found) => Ok(found),
            Err(_) => self.find_once(key).await?,
        }
    }

    async fn find_once(&self, key: &Key) -> Result<Result<Found, Error>, Error> {
        let (stem, quorum) = (key.stem(), self.origins.read_quorum());
        // An origin with nothing may be new, or have been emptied, so it does not end the wait.
        let enough = |given: &[(usize, Listing)]| {
            given.iter().filter(|(_, listing)| !listing.names.is_empty()).count() >= quorum
        };
        let answers = self.origins.list(&stem, "", LOOKUP_NAMES, enough).await;
        let answers = answers.at_least(quorum, || format!("look up {:?}", key.name))?;
        let holders = holders(&answers);
        let Some((name, positions)) = holders.first_key_value() else {
            return Ok(Ok(Found { is_settled: true, ..Found::default() }));
        };
        let is_settled = holders.len() == 1 && positions.len() == answers.given.len();
        let manifest = self.read_manifest(key, name, positions).await;
        Ok(manifest.map(|manifest| Found::new(manifest.into(), is_settled)))
    }

    async fn read_manifest(
        &self,
        key: &Key,
        name: &str,
        positions: &[usize],
    ) -> Result<Manifest, Error> {
        if let Some(ManifestName { version, summary: None, .. }) = ManifestName::parse(name) {
            return Ok(Manifest { version, ..Manifest::tombstone(&key.name) });
        }
        let read = self.read_nearest(key.space, name, positions).await;
        read.map_err(|failures| {
            Error::origins(format!("read the manifest of {:?}", key.name), failures)
        })
    }

    /// Tries one holder after another, each as soon as the last has failed or is overdue.
    async fn read_nearest(
        &self,
        space: Space,
        name: &str,
        positions: &[usize],
    ) -> Result<Manifest, Vec<String>> {
        let mut untried: Vec<_> =
            positions.iter().map(|&position| &self.origins[position]).collect();
        untried.sort_by_cached_key(|origin| {
            std::cmp::Reverse((origin.is_down(), origin.latency_ms().to_bits()))
        });
        let (mut reads, mut failures) = (FuturesUnordered::new(), Vec::new());
        loop {
            let mut patience = Duration::MAX;
            if let Some(origin) = untried.pop() {
                patience = Duration::from_secs_f32(origin.health().usual_limit_ms() / 1000.0);
                reads.push(async move {
                    read_copy(origin, space, name).await.map_err(|f| origin.blame(&f))
                });
            }
            match tokio::time::timeout(patience, reads.next()).await {
                Ok(Some(Ok(manifest))) => return Ok(manifest),
                Ok(Some(Err(failure))) => failures.push(failure),
                Ok(None) => return Err(failures),
                Err(_) => {}
            }
        }
    }

    /// Stores a manifest, and says whether every origin took it. After a failure, it may still
    /// take effect.
    pub async fn store(&self, space: Space, manifest: &Manifest) -> Result<bool, Error> {
        let (name, bytes) = (names::manifest(space, manifest), Bytes::from(manifest.encode()));
        let action = || format!("store the manifest of {:?}", manifest.key);
        if bytes.len() > manifest::MAX_BYTES {
            return Err(Error::origins(action(), vec!["it is over 16 MiB".to_owned()]));
        }
        let put = |origin: Arc<Origin>| {
            let (name, bytes) = (name.clone(), bytes.clone());
            async move { origin.put(&name, vec![bytes]).await }
        };
        let answers = self.origins.ask(put, |_| false).await;
        Ok(answers.at_least(self.origins.write_quorum(), action)?.failures.is_empty())
    }

    /// Copies the newest manifest to the origins that lack it, and removes older ones. A tombstone
    /// goes too, once there is nothing left for it to hide. The state is settled only if every
    /// origin took part. Also returns how many copies were written.
    pub async fn settle(&self, key: &Key, check: Check) -> Result<(Found, usize), Error> {
        let (stem, action) = (key.stem(), || format!("tidy up {:?}", key.name));
        let answers = self.origins.list(&stem, "", SETTLE_NAMES, |_| false).await;
        let answers = answers.at_least(self.origins.write_quorum(), action)?;
        let is_whole =
            answers.failures.is_empty() && answers.given.iter().all(|(_, l)| !l.is_truncated);
        let mut holders = holders(&answers);
        let Some((name, positions)) = holders.pop_first() else {
            return Ok((Found { is_settled: is_whole, ..Found::default() }, 0));
        };
        let manifest = self.read_manifest(key, &name, &positions).await?;

        let (name, bytes) = (&name, &Bytes::from(manifest.encode()));
        let heard = |position| answers.given.iter().find(|(other, _)| *other == position);
        let copies = self.origins.ask_patiently(async |position, origin| {
            let (_, listing) = heard(position).ok_or(Fault::Missing)?;
            let is_sound = match check {
                Check::Names => listing.names.contains(&(name.clone(), bytes.len() as u64)),
                Check::Contents => read_copy(origin, key.space, name).await.is_ok(),
            };
            if !is_sound {
                origin.put(name, vec![bytes.clone()]).await?;
            }
            Ok(usize::from(!is_sound))
        });
        let copies = copies.await.at_least(self.origins.write_quorum(), action)?;

        let removals = self.origins.ask_patiently(async |position, origin| {
            for (older, _) in holders.iter().filter(|(_, positions)| positions.contains(&position))
            {
                origin.delete(older).await?;
            }
            Ok(())
        });
        let mut is_settled =
            removals.await.failures.is_empty() && is_whole && copies.failures.is_empty();
        if is_settled && manifest.deleted {
            let removals = self.origins.ask_patiently(|_, origin| origin.delete(name)).await;
            is_settled = removals.failures.is_empty();
        }
        Ok((Found::new(manifest.into(), is_settled), copies.given.iter().map(|(_, n)| n).sum()))
    }

    /// Removes the manifests of all keys with this prefix, leaving no tombstones.
    pub async fn purge(&self, space: Space, prefix: &str) -> Result<(), Error> {
        self.remove_all(&space.prefix(prefix)).await
    }

    pub(crate) async fn remove_all(&self, prefix: &str) -> Result<(), Error> {
        let removals = self.origins.ask_patiently(async |_, origin| {
            let mut after = String::new();
            loop {
                let Listing { names, is_truncated } =
                    origin.list(prefix, &after, SETTLE_NAMES).await?;
                let names: Vec<_> = names.into_iter().map(|(name, _)| name).collect();
                origin.delete_each(&names).await?;
                match names.last().filter(|_| is_truncated) {
                    Some(last) => after.clone_from(last),
                    None => return Ok(()),
                }
            }
        });
        removals.await.at_least(self.origins.len(), || "remove garbage".to_owned()).map(drop)
    }
}
