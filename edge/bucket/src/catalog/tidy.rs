//! Bringing the origins to hold one manifest of a key, or none.
//!
//! The steps are [`Bucket::versions`], [`Bucket::spread`], [`Bucket::superseded`], removing those
//! manifests' pieces, and [`Bucket::prune`]. In that order, a superseded manifest stays until its
//! chunks are gone, and a tombstone until there is nothing left to hide. So a copy that lands after
//! its tombstone has gone is always one without chunks, which is void.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};

use super::{Check, Found, Versions, read_copy, versions::Copies};
use crate::{Bucket, Error, Id, Key, Manifest, format::names::ManifestName, origin::Fault};

const MANIFESTS_AT_ONCE: usize = 8;

/// What [`Bucket::spread`] did.
#[derive(Debug, Clone, Copy)]
pub struct Spread {
    pub copies_written: usize,
    /// Every origin has the key's state, and nothing newer.
    pub is_everywhere: bool,
}

impl Bucket {
    /// Copies the state to the origins that lack it, and removes what is void. No other process may
    /// have been storing the key while `versions` was listed: its manifest would look void.
    pub async fn spread(&self, versions: &Versions, check: Check) -> Result<Spread, Error> {
        let Versions { key, answers, void, state, .. } = versions;
        let state = state.as_ref().map(|((name, _), m)| (name, Bytes::from(m.encode())));
        let copies = self.origins.ask_patiently(async |position, origin| {
            let heard = answers.given.iter().find(|(other, _)| *other == position);
            let (_, listing) = heard.ok_or(Fault::Missing)?;
            origin.delete_each(&held_at(position, void)).await?;
            let Some((name, bytes)) = &state else { return Ok(0) };
            let is_sound = match check {
                Check::Names => listing.names.contains(&(name.to_string(), bytes.len() as u64)),
                Check::Contents => read_copy(origin, key.space, name).await.is_ok(),
            };
            if !is_sound {
                origin.put(name, vec![bytes.clone()]).await?;
            }
            Ok(usize::from(!is_sound))
        });
        let action = || format!("tidy up {:?}", key.name);
        let copies = copies.await.at_least(self.origins.write_quorum(), action)?;
        Ok(Spread {
            copies_written: copies.given.iter().map(|(_, count)| count).sum(),
            is_everywhere: copies.failures.is_empty(),
        })
    }

    /// Up to `most` of the manifests that the state has replaced, newest first.
    pub async fn superseded(
        &self,
        versions: &Versions,
        most: usize,
    ) -> Result<Vec<Manifest>, Error> {
        let read = |copies: Copies| self.read_superseded(&versions.key, copies);
        let older = Vec::from_iter(versions.older.iter().take(most).cloned());
        futures::stream::iter(older).map(read).buffered(MANIFESTS_AT_ONCE).try_collect().await
    }

    /// A manifest with no sound copy is given with no pieces. A repair pass finds those.
    async fn read_superseded(
        &self,
        key: &Key,
        (name, positions): Copies,
    ) -> Result<Manifest, Error> {
        let error = match self.read_manifest(key, &name, &positions).await {
            Ok(manifest) => return Ok(manifest),
            Err(error) => error,
        };
        for position in positions {
            match read_copy(&self.origins[position], key.space, &name).await {
                Ok(manifest) => return Ok(manifest),
                Err(Fault::Missing | Fault::Damaged(_)) => {}
                Err(_) => return Err(error),
            }
        }
        let version = ManifestName::parse(&name).ok_or(error)?.version;
        Ok(Manifest { version, ..Manifest::tombstone(&key.name) })
    }

    /// Removes the superseded manifests with these versions, whose pieces are gone. If that is all
    /// of them and the state is a tombstone, it goes too. Returns whether nothing else is left.
    pub async fn prune(
        &self,
        versions: &Versions,
        spread: Spread,
        gone: impl Fn(Id) -> bool,
    ) -> bool {
        let is_gone =
            |(name, _): &&Copies| ManifestName::parse(name).is_some_and(|name| gone(name.version));
        let pruned = Vec::from_iter(versions.older.iter().filter(is_gone).cloned());
        let removals = self.origins.ask_patiently(async |position, origin| {
            origin.delete_each(&held_at(position, &pruned)).await
        });
        let is_alone = removals.await.failures.is_empty()
            && pruned.len() == versions.older.len()
            && versions.is_whole()
            && spread.is_everywhere;
        match &versions.state {
            Some(((name, _), manifest)) if is_alone && manifest.deleted => {
                if !self.is_filled().await {
                    return false;
                }
                let removals = self.origins.ask_patiently(|_, origin| origin.delete(name));
                removals.await.failures.is_empty()
            }
            _ => is_alone,
        }
    }

    /// Spreads the key's state and prunes all else. Also returns how many copies were written.
    #[deprecated(note = "it leaves the old chunks; use `versions`, `spread` and `prune`")]
    pub async fn settle(&self, key: &Key, check: Check) -> Result<(Found, usize), Error> {
        let versions = self.versions(key, None).await?;
        let spread = self.spread(&versions, check).await?;
        let is_settled = self.prune(&versions, spread, |_| true).await;
        Ok((Found { is_settled, ..versions.found() }, spread.copies_written))
    }
}

/// The names among these that one origin holds.
fn held_at(position: usize, all: &[Copies]) -> Vec<String> {
    let held = all.iter().filter(|(_, positions)| positions.contains(&position));
    held.map(|(name, _)| name.clone()).collect()
}
