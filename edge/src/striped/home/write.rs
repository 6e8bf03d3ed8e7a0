//! What a home writes to the origins: a key's new version, and the copies that some origins lack.

use tidecache_bucket::{Check, Found, Id, Spread, Versions};
use tidecache_s3::Conditions;

use super::{Home, Standing};
use crate::{
    bucket::Condition,
    error::{Code, Error},
    striped::{
        change::{Answer, Change, Refusal},
        chores::Chore,
        names::Name,
    },
};

fn check(condition: &Condition, found: &Found) -> Result<(), Error> {
    let failed = |reason| Err(Code::PreconditionFailed.because(reason));
    match (condition, &found.manifest) {
        (Condition::Absent, Some(_)) => failed("the object exists"),
        (Condition::Matches(_), None) => Err(Code::NoSuchKey.because("the object does not exist")),
        (Condition::Matches(tags), Some(old)) if !Conditions::lists(tags, &old.etag) => {
            failed("the object has another ETag")
        }
        (Condition::Revises(version), _) if *version != found.version => {
            failed("the object has changed")
        }
        _ => Ok(()),
    }
}

impl Home {
    /// The caller holds the key's lock, and found this cohort to be the home at `began`.
    pub async fn store_version(
        &self,
        name: &Name,
        Change { mut manifest, condition, .. }: Change,
        began: Standing,
    ) -> Answer<Found> {
        let _changing = self.changing.read().await;
        // Under another ring, another home may have changed or tidied the key meanwhile.
        if self.standing(name)? != began {
            return Err(Refusal::NotHome);
        }
        let is_unknown = |found: &Found| found.version == Id::default();
        // A write of an earlier home may have landed since the key was found to have no manifest.
        if manifest.deleted && self.cached(name)?.1.as_ref().is_some_and(is_unknown) {
            self.remember(name, began.epoch, None);
        }
        let old = self.current(name).await?;
        check(&condition, &old).map_err(Refusal::Failed)?;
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
        let stored = self.stores.get(name.0).store(name.1.space, &manifest).await;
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
            self.chores.put_off(Chore::Settle(name.clone()));
        }
        new
    }

    /// Makes the key's state durable, after every commit that came before.
    pub async fn spread(&self, name: &Name, check: Check) -> Answer<(Versions, Spread)> {
        let store = self.stores.get(name.0);
        let _key = self.key_locks.lock(name).await;
        let _changing = self.changing.read().await;
        let (began, cached) = self.cached(name)?;
        // With too many origins down for this, what is cached can still be served.
        let known = cached.map(|cached| cached.version);
        let versions = store.versions(&name.1, known).await?;
        // A manifest that a new home was storing meanwhile would look void.
        if !self.is_still_home(name, began) {
            return Err(Refusal::NotHome);
        }
        let found = versions.found();
        if known.is_some_and(|known| known != found.version) {
            self.remember(name, began.epoch, Some(&found));
        }
        let spread = store.spread(&versions, check).await?;
        Ok((versions, spread))
    }
}
