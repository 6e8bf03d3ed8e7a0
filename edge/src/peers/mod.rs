//! The edge pool as this cohort knows it: its own place, who owns each slot, and how to reach them.

mod channels;

use std::{sync::Arc, time::Duration};

use tidecache_api::{
    internal::{self, Addressee, RenewRequest, RenewResponse},
    lease::Lease,
    metadata::CallMetadata,
    ring::{Member, Ring},
    slot::{Slot, SlotRange},
};
use tidecache_frontend::{keepers::ClusterChannel, net::Network};
use tokio::sync::{Notify, watch};
use tonic::{
    Status,
    service::{Interceptor, interceptor::InterceptedService},
    transport::Channel,
};

use self::channels::Channels;

pub struct Peers {
    cluster_id: String,
    incarnation: u64,
    /// A cohort whose lease has run out is no key's home.
    lease: Lease,
    ring: watch::Sender<Arc<Ring>>,
    /// This wakes its waiters in order, which `ring` does not, so that a simulation replays.
    ring_changed: Notify,
    metadata: CallMetadata,
    channels: Channels,
}

pub enum Owner {
    Here,
    Peer(Member),
    Nobody,
}

/// The steady clock by which the lease runs.
fn uptime() -> Duration {
    tidecache_machine::simulated_uptime().unwrap_or_else(tidecache_api::lease::uptime)
}

impl Peers {
    pub fn new(cluster_id: &str, incarnation: u64, network: Network) -> Self {
        Self {
            cluster_id: cluster_id.to_owned(),
            incarnation,
            lease: Lease::default(),
            ring: watch::Sender::new(Arc::new(Ring::empty(cluster_id))),
            ring_changed: Notify::new(),
            metadata: CallMetadata::new(cluster_id),
            channels: Channels::new(network),
        }
    }

    /// The number that tells this process from any other in a ring.
    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    pub fn check_identity(&self, cluster_id: &str, incarnation: u64) -> Result<(), Status> {
        if cluster_id == self.cluster_id && incarnation == self.incarnation {
            return Ok(());
        }
        Err(Status::failed_precondition(
            "the message is for another process than the one at this address",
        ))
    }

    /// Refuses a message that is not for this process under its present ring.
    pub fn check_addressee(&self, addressee: &Addressee) -> Result<(), Status> {
        self.check_identity(&addressee.cluster_id, addressee.incarnation)?;
        if addressee.epoch != self.epoch() {
            return Err(Status::failed_precondition("the message is for another epoch"));
        }
        Ok(())
    }

    /// Refuses the calls of other clusters.
    pub fn cluster_check(&self) -> impl Interceptor + Clone + use<> {
        self.metadata.clone().check()
    }

    pub fn has_lease(&self) -> bool {
        self.lease.covers(uptime())
    }

    pub fn renew_lease(&self, request: &RenewRequest) -> RenewResponse {
        let uptime = uptime();
        self.lease.renew(request, self.incarnation, uptime, self.epoch())
    }

    pub fn ring(&self) -> Arc<Ring> {
        self.ring.borrow().clone()
    }

    pub fn rings(&self) -> watch::Receiver<Arc<Ring>> {
        self.ring.subscribe()
    }

    pub fn epoch(&self) -> u64 {
        self.ring.borrow().epoch()
    }

    /// Only `Home::install` calls this, since the ring must not change while a home looks at a key.
    pub fn replace_ring(&self, ring: Ring) {
        self.ring.send_replace(ring.into());
        self.ring_changed.notify_waiters();
    }

    pub async fn ring_changed(&self) {
        self.ring_changed.notified().await;
    }

    pub fn owner(&self, slot: Slot) -> Owner {
        match self.ring.borrow().owner(slot) {
            Some(member) if member.incarnation == self.incarnation => Owner::Here,
            Some(member) => Owner::Peer(member.clone()),
            None => Owner::Nobody,
        }
    }

    pub fn owns(&self, slot: Slot) -> bool {
        self.ring.borrow().owner(slot).is_some_and(|owner| owner.incarnation == self.incarnation)
    }

    /// The sorted ranges of a migration, if this cohort owns all their slots or none, as `are_ours` says.
    pub fn ranges_in(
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
            Status::failed_precondition(
                "the slots are not the source's to give, or not the target's to take",
            )
        })
    }

    /// Whether this cohort owns any slot.
    pub fn is_member(&self) -> bool {
        self.ring.borrow().has_member(self.incarnation)
    }

    pub fn other_members(&self) -> Vec<Member> {
        let ring = self.ring.borrow();
        let others = ring.members().iter().filter(|member| member.incarnation != self.incarnation);
        others.cloned().collect()
    }

    /// Whether the ring gives the bucket a keeper.
    pub fn has_keeper(&self, bucket: &str) -> bool {
        self.ring.borrow().keeper(bucket).is_some()
    }

    pub fn network(&self) -> &Network {
        &self.channels.network
    }

    /// A connection for the calls that name their cluster in the message itself.
    pub fn bare_channel(&self, member: &Member) -> Channel {
        self.channels.to(member)
    }

    pub fn channel(&self, member: &Member) -> ClusterChannel {
        InterceptedService::new(self.channels.to(member), self.metadata.clone())
    }

    pub fn disconnect_all_but(&self, members: &[Member]) {
        self.channels.retain(members);
    }
}
