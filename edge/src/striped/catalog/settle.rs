//! Settling a key: its state goes to every origin, and what it has replaced is retired.
//!
//! The pieces of a replaced manifest are usually its own. Those of a multipart upload are shared by
//! its parts and by each attempt to complete it. One rule makes them safe to remove: first end the
//! upload, or replace the part, and only then look at the object under its key's lock. A completion
//! checks its upload and parts under that lock, so it is either seen, or refused.

use std::sync::Arc;

use futures::future::BoxFuture;
use tidecache_bucket::{Check, Found, Id, Manifest, Space};

use super::{Catalog, uncancelled};
use crate::{
    config::Shortcut,
    error::{Code, Result},
    striped::{
        change::{Answer, Refusal, Settled},
        names::{Name, UPLOAD_PREFIX, name_in, upload_name},
        pieces::not_in,
    },
};

/// How many replaced manifests are in memory at once.
const RETIRED_AT_ONCE: usize = 64;
/// What is left after this many rounds waits for the key's next write, or a repair pass.
const MAX_ROUNDS: usize = 32;

impl Catalog {
    /// This may bring a failed commit into effect. It is boxed because settling a part settles its
    /// object.
    pub fn settle_here(
        self: &Arc<Self>,
        name: &Name,
        check: Check,
    ) -> BoxFuture<'static, Answer<Settled>> {
        let catalog = self.clone();
        let name = name.clone();
        Box::pin(uncancelled(async move {
            let _alone = catalog.home.lock_settling(&name).await;
            let mut copies_written = 0;
            let mut rounds = 0;
            loop {
                let (settled, has_more) = catalog.settle_some(&name, check).await?;
                copies_written += settled.copies_written;
                rounds += 1;
                if !has_more || rounds == MAX_ROUNDS {
                    return Ok(Settled { copies_written, ..settled });
                }
            }
        }))
    }

    /// Also says whether another round would retire more.
    async fn settle_some(self: &Arc<Self>, name: &Name, check: Check) -> Answer<(Settled, bool)> {
        let store = self.stores.get(name.0);
        let (versions, spread) = self.home.spread(name, check).await?;
        let found = versions.found();
        // While an origin is down, manifests pile up. Only the last one to be replaced is new work.
        let most = if spread.is_everywhere { RETIRED_AT_ONCE } else { 1 };
        let replaced = store.superseded(&versions, most).await?;
        let retired = match self.retire(name, &found, &replaced).await {
            Ok(retired) => retired,
            Err(_) if !spread.is_everywhere => Vec::new(),
            Err(error) => return Err(Refusal::Failed(error)),
        };
        let is_settled = store.prune(&versions, spread, |old| retired.contains(&old)).await;
        let has_read_all = is_settled || replaced.len() < most;
        let is_whole = spread.is_everywhere && versions.is_whole() && has_read_all;
        let stays = |old: &&Manifest| spread.is_everywhere && !retired.contains(&old.version);
        let retained = replaced.iter().filter(stays).flat_map(|old| &old.pieces);
        let settled = Settled {
            found: Found { is_settled, ..found },
            copies_written: spread.copies_written,
            is_whole,
            retained: retained.map(|piece| piece.id).collect(),
        };
        let has_more = retired.len() == RETIRED_AT_ONCE && !is_settled;
        Ok((settled, has_more))
    }

    /// Removes the pieces that only replaced manifests have. Returns the versions of those that
    /// no longer have any.
    async fn retire(
        self: &Arc<Self>,
        name: &Name,
        state: &Found,
        replaced: &[Manifest],
    ) -> Result<Vec<Id>> {
        let mut users = Vec::from_iter(state.manifest.clone());
        let has_unused = |old: &&Manifest| !not_in(&old.pieces, &users).is_empty();
        let with_garbage = Vec::from_iter(replaced.iter().filter(has_unused));
        if with_garbage.is_empty() {
            return Ok(replaced.iter().map(|old| old.version).collect());
        }
        let uploads = Vec::from_iter(with_garbage.iter().filter_map(|old| old.upload.as_ref()));
        match (name.1.space, uploads.first()) {
            (_, None) => {}
            (Space::Objects, _) if self.shortcut == Some(Shortcut::RetireUnlocked) => {
                for (upload, _) in uploads {
                    let is_open = self.find_upload(name, *upload).await.is_ok();
                    if is_open || self.pieces.in_use().await?.contains(upload) {
                        return Ok(Vec::new());
                    }
                }
            }
            (Space::Objects, _) => {
                // A completion can fail after it has published its object, and leave its upload open.
                for (upload, _) in uploads {
                    let record = upload_name(name.0, *upload);
                    if self.settle(&record, Check::Names).await?.found.manifest.is_some() {
                        self.end_upload(name, *upload).await?;
                    }
                }
                let (versions, _) = self.home.spread(name, Check::Names).await?;
                users.extend(versions.found().manifest);
            }
            (Space::Uploads, _) if name.1.name.starts_with(UPLOAD_PREFIX) => {}
            // A completion that lands late could not be shown to have lost this part.
            (Space::Uploads, _) if !self.stores.get(name.0).is_filled().await => {
                return Ok(Vec::new());
            }
            (Space::Uploads, Some((_, key))) => {
                users.extend(self.completed_object(&name_in(name.0, key)).await?);
            }
        }

        let in_use = self.pieces.in_use().await?;
        let mut retired = Vec::new();
        let mut garbage = Vec::new();
        for old in replaced {
            let unused = not_in(&old.pieces, &users);
            if !unused.iter().any(|piece| in_use.contains(&piece.id)) {
                retired.push(old.version);
                garbage.extend(unused);
            }
        }
        self.pieces.remove(name.0, &garbage).await.map(|()| retired)
    }

    /// An object's manifest, after every completion that has begun to commit.
    pub async fn completed_object(
        self: &Arc<Self>,
        object: &Name,
    ) -> Result<Option<Arc<Manifest>>> {
        let settled = self.settle(object, Check::Names).await?;
        if !settled.is_whole {
            // A completion that failed may have left its manifest on the origin that is down.
            let reason = "an upload's parts stay while an origin is down";
            return Err(Code::ServiceUnavailable.because(reason));
        }
        Ok(settled.found.manifest)
    }
}
