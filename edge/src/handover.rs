//! Moving slots to another cohort with all that is cached in them.
//!
//! Chunks and blocks never change, so they are copied while both cohorts serve. Then the source waits for the
//! commits in progress, holds the slots, and copies their manifests.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use prost::Message;
use tidecache_api::{
    internal::{self, Addressee, Handover, cohort_client::CohortClient, handover::KnownKey},
    ring::Ring,
    slot::SlotRange,
};
use tidecache_layers::Layer;
use tonic::{Status, transport::Channel};

use crate::{
    cache::Snapshot,
    manifests::{Known, Manifests, Role, covers},
    node::Node,
    peers::wire,
};

/// A batch ends with the stripe or manifest that fills it.
const BATCH_BYTES: usize = 1 << 20;

fn refuse(reason: &str) -> Status {
    Status::failed_precondition(reason)
}

/// The source's end of one migration.
struct Sender {
    client: CohortClient<Channel>,
    next: internal::ImportRequest,
    batch: Handover,
    bytes: usize,
    records: u64,
}

impl Sender {
    async fn note(&mut self, bytes: usize) -> Result<(), Status> {
        self.bytes = self.bytes + bytes;
        self.records = self.records + 1;
        if self.bytes >= BATCH_BYTES { self.send(false).await } else { Ok(()) }
    }

    async fn send(&mut self, seal: bool) -> Result<(), Status> {
        let records = std::mem::take(&mut self.batch).encode_to_vec().into();
        let sent = self
            .client
            .import(internal::ImportRequest { records, seal, ..self.next.clone() })
            .await;
        self.bytes = 0;
        self.next.sequence = self.next.sequence + 1;
        sent.map(drop)
            .map_err(|status| Status::aborted(format!("the target failed: {}", status.message())))
    }
}

impl Node {
    pub fn check_identity(&self, cluster_id: &str, incarnation: u64) -> Result<(), Status> {
        let is_us = (cluster_id, incarnation) == (&self.cluster_id, self.incarnation);
        is_us.then_some(()).ok_or_else(|| {
            refuse("the message is for another process than the one at this address")
        })
    }

    pub fn check(&self, addressee: &Addressee) -> Result<(), Status> {
        self.check_identity(&addressee.cluster_id, addressee.incarnation)?;
        (addressee.epoch == self.ring.borrow().epoch())
            .then_some(())
            .ok_or_else(|| refuse("the message is for another epoch"))
    }

    /// Takes on a newer ring, which ends any migration.
    pub fn install(&self, ring: Ring) {
        let mut manifests = self.manifests.lock();
        if ring.epoch() > self.ring.borrow().epoch() {
            for front in self.fronts.iter().filter(|front| ring.keeper(&front.name).is_some()) {
                front.has_had_keeper.store(true, Relaxed);
            }
            // It may have missed changes while it was no member.
            self.plains().for_each(|plain| plain.forget(None));
            // A cohort is taken out of the ring against its will only once its lease has run out.
            let has_missed_rings = ring.epoch() - 1 > self.ring.borrow().epoch();
            if !ring.has_member(self.incarnation) || (has_missed_rings && !self.has_lease()) {
                manifests.note_absence();
            }
            self.ring.send_replace(ring.into());
            self.ring_changed.notify_waiters();
            manifests.begin_epoch(|slot| self.owns(slot));
            self.report_now.notify_one();
        }
    }

    fn ranges_in(
        &self,
        ranges: &[internal::SlotRange],
        are_ours: bool,
    ) -> Result<Vec<SlotRange>, Status> {
        let ranges: Result<Vec<SlotRange>, _> = ranges.iter().map(SlotRange::try_from).collect();
        let are_right = |ranges: &Vec<SlotRange>| {
            ranges.is_sorted_by(|a, b| a.last < b.first)
                && ranges
                    .iter()
                    .flat_map(|range| range.slots())
                    .all(|slot| self.owns(slot) == are_ours)
        };
        ranges.ok().filter(are_right).ok_or_else(|| {
            refuse("the slots are not the source's to give, or not the target's to take")
        })
    }

    /// On success the ranges stay held until the next ring. Returns the stripes and keys sent.
    pub async fn export(&self, request: internal::ExportRequest) -> Result<u64, Status> {
        let source = request.source.unwrap_or_default();
        let address = request
            .target_address
            .parse()
            .map_err(|_| refuse("the target's address is not host:port"))?;
        let ranges = &self.ranges_in(&request.ranges, true)?;
        {
            let mut manifests = self.manifests.lock();
            self.check(&source)?;
            if !matches!(manifests.role, Role::Bystander) {
                return Err(refuse(
                    "this cohort has already taken part in a migration in this epoch",
                ));
            }
            manifests.role = Role::Source { held: Vec::new() };
        }
        let target = Some(Addressee { incarnation: request.target_incarnation, ..source.clone() });
        let mut sender = Sender {
            client: CohortClient::new(self.peers.network.bulk_channel(address)),
            next: internal::ImportRequest { target, ranges: request.ranges, ..Default::default() },
            batch: Handover::default(),
            bytes: 0,
            records: 0,
        };
        for found in self.chunks.walk(|about| covers(ranges, about.slot())) {
            tokio::task::coop::consume_budget().await;
            let Some(Snapshot { about, chunks, popularity }) = found else { continue };
            let idle_seconds = self.chunks.idle_seconds(&about);
            let message = self.stripe_message(about.bucket, &about.stripe, chunks.into_iter());
            let bytes = message.encoded_len();
            sender.batch.stripes.push(internal::CachedStripe {
                popularity,
                idle_seconds,
                ..message
            });
            sender.note(bytes).await?;
        }
        for id in self.blocks.select(|slot| covers(ranges, slot)) {
            let Some(data) = self.blocks.copy(id).await else { continue };
            sender.batch.blocks.push(wire::block(id, data.clone()));
            sender.note(data.len()).await?;
        }
        let keys = {
            let _quiet = self.changing.write().await;
            let mut manifests = self.manifests.lock();
            self.check(&source)?;
            manifests.role = Role::Source { held: ranges.clone() };
            manifests.select(|slot| covers(ranges, slot))
        };
        for (name, Known { found, .. }) in keys {
            let message =
                KnownKey { key: Some(self.key_message(&name)), state: Some(wire::state(&found)) };
            let bytes = message.encoded_len();
            sender.batch.keys.push(message);
            sender.note(bytes).await?;
        }
        sender.send(true).await.map(|()| sender.records)
    }

    /// What belongs to a bucket that this cohort does not have is passed over.
    pub async fn import(&self, request: internal::ImportRequest) -> Result<(), Status> {
        let Handover { stripes, keys, blocks } = Handover::decode(request.records.clone())
            .map_err(|error| refuse(&error.to_string()))?;
        self.import_keys(request, keys)?;
        stripes.into_iter().for_each(|stripe| self.import_stripe(stripe));
        for (id, data) in blocks.iter().filter_map(|block| Some((wire::id_in(block)?, &block.data)))
        {
            self.blocks.keep(id, Layer::Home, Bytes::copy_from_slice(data), false).await;
        }
        Ok(())
    }

    fn import_keys(
        &self,
        request: internal::ImportRequest,
        keys: Vec<KnownKey>,
    ) -> Result<(), Status> {
        let mut manifests = self.manifests.lock();
        self.check(&request.target.unwrap_or_default())?;
        if matches!(manifests.role, Role::Bystander) && request.sequence == 0 {
            self.ranges_in(&request.ranges, false)?;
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
                    if let (Ok(name), Ok(found)) =
                        (self.key_in(key), wire::found(&state.unwrap_or_default()))
                    {
                        let slot = self.slot_of(&name);
                        incoming.insert(name, Known { slot, found });
                    }
                }
            }
            _ => return Err(refuse("a batch is missing, repeated, or follows the last one")),
        }
        Ok(())
    }

    fn import_stripe(&self, message: internal::CachedStripe) {
        let popularity = message.popularity;
        let idle_seconds = message.idle_seconds;
        let Ok((bucket, stripe, chunks)) = self.stripe_in(message) else { return };
        self.cache_copies(bucket, stripe, chunks.into_iter(), idle_seconds, Some(popularity));
    }
}
