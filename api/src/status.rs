//! The load report's derived figures, and its names in JSON.

use serde::Serializer;

use crate::{
    internal::TenantTerms,
    v1::{
        BlockStatus, BucketStatus, ClusterStatus, CohortState, CohortStatus, DiskStatus, GeoStatus,
        KeeperStatus, Migration, Pool, ReadThroughStatus, TenantStatus,
    },
};

impl Pool {
    pub const ALL: [Self; 2] = [Self::Keys, Self::Edge];

    /// The name that users see.
    pub fn name(self) -> &'static str {
        ["keys", "edge"][self as usize]
    }

    /// The role label of its pods, and the subcommand that they run.
    pub fn role(self) -> &'static str {
        ["cohort", "edge"][self as usize]
    }
}

impl ClusterStatus {
    /// The status of both pools, from each one's own.
    pub fn of_pools(keys: &Self, edge: &Self) -> Self {
        let cohorts = [&keys.cohorts[..], &edge.cohorts].concat();
        Self {
            cohorts,
            epoch: keys.epoch,
            ready: keys.ready,
            edge_epoch: edge.epoch,
            edge_ready: edge.ready,
            saturated: keys.saturated,
            edge_saturated: edge.saturated,
            unprotected_slots: keys.unprotected_slots,
            tenants: keys.tenants.clone(),
            read_through: keys.read_through.clone(),
            keepers: edge.keepers.clone(),
            sizing: [&keys.sizing[..], &edge.sizing].concat(),
            ..Self::default()
        }
    }

    /// Removes the names of keys, for a reader who has no right to see keys.
    pub fn hide_keys(&mut self) {
        let hot = self.cohorts.iter_mut().filter(|cohort| !cohort.hot_key.is_empty());
        hot.for_each(|cohort| cohort.hot_key = "(hidden)".to_owned());
    }

    /// One pool's cohorts, with its own `epoch` and `ready`.
    pub fn pool(&self, pool: Pool) -> Self {
        let (epoch, ready) = match pool {
            Pool::Keys => (self.epoch, self.ready),
            Pool::Edge => (self.edge_epoch, self.edge_ready),
        };
        let cohorts = self.cohorts.iter().filter(|cohort| cohort.pool() == pool).cloned().collect();
        let keepers = self.keepers.iter().filter(|_| pool == Pool::Edge).cloned().collect();
        let sizing = self.sizing.iter().filter(|sizing| sizing.pool() == pool).cloned().collect();
        Self { epoch, ready, cohorts, keepers, sizing, ..Self::default() }
    }

    /// Whether that cohort's disk may have dirty data.
    pub fn is_keeper(&self, cohort: &str) -> bool {
        self.keepers.iter().any(|keeper| keeper.cohort == cohort)
    }

    /// The cohort's name and the reason, if an NBD device could drop were it to leave. A keeper that
    /// leaves cuts off the writers of its volumes, whichever cohort they are attached to.
    pub fn nbd_hold(&self, cohort: &CohortStatus) -> Option<String> {
        let name = &cohort.name;
        if cohort.nbd_clients() > 0 {
            return Some(format!("{name}, which has NBD clients attached"));
        }
        (self.is_keeper(name) && self.cohorts.iter().any(|other| other.nbd_clients() > 0))
            .then(|| format!("{name}, which may keep the volumes of other cohorts' NBD clients"))
    }

    /// A line for each bucket that waits for its keeper, or whose keeper waits for the origin.
    pub fn waits(&self) -> impl Iterator<Item = String> {
        self.keepers.iter().filter_map(|KeeperStatus { bucket, cohort, leaving }| {
            let Some(keeper) = self.reporting(cohort) else {
                return Some(format!("{bucket} waits for {cohort}, whose disk has its newest data"));
            };
            match keeper.bucket(bucket).map_or("", |status| &status.flush_failure) {
                _ if keeper.disk().is_some_and(|disk| disk.unserved.contains(bucket)) => {
                    Some(format!("{cohort} has dirty data of {bucket}; put its writeBack and volumes back in the spec"))
                }
                "" => leaving.then(|| format!("{cohort} is flushing {bucket}, to give it up")),
                failure => Some(format!("{cohort} cannot flush {bucket}: {failure}")),
            }
        })
    }

    /// The reads of all tenants that were refused for their rates.
    pub fn refused_reads(&self) -> u64 {
        self.tenants.iter().map(|tenant| tenant.refused_reads).sum()
    }

    /// The cohort of this name, if its figures are its own.
    pub fn reporting(&self, name: &str) -> Option<&CohortStatus> {
        self.cohorts.iter().find(|cohort| cohort.name == name && cohort.is_reporting())
    }
}

impl CohortStatus {
    /// Whether the figures are its own. Even an empty cohort uses some memory.
    pub fn is_reporting(&self) -> bool {
        self.used_bytes > 0
    }

    /// Whether the ring gives it any slot, to own or as a replica.
    pub fn is_member(&self) -> bool {
        self.slots + self.replica_slots > 0
    }

    /// Whether it is sending or receiving ranges.
    pub fn is_moving(&self) -> bool {
        self.migration() != Migration::None
    }

    /// Whether its entries and their bytes are those of its ranges in this epoch, so that sums over
    /// the pool count nothing twice.
    pub fn has_current_figures(&self) -> bool {
        self.settled || self.is_moving()
    }

    /// The part of `entry_bytes` in the slots that it owns.
    pub fn owned_bytes(&self) -> u64 {
        self.entry_bytes.saturating_sub(self.replica_bytes)
    }

    /// Memory that stays in use however few entries there are.
    pub fn overhead_bytes(&self) -> u64 {
        self.used_bytes.saturating_sub(self.entry_bytes + self.transit_bytes)
    }

    /// The most that `entry_bytes` can be.
    pub fn room_bytes(&self) -> u64 {
        self.capacity_bytes.saturating_sub(self.overhead_bytes()).max(1)
    }

    pub fn blocks(&self) -> BlockStatus {
        self.edge.as_ref().and_then(|edge| edge.blocks).unwrap_or_default()
    }

    pub fn nbd_clients(&self) -> u32 {
        self.edge.as_ref().map_or(0, |edge| edge.nbd_clients)
    }

    pub fn disk(&self) -> Option<&DiskStatus> {
        self.edge.as_ref()?.disk.as_ref()
    }

    /// Whether it has a disk with nothing that an origin lacks.
    pub fn is_clean(&self) -> bool {
        self.disk().is_some_and(|disk| disk.unserved.is_empty())
            && self.buckets().all(|bucket| bucket.dirty_objects == 0)
    }

    pub fn buckets(&self) -> impl Iterator<Item = &BucketStatus> {
        self.edge.iter().flat_map(|edge| &edge.buckets)
    }

    pub fn bucket(&self, name: &str) -> Option<&BucketStatus> {
        self.buckets().find(|bucket| bucket.name == name)
    }

    /// The share of its room that entries take.
    pub fn fill(&self) -> f64 {
        self.entry_bytes as f64 / self.room_bytes() as f64
    }
}

impl GeoStatus {
    /// A line for each site that does not answer, and each group that is not as its spec asks.
    pub fn troubles(&self) -> Vec<String> {
        let own = self
            .sites
            .is_empty()
            .then(|| format!("the server of this site, {}, does not answer", self.site));
        let sites = self
            .sites
            .iter()
            .filter(|site| !site.up)
            .map(|site| format!("the site {} is not reached: {}", site.name, site.failure));
        let groups = self.groups.iter().filter_map(|group| match &*group.problem {
            "" => {
                (group.epoch == 0).then(|| format!("the group {:?} has no plan yet", group.prefix))
            }
            problem => Some(format!("the group {:?}: {problem}", group.prefix)),
        });
        own.into_iter().chain(sites).chain(groups).collect()
    }
}

impl ReadThroughStatus {
    /// Whether at least a tenth of the last minute's calls have failed.
    pub fn is_failing(&self) -> bool {
        self.recent_failures > 0 && self.recent_failures * 10 >= self.recent_calls
    }
}

impl From<&TenantTerms> for TenantStatus {
    /// The status starts with no figures.
    fn from(terms: &TenantTerms) -> Self {
        let TenantTerms { name, key_space, share_bytes, problem, .. } = terms.clone();
        Self { name, key_space, share_bytes, problem, ..Self::default() }
    }
}

impl TenantStatus {
    /// The share of its writes and shared hits that caused more than one eviction.
    pub fn ripple_ratio(&self) -> f64 {
        self.ripples.iter().skip(2).sum::<u64>() as f64
            / self.ripples.iter().sum::<u64>().max(1) as f64
    }
}

impl CohortState {
    /// The name that users see.
    pub fn name(self) -> &'static str {
        match self {
            Self::Starting => "Starting",
            Self::Standby => "Standby",
            Self::Serving => "Serving",
            Self::Draining => "Draining",
        }
    }
}

pub(crate) fn state_name<S: Serializer>(state: &i32, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(CohortState::try_from(*state).map_or("Unknown", CohortState::name))
}

pub(crate) fn migration_name<S: Serializer>(part: &i32, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&format!("{:?}", Migration::try_from(*part).unwrap_or_default()))
}

pub(crate) fn pool_name<S: Serializer>(pool: &i32, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(Pool::try_from(*pool).map_or("unknown", Pool::name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_has_the_stable_names() {
        let state = CohortState::Serving.into();
        let cohort = CohortStatus { state, used_bytes: 5, ..Default::default() };
        let json = serde_json::to_value(&cohort).unwrap();
        assert_eq!((&json["pool"], &json["state"]), (&"keys".into(), &"Serving".into()));
        assert_eq!((&json["usedBytes"], &json["capacityBytes"]), (&5.into(), &0.into()));
        assert_eq!(json.get("pid"), None);
    }
}
