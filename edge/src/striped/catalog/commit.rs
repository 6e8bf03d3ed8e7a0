//! Making a manifest a key's state, at the key's home.

use std::sync::Arc;

use tidecache_api::internal::Ticket;
use tidecache_bucket::{Found, Space};

use super::{Catalog, uncancelled};
use crate::{
    bucket::Condition,
    config::Shortcut,
    error::Code,
    striped::{
        change::{Answer, Change, Refusal},
        names::Name,
    },
};

impl Catalog {
    /// Gives the manifest its version, and makes it the key's state.
    pub async fn commit_here(
        self: &Arc<Self>,
        name: &Name,
        change: Change,
        ticket: Option<Ticket>,
    ) -> Answer<Found> {
        let catalog = self.clone();
        let name = name.clone();
        let pin = self.pieces.pins.pin(change.manifest.pieces.iter().map(|piece| piece.id));
        uncancelled(async move {
            let _pin = pin;
            let ticket = ticket.filter(|_| catalog.shortcut != Some(Shortcut::NoTickets));
            let arrived = catalog.home.admit(&name, ticket)?;
            let _key = catalog.home.lock_key(&name).await;
            // These checks may call other homes, so they come before what holds up a hand-over.
            catalog.check_pieces(&name, &change, arrived.epoch).await?;
            catalog.home.store_version(&name, change, arrived).await
        })
        .await
    }

    /// Refuses a manifest whose pieces may be removed, now or later. The caller holds the key's lock.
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
                let floor =
                    self.stores.floor(name.0).current(self.stores.get(name.0), epoch).await?;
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
}
