//! What a new ring, and the migration that comes before it, do to a home's manifests.

use tidecache_api::{
    internal::{Addressee, ImportRequest, handover::KnownKey},
    ring::Ring,
    slot::{SlotRange, covers},
    v1::Migration,
};
use tonic::Status;

use super::Home;
use crate::striped::{
    manifests::{Known, Manifests, Role},
    messages,
};

impl Home {
    /// Takes on the ring if it is newer, which ends any migration. `prepare` is called just before
    /// it takes effect. Returns whether it did.
    pub fn install(&self, ring: Ring, prepare: impl FnOnce(&Ring)) -> bool {
        let peers = &self.peers;
        let mut manifests = self.manifests.lock();
        if ring.epoch() <= peers.epoch() {
            return false;
        }
        prepare(&ring);
        // A cohort is taken out of the ring against its will only once its lease has run out.
        let has_missed_rings = ring.epoch() - 1 > peers.epoch();
        if !ring.has_member(peers.incarnation()) || (has_missed_rings && !peers.has_lease()) {
            manifests.note_absence();
        }
        peers.replace_ring(ring);
        manifests.begin_epoch(|slot| peers.owns(slot));
        true
    }

    /// The ring's epoch, and this cohort's part in that epoch's migration.
    pub fn migration(&self) -> (u64, Migration) {
        let manifests = self.manifests.lock();
        (self.peers.epoch(), manifests.migration())
    }

    /// Runs `look` if this cohort is the home of all that the ring of this epoch gives it. It stays
    /// so meanwhile.
    pub fn while_steady<T>(&self, epoch: u64, look: impl FnOnce() -> T) -> Option<T> {
        let manifests = self.manifests.lock();
        let has_ring = self.peers.epoch() == epoch && self.peers.is_member();
        (has_ring && !manifests.is_holding() && self.peers.has_lease()).then(look)
    }

    /// Makes this cohort the source of this epoch's migration.
    pub fn begin_export(&self, source: &Addressee) -> Result<(), Status> {
        let mut manifests = self.manifests.lock();
        self.peers.check_addressee(source)?;
        if !matches!(manifests.role, Role::Bystander) {
            return Err(Status::failed_precondition(
                "this cohort has already taken part in a migration in this epoch",
            ));
        }
        manifests.role = Role::Source { held: Vec::new() };
        Ok(())
    }

    /// Waits for the commits in progress, stops answering for the ranges, and gives their keys.
    pub async fn hold(
        &self,
        source: &Addressee,
        ranges: &[SlotRange],
    ) -> Result<impl Iterator<Item = KnownKey> + use<'_>, Status> {
        let _quiet = self.changing.write().await;
        let mut manifests = self.manifests.lock();
        self.peers.check_addressee(source)?;
        manifests.role = Role::Source { held: ranges.to_vec() };
        let keys = manifests.select(|slot| covers(ranges, slot));
        Ok(keys.into_iter().map(|(name, known)| KnownKey {
            key: Some(messages::key(&self.stores, &name)),
            state: Some(messages::state(&known.found)),
        }))
    }

    /// Takes the keys of one batch, if that is the next. They count once the next ring comes.
    pub fn import(&self, request: ImportRequest, keys: Vec<KnownKey>) -> Result<(), Status> {
        let mut manifests = self.manifests.lock();
        self.peers.check_addressee(&request.target.unwrap_or_default())?;
        if matches!(manifests.role, Role::Bystander) && request.sequence == 0 {
            self.peers.ranges_in(&request.ranges, false)?;
            let incoming = Manifests::new(manifests.capacity_bytes()).into();
            manifests.role = Role::Target { next_sequence: 0, is_sealed: false, incoming };
        }
        match &mut manifests.role {
            Role::Target { next_sequence, is_sealed, incoming }
                if *next_sequence == request.sequence && !*is_sealed =>
            {
                *next_sequence = request.sequence + 1;
                *is_sealed = request.seal;
                for KnownKey { key, state } in keys {
                    if let (Ok(name), Ok(found)) = (
                        messages::key_in(&self.stores, key),
                        messages::found(&state.unwrap_or_default()),
                    ) {
                        let slot = self.stores.slot_of(&name);
                        incoming.insert(name, Known { slot, found });
                    }
                }
            }
            _ => {
                return Err(Status::failed_precondition(
                    "a batch is missing, repeated, or follows the last one",
                ));
            }
        }
        Ok(())
    }
}
