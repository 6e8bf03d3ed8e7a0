//! Changes the ring, one step at a time, while this coordinator holds the lease.
//!
//! The lease only keeps coordinators from getting in each other's way. Safety comes from the
//! store's compare-and-swap: a migration belongs to one epoch, and whichever ring follows that
//! epoch either completes or abandons it.

use std::time::Duration;

use tidecache_api::{
    internal::{Addressee, ExportRequest, cohort_client::CohortClient},
    ring::{Member, Ring},
    slot::SlotRange,
};
use tidecache_frontend::net;
use tokio::{sync::watch, time::Instant};

use crate::{
    RingStore, StoreError,
    fleet::Fleet,
    placement::{self, Share, Step},
    view::{Health, View},
};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// Shorter, because a range may stay held until the store answers.
const MAX_STORE_BACKOFF: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("a migration failed: {}", .0.message())]
    Migration(#[from] tonic::Status),
    #[error("a migration was abandoned, because a cohort died")]
    Interrupted,
}

/// Runs until it is dropped.
pub async fn run(fleet: &Fleet, store: impl RingStore, mut is_leader: watch::Receiver<bool>) {
    let mut leader = Leader { fleet, store, backoff: Duration::ZERO };
    while is_leader.wait_for(|&leads| leads).await.is_ok() {
        tracing::debug!("leading");
        tokio::select! {
            () = leader.lead() => {}
            _ = async { is_leader.wait_for(|&leads| !leads).await.is_ok() } => {}
        }
    }
    std::future::pending().await
}

struct Leader<'a, S> {
    fleet: &'a Fleet,
    store: S,
    backoff: Duration,
}

impl<S: RingStore> Leader<'_, S> {
    async fn lead(&mut self) {
        // A pool that has never had a cohort has nothing to store.
        let is_in_use = |view: &View| view.ring.epoch() > 0 || !view.roster.is_empty();
        let _ = self.fleet.view.subscribe().wait_for(is_in_use).await;
        loop {
            let failure = match self.take_over().await {
                Ok(()) => self.take_steps().await,
                Err(error) => error.into(),
            };
            tracing::warn!("{}", crate::explain(&failure));
            self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        }
    }

    /// Stores a new epoch, which releases whatever a failed step or the last leader left held.
    /// Only then does it back off, and it loads again in case a rival has stored a ring meanwhile.
    async fn take_over(&mut self) -> Result<(), StoreError> {
        let renewed = async {
            self.load().await?;
            self.commit(self.fleet.current_ring().renewed()).await
        }
        .await;
        tokio::time::sleep(self.backoff.min(if renewed.is_ok() {
            MAX_BACKOFF
        } else {
            MAX_STORE_BACKOFF
        }))
        .await;
        renewed?;
        self.load().await
    }

    async fn load(&mut self) -> Result<(), StoreError> {
        if let Some(stored) = self.store.load().await? {
            self.fleet.adopt(stored);
        }
        Ok(())
    }

    async fn commit(&mut self, ring: Ring) -> Result<(), StoreError> {
        self.store.save(&ring).await?;
        self.fleet.adopt(ring);
        Ok(())
    }

    async fn take_steps(&mut self) -> Failure {
        let mut views = self.fleet.view.subscribe();
        loop {
            let (ring, step) = {
                let view = views.borrow_and_update();
                (view.ring.clone(), placement::next_step(&view.ring, &view.cohorts(), &view.spec))
            };
            match step {
                Some(step) => match self.take(step, &ring, &mut views).await {
                    Ok(()) => self.backoff = Duration::ZERO,
                    Err(failure) => return failure,
                },
                None => drop(views.changed().await),
            }
        }
    }

    async fn take(
        &mut self,
        step: Step,
        ring: &Ring,
        views: &mut watch::Receiver<View>,
    ) -> Result<(), Failure> {
        match step {
            Step::Inherit { ranges, heir } => {
                self.commit(ring.reassigned(&ranges, &heir)).await?;
                tracing::info!(
                    "{} took {} slots that had no owner",
                    heir.name,
                    slot_count(&ranges)
                );
            }
            Step::Migrate { source, target, share } => {
                let started = Instant::now();
                let has_death =
                    |view: &View| view.cohorts().iter().any(|cohort| cohort.health == Health::Gone);
                let (ranges, records) = tokio::select! {
                    copied = copy(ring, &source, &target, share) => copied?,
                    _ = async { views.wait_for(has_death).await.is_ok() } => return Err(Failure::Interrupted),
                };
                self.commit(ring.reassigned(&ranges, &target)).await?;
                let (slots, took) = (slot_count(&ranges), started.elapsed());
                tracing::info!(
                    "moved {slots} slots ({records} entries) from {} to {} in {took:.0?}",
                    source.name,
                    target.name
                );
            }
        }
        Ok(())
    }
}

/// Has the source copy its share to the target. Returns the ranges, which it then holds.
async fn copy(
    ring: &Ring,
    source: &Member,
    target: &Member,
    share: Share,
) -> Result<(Vec<SlotRange>, u64), tonic::Status> {
    let mut client = CohortClient::new(net::grpc_channel(source.address(source.ports.control)));
    let addressee = Addressee {
        cluster_id: ring.cluster_id().to_owned(),
        incarnation: source.incarnation,
        epoch: ring.epoch(),
    };
    let loads = client.slot_loads(addressee.clone()).await?;
    let ranges =
        share.cut(&ring.ranges_of(source.incarnation).collect::<Vec<_>>(), loads.get_ref());
    let request = ExportRequest {
        source: Some(addressee),
        ranges: ranges.iter().map(|&range| range.into()).collect(),
        target_address: target.address(target.ports.control).to_string(),
        target_incarnation: target.incarnation,
    };
    Ok((ranges, client.export(request).await?.get_ref().records))
}

fn slot_count(ranges: &[SlotRange]) -> usize {
    ranges.iter().map(|range| range.slots().len()).sum()
}
