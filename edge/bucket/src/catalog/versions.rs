//! Which of a key's manifests is its state.
//!
//! Usually that is the newest. But an origin can carry out a put long after its sender gave up, when
//! the key has been deleted and tidied up, so a manifest on at most R origins is in doubt. It is
//! *void*, and passed over, if the other origins prove that it was never acknowledged or has been
//! removed. With a 6 + 3 code, that takes four filled origins that lack it, or that lack their
//! chunk of one of its pieces. An acknowledged manifest is missing from at most three.
//!
//! A cohort that is cut off can have all of its puts land late. So a manifest that is about to
//! replace another is void too if its chunks have been removed, however many origins have it.

use std::sync::Arc;

use futures::{FutureExt, StreamExt, TryStreamExt, future::join_all};

use super::{Found, Holders, holders};
use crate::{
    Bucket, Error, Id, Key, Manifest, Stripe,
    format::names::{self, ManifestName},
    origin::{Answers, Listing},
};

const LISTED_NAMES: usize = 1000;
const PIECES_AT_ONCE: usize = 32;

/// A manifest's name, and the positions of the origins that hold it.
pub(super) type Copies = (String, Vec<usize>);

/// All that the origins hold of one key.
pub struct Versions {
    pub(super) key: Key,
    pub(super) answers: Answers<Listing>,
    /// These are newer than the state.
    pub(super) void: Vec<Copies>,
    pub(super) state: Option<(Copies, Arc<Manifest>)>,
    /// The older versions, newest first.
    pub(super) older: Vec<Copies>,
}

impl Versions {
    /// Every origin was heard, and listed all that it has of the key.
    pub fn is_whole(&self) -> bool {
        let is_cut = self.answers.given.iter().any(|(_, listing)| listing.is_truncated);
        self.answers.failures.is_empty() && !is_cut
    }

    pub fn found(&self) -> Found {
        let Some(((_, positions), manifest)) = &self.state else {
            // The next write must outrank what is void, which a later outage could hide the proof of.
            let newest = self.void.first().and_then(|(name, _)| ManifestName::parse(name));
            let version = newest.map_or(Id::default(), |name| name.version);
            return Found { version, manifest: None, is_settled: self.void.is_empty() };
        };
        let is_alone = self.void.is_empty() && self.older.is_empty();
        Found::new(manifest.clone(), is_alone && positions.len() == self.answers.given.len())
    }
}

/// What the origins say of one chunk.
#[derive(Clone, Copy, PartialEq)]
enum Presence {
    Present,
    /// A filled origin lacks it.
    Absent,
    Unheard,
    /// The chunk's origin is new, or no longer in the list.
    Excused,
}

impl Bucket {
    /// Whether a manifest on this many of the origins that were heard may be void.
    pub(super) fn is_in_doubt(&self, holders: usize, heard: usize) -> bool {
        holders <= self.code.parity() && holders < heard
    }

    /// Asks every origin, and fails unless enough for a write answer. It changes nothing.
    /// `known` is a version that the caller has stored or found, whose chunks need no second look.
    pub async fn versions(&self, key: &Key, known: Option<Id>) -> Result<Versions, Error> {
        let answers = self.list_versions(key).await;
        let action = || format!("tidy up {:?}", key.name);
        self.judge(key, answers.at_least(self.origins.write_quorum(), action)?, known).await
    }

    pub(super) async fn list_versions(&self, key: &Key) -> Answers<Listing> {
        self.origins.list(&key.stem(), "", LISTED_NAMES, |_| false).await
    }

    pub(super) async fn judge(
        &self,
        key: &Key,
        answers: Answers<Listing>,
        known: Option<Id>,
    ) -> Result<Versions, Error> {
        let mut names: Holders = holders(&answers);
        let mut void = Vec::new();
        let mut state = None;
        // Which origins are filled is asked only if it matters, and then once.
        let filled = self.filled_origins().shared();
        while let Some((name, positions)) = names.pop_first() {
            let is_in_doubt = self.is_in_doubt(positions.len(), answers.given.len());
            if is_in_doubt && self.is_disowned(&name, &answers, &filled.clone().await?) {
                void.push((name, positions));
                continue;
            }
            let manifest = self.read_manifest(key, &name, &positions).await?;
            let is_replacing = !names.is_empty() && known != Some(manifest.version);
            if (is_in_doubt || is_replacing)
                && !manifest.deleted
                && self.has_removed_piece(&manifest, &filled.clone().await?, is_in_doubt).await?
            {
                void.push((name, positions));
                continue;
            }
            state = Some(((name, positions), manifest.into()));
            break;
        }
        Ok(Versions { key: key.clone(), answers, void, state, older: names.into_iter().collect() })
    }

    /// Whether more than R filled origins lack a manifest. One with a newer manifest does not
    /// count, as it may have had this one until a moment ago.
    fn is_disowned(&self, name: &str, answers: &Answers<Listing>, filled: &[usize]) -> bool {
        let lacks_it = |(position, listing): &&(usize, Listing)| {
            filled.contains(position) && listing.names.iter().all(|(other, _)| **other > *name)
        };
        answers.given.iter().filter(lacks_it).count() > self.code.parity()
    }

    /// Whether the origins prove that one of a manifest's pieces has been removed.
    pub async fn has_lost_pieces(&self, manifest: &Manifest) -> Result<bool, Error> {
        self.has_removed_piece(manifest, &self.filled_origins().await?, true).await
    }

    /// If that is left open for a manifest that `is_in_doubt`, it fails.
    async fn has_removed_piece(
        &self,
        manifest: &Manifest,
        filled: &[usize],
        is_in_doubt: bool,
    ) -> Result<bool, Error> {
        let stripes = Vec::from_iter(manifest.pieces.iter().filter_map(|p| p.stripes().next()));
        let check = |stripe| async move {
            self.is_removed(stripe, filled)
                .await
                .or_else(|open| (!is_in_doubt).then_some(false).ok_or(open))
        };
        let checks = futures::stream::iter(stripes).map(check).buffer_unordered(PIECES_AT_ONCE);
        checks.try_any(std::future::ready).await
    }

    /// Fails if the stripe cannot be read, and only an origin that is down could say why.
    async fn is_removed(&self, stripe: Stripe, filled: &[usize]) -> Result<bool, Error> {
        let stripe = &stripe;
        let look = async |(index, position): (usize, Option<usize>)| {
            let Some(position) = position else { return (Presence::Excused, None) };
            let origin = &self.origins[position];
            if origin.is_down() {
                return (Presence::Unheard, Some(format!("{} is down", origin.label())));
            }
            match origin.list(&names::chunk(stripe, index), "", 1).await {
                Ok(listing) if !listing.names.is_empty() => (Presence::Present, None),
                Ok(_) if filled.contains(&position) => (Presence::Absent, None),
                Ok(_) => (Presence::Excused, None),
                Err(fault) => (Presence::Unheard, Some(origin.blame(&fault))),
            }
        };
        let positions = self.origins.locate(&stripe.places).into_iter();
        let chunks = join_all(positions.enumerate().map(look)).await;
        let count = |wanted| chunks.iter().filter(|(presence, _)| *presence == wanted).count();
        if count(Presence::Absent) > stripe.chunk_count() - stripe.data {
            return Ok(true);
        }
        if count(Presence::Present) < stripe.data && count(Presence::Unheard) > 0 {
            let failures = chunks.into_iter().filter_map(|(_, failure)| failure);
            return Err(Error::origins("tell whether an object is deleted", failures.collect()));
        }
        Ok(false)
    }
}
