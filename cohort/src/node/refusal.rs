//! The checks that an internal message must pass.

use tidecache_api::{
    internal::{self, Addressee},
    record::Malformed,
    slot::{BadRange, SlotRange},
};
use tidecache_store::Access;

use super::{Node, State};

/// Why a cohort turns down an internal message.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("this cohort belongs to another cluster")]
    Cluster,
    #[error("the message is for another process than the one at this address")]
    Incarnation,
    #[error("the message is for epoch {sent}, and this cohort is at epoch {current}")]
    Epoch { sent: u64, current: u64 },
    #[error("this cohort is still clearing out ranges that it gave away")]
    Unsettled,
    #[error("this cohort is taking part in another migration")]
    Busy,
    #[error("the source has given the move up")]
    NoMove,
    #[error("{0}")]
    Failed(String),
    #[error("the slots are not the source's to give, or not the target's to take")]
    Ownership,
    #[error("a batch is missing, repeated, or follows the last one")]
    Sequence,
    #[error("the target has no room for the range")]
    Full,
    #[error("this cohort has yet to hear of the newest tenants")]
    Tenants,
    #[error(transparent)]
    Range(#[from] BadRange),
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

impl Node {
    pub fn check_cluster(&self, cluster_id: &str) -> Result<(), Refusal> {
        (cluster_id == self.cluster_id).then_some(()).ok_or(Refusal::Cluster)
    }

    pub fn check_identity(&self, cluster_id: &str, incarnation: u64) -> Result<(), Refusal> {
        self.check_cluster(cluster_id)?;
        (incarnation == self.incarnation).then_some(()).ok_or(Refusal::Incarnation)
    }

    /// Checks that a message is for this process, and that it is settled in the message's epoch.
    pub fn check(&self, addressee: &Addressee) -> Result<(), Refusal> {
        self.check_in(&self.state.lock(), addressee)
    }

    pub(super) fn check_in(&self, state: &State, addressee: &Addressee) -> Result<(), Refusal> {
        self.check_epoch(state, addressee)?;
        state.leftovers.is_empty().then_some(()).ok_or(Refusal::Unsettled)
    }

    pub(super) fn check_epoch(&self, state: &State, addressee: &Addressee) -> Result<(), Refusal> {
        self.check_identity(&addressee.cluster_id, addressee.incarnation)?;
        let sent = addressee.epoch;
        let current = state.ring.epoch();
        (sent == current).then_some(()).ok_or(Refusal::Epoch { sent, current })
    }

    /// Reads ranges from a message, and checks that all their slots have this access.
    pub(super) fn ranges_with(
        &self,
        ranges: &[internal::SlotRange],
        access: Access,
    ) -> Result<Vec<SlotRange>, Refusal> {
        let ranges: Vec<SlotRange> =
            ranges.iter().map(SlotRange::try_from).collect::<Result<_, _>>()?;
        let is_valid = ranges.is_sorted_by(|a, b| a.last < b.first)
            && ranges.iter().all(|&range| self.store.has_access(range, access));
        is_valid.then_some(ranges).ok_or(Refusal::Ownership)
    }
}
