//! Finding and storing one key's manifests.

mod list;
mod tidy;
mod versions;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};

pub use self::{
    list::{Listed, Page},
    tidy::Spread,
    versions::Versions,
};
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
/// A manifest that was listed can be superseded and removed before it is read.
const LOOKUP_ATTEMPTS: usize = 3;
const REMOVED_NAMES: usize = 1000;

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
        let mut attempt = 1;
        loop {
            match self.find_once(key).await? {
                Err(_) if attempt < LOOKUP_ATTEMPTS => attempt += 1,
                outcome => return outcome,
            }
        }
    }

    /// The inner error is one that another attempt may not meet.
    async fn find_once(&self, key: &Key) -> Result<Result<Found, Error>, Error> {
        let quorum = self.origins.read_quorum();
        let action = || format!("look up {:?}", key.name);
        // An origin with nothing may be new, or have been emptied, so it does not end the wait.
        let enough = |given: &[(usize, Listing)]| {
            let newest = || given.iter().filter_map(|(_, listing)| listing.names.first());
            let holders = newest().filter(|&name| Some(name) == newest().min()).count();
            newest().count() >= quorum && holders > self.code.parity()
        };
        let answers = self.origins.list(&key.stem(), "", LOOKUP_NAMES, enough).await;
        let answers = answers.at_least(quorum, action)?;
        let is_in_doubt = holders(&answers)
            .first_key_value()
            .is_some_and(|(_, positions)| self.is_in_doubt(positions.len(), answers.given.len()));
        // If the newest is void, the state may be further down than the first few names.
        let answers = match is_in_doubt {
            true => self.list_versions(key).await.at_least(quorum, action)?,
            false => answers,
        };
        Ok(self.judge(key, answers, None).await.map(|versions| versions.found()))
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
        let mut reads = FuturesUnordered::new();
        let mut failures = Vec::new();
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
        let name = names::manifest(space, manifest);
        let bytes = Bytes::from(manifest.encode());
        let action = || format!("store the manifest of {:?}", manifest.key);
        if bytes.len() > manifest::MAX_BYTES {
            return Err(Error::origins(action(), vec!["it is over 16 MiB".to_owned()]));
        }
        let put = |origin: Arc<Origin>| {
            let name = name.clone();
            let bytes = bytes.clone();
            async move { origin.put(&name, vec![bytes]).await }
        };
        let answers = self.origins.ask(put, |_| false).await;
        Ok(answers.at_least(self.origins.write_quorum(), action)?.failures.is_empty())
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
                    origin.list(prefix, &after, REMOVED_NAMES).await?;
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
