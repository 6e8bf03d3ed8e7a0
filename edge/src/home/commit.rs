//! Making a manifest a key's state.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidecache_api::internal::Ticket;
use tidecache_bucket::{Found, Id, Manifest, Space};
use tidecache_s3::Conditions;

use super::{Answer, Refusal, uncancelled};
use crate::{
    embedded::Shortcut,
    error::{Code, Error},
    manifests::Name,
    node::Node,
    upkeep::Chore,
};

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

/// What a commit asks for.
#[derive(Clone)]
pub struct Change {
    pub manifest: Manifest,
    pub condition: Condition,
    /// If the manifest completes an upload, the numbers of the parts whose pieces it has.
    pub parts: Vec<u32>,
}

impl Change {
    pub fn new(manifest: Manifest, condition: Condition) -> Self {
        Self { manifest, condition, parts: Vec::new() }
    }
}

impl Node {
    pub fn ticket_here(&self, name: &Name) -> Answer<Ticket> {
        let epoch = self.standing(name)?.epoch;
        Ok(self.home.arrivals.lock().ticket(name, epoch))
    }

    /// Gives the manifest its version, and makes it the key's state.
    pub async fn commit_here(
        self: &Arc<Self>,
        name: &Name,
        change: Change,
        ticket: Option<Ticket>,
    ) -> Answer<Found> {
        let node = self.clone();
        let name = name.clone();
        let pin = self.pins.pin(change.manifest.pieces.iter().map(|piece| piece.id));
        uncancelled(async move {
            let _pin = pin;
            let arrived = node.standing(&name)?;
            let ticket = ticket.filter(|_| node.shortcut != Some(Shortcut::NoTickets));
            if !node.home.arrivals.lock().admit(&name, arrived.epoch, ticket) {
                return Err(Refusal::NotHome);
            }
            let _key = node.home.key_locks.lock(&name).await;
            // These checks may call other homes, so they must not hold up a hand-over.
            node.check_pieces(&name, &change, arrived.epoch).await?;
            let _changing = node.changing.read().await;
            // Under another ring, another home may have changed or tidied the key meanwhile.
            if node.standing(&name)? != arrived {
                return Err(Refusal::NotHome);
            }
            node.store_version(&name, change, arrived).await
        })
        .await
    }

    /// Refuses a manifest whose pieces may be removed, now or later. Needs the key's lock.
    async fn check_pieces(
        self: &Arc<Self>,
        name: &Name,
        change: &Change,
        epoch: u64,
    ) -> Answer<()> {
        let Change { manifest, condition, parts } = change;
        match (condition, name.1.space, &manifest.upload) {
            // The key's state has the same pieces.
            (Condition::Revises(_), ..) => Ok(()),
            (_, Space::Objects, Some((upload, _))) => {
                let checked = self.check_parts(name, *upload, parts, &manifest.pieces).await;
                checked.map_err(Refusal::Failed)
            }
            _ if self.shortcut == Some(Shortcut::NoFloor) => Ok(()),
            _ => {
                let bucket = &self.buckets[name.0];
                let floor = bucket.floor.current(&bucket.store, epoch).await?;
                if manifest.pieces.iter().all(|piece| piece.id >= floor) {
                    return Ok(());
                }
                Err(Refusal::Failed(Code::ServiceUnavailable.because(
                    "a repair pass may have taken this upload for garbage, as its edge cohort was \
                     outside the ring or has a slow clock; send it again",
                )))
            }
        }
    }

    /// Needs the key's lock, and `changing`.
    async fn store_version(
        self: &Arc<Self>,
        name: &Name,
        Change { mut manifest, condition, .. }: Change,
        began: super::Standing,
    ) -> Answer<Found> {
        let is_unknown = |found: &Found| found.version == Id::default();
        // A write of an earlier home may have landed since the key was found to have no manifest.
        if manifest.deleted && self.cached(name)?.1.as_ref().is_some_and(is_unknown) {
            self.remember(name, began.epoch, None);
        }
        let old = self.current(name).await?;
        condition.check(&old).map_err(Refusal::Failed)?;
        // A tombstone that is there may be from a delete that reached too few origins.
        if manifest.deleted && is_unknown(&old) {
            return Ok(old);
        }
        manifest.key.clone_from(&name.1.name);
        manifest.version = match condition {
            Condition::Revises(version) => version.revised(),
            _ => old.version.later(),
        };
        // The lookup may have taken long.
        if !self.is_still_home(name, began) {
            return Err(Refusal::NotHome);
        }
        let stored = self.store(name.0).store(name.1.space, &manifest).await;
        let new = stored.map_err(Refusal::from).and_then(|is_everywhere| {
            // Another cohort may have become its home meanwhile, and cached the old state.
            if !self.is_still_home(name, began) {
                let cut_off = "this edge cohort was cut off during the write";
                return Err(Refusal::Failed(Code::ServiceUnavailable.because(cut_off)));
            }
            let is_settled = is_everywhere && old.manifest.is_none() && !manifest.deleted;
            Ok(Found::new(manifest.into(), is_settled))
        });
        self.remember(name, began.epoch, new.as_ref().ok());
        if !new.as_ref().is_ok_and(|new| new.is_settled) {
            self.put_off(Chore::Settle(name.clone()));
        }
        new
    }
}
