//! An erasure-coded bucket behind the interface that both kinds have.

mod complete;
mod download;
mod live_pieces;
mod multipart;
mod repair;
mod upload;

use std::{sync::Arc, time::Duration};

use tidecache_api::v1::{BucketStatus, OriginStatus, RepairResponse};
use tidecache_bucket::{Check, Manifest, Space};
use tidecache_origin::{Headers, Origin, Page, Query};
use tokio::{sync::Mutex, time::sleep};

use self::upload::Upload;
use super::{names::name_in, parts::Striped};
use crate::{
    bucket::{Bucket, Condition, NewObject, Object, Writer},
    cache::BucketId,
    config::Timing,
    error::Result,
    peers::Peers,
};

/// A pass comes this soon after a cohort takes charge of a bucket, as its origins may have changed.
const FIRST_REPAIR_AFTER: Duration = Duration::from_secs(60);

pub struct StripedBucket {
    id: BucketId,
    striped: Arc<Striped>,
    peers: Arc<Peers>,
    timing: Timing,
    /// This is held during a repair pass.
    repairing: Mutex<()>,
}

impl StripedBucket {
    pub fn new(id: BucketId, striped: Arc<Striped>, peers: &Arc<Peers>, timing: Timing) -> Self {
        Self { id, striped, peers: peers.clone(), timing, repairing: Mutex::default() }
    }

    fn store(&self) -> &Arc<tidecache_bucket::Bucket> {
        self.striped.stores.get(self.id)
    }

    async fn run_pass(&self, check: Check) -> RepairResponse {
        let _alone = self.repairing.lock().await;
        repair::run(&self.striped, self.id, check, self.timing.abandon_after).await
    }

    /// The cohort that owns the slot of a bucket's name runs its passes.
    async fn repair_regularly(&self) {
        let slot = self.striped.stores.slot_of(&name_in(self.id, ""));
        let mut rings = self.peers.rings();
        loop {
            while !self.peers.owns(slot) {
                let _ = rings.changed().await;
            }
            sleep(FIRST_REPAIR_AFTER.min(self.timing.repair_every)).await;
            while self.peers.owns(slot) {
                let name = self.store().name();
                let outcome = self.run_pass(Check::Names).await;
                outcome
                    .problems
                    .iter()
                    .for_each(|problem| tracing::warn!("repairing {name}: {problem}"));
                let mended = outcome.rebuilt_chunks + outcome.copied_manifests;
                let removed = outcome.removed_pieces + outcome.aborted_uploads;
                if mended + removed > 0 {
                    tracing::info!(
                        "repaired {name}: wrote {mended} chunks and manifests, and removed {removed} pieces and uploads"
                    );
                }
                sleep(self.timing.repair_every).await;
            }
        }
    }
}

#[tonic::async_trait]
impl Bucket for StripedBucket {
    async fn open(&self, key: &str, _: Option<u64>) -> Result<Option<Object>> {
        let manifest = self.striped.catalog.lookup(&name_in(self.id, key)).await?.manifest;
        Ok(manifest.map(|manifest| download::object(self.striped.clone(), self.id, manifest)))
    }

    async fn write(&self, key: &str, object: NewObject) -> Result<Box<dyn Writer>> {
        let NewObject { size, headers, condition, caches } = object;
        let about = Manifest { headers, ..Manifest::default() };
        Ok(Upload::begin(&self.striped, name_in(self.id, key), size, caches, about, condition)?)
    }

    async fn delete(&self, key: &str, condition: Condition) -> Result<()> {
        self.striped.catalog.delete(&name_in(self.id, key), condition).await
    }

    /// Every write is fenced: the key's home refuses a commit that a later one has overtaken.
    async fn write_fenced(
        &self,
        key: &str,
        size: u64,
        headers: Headers,
    ) -> Result<Box<dyn Writer>> {
        let condition = Condition::Always;
        self.write(key, NewObject { size: Some(size), headers, condition, caches: true }).await
    }

    async fn delete_fenced(&self, key: &str) -> Result<()> {
        self.delete(key, Condition::Always).await
    }

    async fn list(&self, query: &Query<'_>, _: Option<&str>) -> Result<Page> {
        let listing = self.striped.catalog.list_manifests(self.id, Space::Objects, query).await?;
        let is_truncated = listing.next.is_some();
        Ok(Page { entries: listing.into_names().into_iter().collect(), is_truncated, token: None })
    }

    fn lists_in_order(&self) -> bool {
        true
    }

    fn hides(&self, _: &str) -> bool {
        false
    }

    fn check_storable(&self, _: &str) -> Result<()> {
        Ok(())
    }

    fn sole_origin(&self) -> Option<&Origin> {
        None
    }

    async fn repair(&self, check: Check) -> Result<RepairResponse> {
        Ok(self.run_pass(check).await)
    }

    fn status(&self) -> BucketStatus {
        let origins = self.store().health().map(|(name, health)| OriginStatus {
            name: name.to_owned(),
            latency_ms: health.latency_ms.round() as u32,
            ignores_range: health.ignores_range,
            failure: health.failure.unwrap_or_default(),
        });
        BucketStatus {
            name: self.store().name().to_owned(),
            origins: origins.collect(),
            half_life: self.striped.stripes.half_life(self.id),
            ..BucketStatus::default()
        }
    }

    /// The manifests follow the ring in `Home::install`, for all the buckets together.
    fn note_new_ring(&self) {}

    async fn prepare(&self) {
        self.store().prepare().await;
    }

    async fn run(&self) {
        futures::join!(self.store().watch_origins(), self.repair_regularly());
    }
}
