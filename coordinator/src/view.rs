//! What a coordinator knows of one pool, and the status that follows from it. Pure.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use tidecache_api::{
    internal::{CurveReport, Report},
    ring::{Member, Ports, Ring},
    slot::SLOT_COUNT,
    v1::{
        ClusterStatus, CohortState, CohortStatus, KeeperStatus, Migration, Pool, PoolSizing,
        TenantStatus,
    },
};
use tidecache_crds::{PoolSpec, Scaling};
use tidecache_scaling::{Load, LowRate, is_held_back};

use crate::sizing;

/// A cohort that has said nothing for this long counts as silent.
pub const QUIET_TIME: Duration = Duration::from_millis(1500);
/// A silent member that the roster has never had is given up after this long. Its pod was deleted
/// just as it joined.
const MAX_ROSTER_LAG: Duration = Duration::from_secs(20);

/// A cohort that has been launched, as its launcher sees it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Peer {
    pub name: String,
    pub pool: Pool,
    /// The cohort's control address, while its process runs.
    pub address: Option<SocketAddr>,
    pub ready: bool,
    pub draining: bool,
    pub pid: Option<u32>,
    pub site: Site,
    /// The cohort is on this coordinator's node, and another node has a coordinator. If this node is cut
    /// off, the cohort still answers here while its ranges are given away there.
    pub is_no_witness: bool,
}

/// Where a cohort runs. What is not known is empty.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Site {
    pub zone: String,
    pub node: String,
}

/// What has come from a control address.
#[derive(Debug, Clone, Default)]
pub struct Contact {
    pub report: Option<Report>,
    /// When the cohort was last heard, or else when it was first followed.
    pub heard_at: Duration,
    pub has_failed: bool,
    /// The cohort's epoch and ours when it was last sent our ring, and the time.
    pub synced: Option<((u64, u64), Duration)>,
}

#[derive(Debug, Clone)]
pub struct View {
    pub ring: Arc<Ring>,
    pub pool: Pool,
    pub spec: PoolSpec,
    pub roster: Vec<Peer>,
    /// The members that have been seen in the roster, or were in the ring when that was first
    /// read. If any other is missing from it, the roster may only be behind.
    pub once_listed: BTreeSet<u64>,
    pub contacts: BTreeMap<SocketAddr, Contact>,
    pub now: Duration,
    /// When the ring last changed.
    pub changed_at: Duration,
    pub low_rate: LowRate,
}

/// One cohort, from all that is known of it.
#[derive(Debug, Clone, Default)]
pub struct Cohort {
    pub status: CohortStatus,
    /// The cohort's process, if that is in the ring or ready to be.
    pub member: Option<Member>,
    pub health: Health,
    pub silent_for: Duration,
    /// The cohort has reported this ring's epoch.
    pub has_ring: bool,
    /// The cohort's launcher is not stopping it.
    pub is_listed: bool,
    pub site: Site,
    pub tenants: Vec<TenantStatus>,
    /// These four are as its [`Report`] has them.
    pub moves_in_pieces: bool,
    pub move_id: u64,
    pub has_copied_all: bool,
    pub curve: Option<CurveReport>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Health {
    Reporting,
    /// The cohort does not answer, and may only be cut off.
    #[default]
    Silent,
    /// The cohort is silent, and its launcher has given it up or another process has its address.
    Gone,
}

impl Cohort {
    pub fn tenant(&self, name: &str) -> Option<&TenantStatus> {
        self.tenants.iter().find(|tenant| tenant.name == name)
    }

    /// Whether its figures are those of this epoch. One that moves in pieces leaves out what it has
    /// yet to free, and any other must have freed it.
    pub fn is_current(&self) -> bool {
        self.status.settled || (self.has_ring && self.moves_in_pieces)
    }

    fn with_addresses(&self) -> CohortStatus {
        let Some(member) = &self.member else { return self.status.clone() };
        let Ports { grpc, resp, memcached, s3, .. } = member.ports;
        let [grpc_address, resp_address, memcached_address, s3_address] =
            [grpc, resp, memcached, s3].map(|port| {
                if port == 0 { String::new() } else { member.address(port).to_string() }
            });
        CohortStatus {
            grpc_address,
            resp_address,
            memcached_address,
            s3_address,
            ..self.status.clone()
        }
    }
}

impl View {
    pub fn new(pool: Pool, ring: Ring, spec: PoolSpec) -> Self {
        let once_listed = ring.members().iter().map(|member| member.incarnation).collect();
        Self {
            ring: ring.into(),
            pool,
            spec,
            roster: Vec::new(),
            once_listed,
            contacts: BTreeMap::new(),
            now: Duration::ZERO,
            changed_at: Duration::ZERO,
            low_rate: LowRate::default(),
        }
    }

    /// Call it with each result of [`Self::cohorts`], for the next one's thresholds.
    pub fn note_rate(&mut self, cohorts: &[Cohort]) {
        let mut members = cohorts.iter().filter(|cohort| cohort.status.is_member()).peekable();
        if members.peek().is_some() && members.all(|cohort| cohort.health == Health::Reporting) {
            let load = Load::of(cohorts.iter().map(|cohort| &cohort.status));
            self.low_rate.observe(load.requests_per_second, self.now);
        }
    }

    /// The δL in force.
    fn delta_low(&self, load: &Load, cohorts: usize) -> i64 {
        let measured = || self.low_rate.delta_low(load.requests_per_second, cohorts);
        self.spec.scaling.delta_low.unwrap_or_else(measured)
    }

    /// Call it whenever the ring or the roster has changed.
    pub fn note_listed(&mut self) {
        let listed: BTreeSet<_> =
            self.roster.iter().map(|peer| (&peer.name, peer.address)).collect();
        let members = self.ring.members().iter().filter(|member| {
            self.once_listed.contains(&member.incarnation)
                || listed.contains(&(&member.name, Some(member.control())))
        });
        self.once_listed = members.map(|member| member.incarnation).collect();
    }

    /// The control addresses worth following. One that has left is followed until it has the ring
    /// that says so, or it would keep its clients waiting on ranges that it still holds.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> + '_ {
        let is_behind =
            |address| self.report_at(address).is_some_and(|r| r.epoch < self.ring.epoch());
        let behind = self.contacts.keys().copied().filter(move |&address| is_behind(address));
        let members = self.ring.members().iter().map(Member::control);
        members.chain(self.roster.iter().filter_map(|peer| peer.address)).chain(behind)
    }

    /// The ring's members, and the launched cohorts that are not among them, by name.
    pub fn cohorts(&self) -> Vec<Cohort> {
        let peers: BTreeMap<_, _> = self.roster.iter().map(|peer| (&peer.name, peer)).collect();
        let mut slots = BTreeMap::<_, [u32; 2]>::new();
        for (range, owner, replica) in self.ring.holdings() {
            for (part, holder) in std::iter::once(owner).chain(replica).enumerate() {
                slots.entry(holder.incarnation).or_default()[part] += range.slots().len() as u32;
            }
        }
        let of_member = |member: &Member| {
            let mut cohort = self.of_member(member, peers.get(&member.name).copied());
            [cohort.status.slots, cohort.status.replica_slots] =
                slots.get(&member.incarnation).copied().unwrap_or_default();
            cohort
        };
        let mut cohorts: Vec<_> = self.ring.members().iter().map(of_member).collect();
        let present = cohorts.iter().filter(|cohort| cohort.health != Health::Gone);
        let present: BTreeSet<_> = present.map(|cohort| &cohort.status.name).collect();
        let others = self.roster.iter().filter(|peer| !present.contains(&peer.name));
        let others: Vec<_> = others.map(|peer| self.of_newcomer(peer)).collect();
        cohorts.extend(others);
        cohorts.sort_by_cached_key(|cohort| (cohort.status.name.len(), cohort.status.name.clone()));

        let load = Load::of(cohorts.iter().map(|cohort| &cohort.status));
        let serving = cohorts.iter().filter(|c| c.status.state() == CohortState::Serving).count();
        let delta_low = Some(self.delta_low(&load, serving));
        let scaling = Scaling { delta_low, ..self.spec.scaling.clone() };
        for cohort in cohorts.iter_mut().filter(|cohort| cohort.health == Health::Reporting) {
            cohort.status.threshold_bytes =
                load.threshold_bytes(&cohort.status, serving.max(1), &scaling);
        }
        self.mark_spares(&mut cohorts);
        cohorts
    }

    /// The cohorts that are still starting are the first to count as spares, so a launch frees one that
    /// is ready. The last is one that has begun to receive ranges.
    fn mark_spares(&self, cohorts: &mut [Cohort]) {
        let is_idle = |cohort: &&mut Cohort| {
            matches!(cohort.status.state(), CohortState::Starting | CohortState::Standby)
        };
        let mut idle = Vec::from_iter(cohorts.iter_mut().rev().filter(is_idle));
        idle.sort_by_key(|cohort| (cohort.member.is_some(), cohort.move_id != 0));
        idle.into_iter().take(self.spec.spare).for_each(|cohort| cohort.status.spare = true);
    }

    pub fn status(&self, cohorts: &[Cohort]) -> ClusterStatus {
        let mut members = cohorts.iter().filter(|cohort| cohort.status.is_member());
        let present = cohorts.iter().filter(|cohort| cohort.health != Health::Gone);
        let replicated: u32 = present.clone().map(|cohort| cohort.status.replica_slots).sum();
        let sizing = (!cohorts.is_empty()).then(|| {
            let sizing = sizing::of_pool(self, cohorts);
            let load = Load::of(cohorts.iter().map(|cohort| &cohort.status));
            PoolSizing { delta_low: self.delta_low(&load, sizing.cohorts as usize), ..sizing }
        });
        let status = ClusterStatus {
            epoch: self.ring.epoch(),
            ready: !self.ring.members().is_empty()
                && members
                    .all(|cohort| cohort.health == Health::Reporting && !cohort.status.fenced),
            unprotected_slots: if self.spec.copies > 1 {
                SLOT_COUNT as u32 - replicated
            } else {
                0
            },
            sizing: Vec::from_iter(sizing),
            cohorts: present.map(Cohort::with_addresses).collect(),
            keepers: self
                .ring
                .keepers()
                .iter()
                .map(|keeper| KeeperStatus {
                    bucket: keeper.bucket.clone(),
                    cohort: keeper.cohort.clone(),
                    leaving: keeper.is_leaving,
                })
                .collect(),
            ..ClusterStatus::default()
        };
        ClusterStatus { saturated: is_held_back(&self.spec, &status), ..status }
    }

    fn report_at(&self, address: SocketAddr) -> Option<&Report> {
        let contact = self.contacts.get(&address)?;
        contact.report.as_ref().filter(|_| self.now < contact.heard_at + QUIET_TIME)
    }

    fn of_member(&self, member: &Member, peer: Option<&Peer>) -> Cohort {
        let address = member.control();
        let contact = self.contacts.get(&member.control());
        let silent_for =
            contact.map_or(Duration::ZERO, |contact| self.now.saturating_sub(contact.heard_at));
        let is_unreachable =
            silent_for >= QUIET_TIME || contact.is_some_and(|contact| contact.has_failed);
        let is_given_up = peer.is_none_or(|peer| peer.address != Some(address))
            && (self.once_listed.contains(&member.incarnation) || silent_for >= MAX_ROSTER_LAG);
        let (health, report) = match self.report_at(address) {
            Some(report) if report.incarnation == member.incarnation => {
                (Health::Reporting, Some(report))
            }
            Some(_) => (Health::Gone, None),
            // Either sign alone can mislead: a network can fail, and a roster can lag.
            None if is_unreachable && is_given_up => (Health::Gone, None),
            None => (Health::Silent, None),
        };
        let mut cohort = self.cohort(&member.name, peer, CohortState::Serving, report);
        cohort.status.fenced = self.ring.is_fenced(member.incarnation);
        Cohort { member: Some(member.clone()), health, silent_for, ..cohort }
    }

    fn of_newcomer(&self, peer: &Peer) -> Cohort {
        let heard = peer
            .address
            .filter(|_| peer.ready)
            .and_then(|address| Some((address, self.report_at(address)?)));
        let is_new =
            |report: &Report| report.name == peer.name && !self.ring.has_member(report.incarnation);
        let Some((address, report)) = heard.filter(|(_, report)| is_new(report)) else {
            return self.cohort(&peer.name, Some(peer), CohortState::Starting, None);
        };
        let name = peer.name.clone();
        let ports = report.ports.unwrap_or_default().into();
        Cohort {
            member: Some(Member {
                name,
                incarnation: report.incarnation,
                host: address.ip(),
                ports,
            }),
            health: Health::Reporting,
            ..self.cohort(&peer.name, Some(peer), CohortState::Standby, Some(report))
        }
    }

    fn cohort(
        &self,
        name: &str,
        peer: Option<&Peer>,
        state: CohortState,
        report: Option<&Report>,
    ) -> Cohort {
        let has_ring = report.is_some_and(|report| report.epoch == self.ring.epoch());
        // A member that is no longer listed is being stopped.
        let is_draining = peer.is_none_or(|peer| peer.draining);
        let known = CohortStatus {
            name: name.to_owned(),
            state: if is_draining { CohortState::Draining } else { state }.into(),
            pid: peer.and_then(|peer| peer.pid),
            pool: self.pool.into(),
            capacity_bytes: self.spec.capacity_bytes,
            ..CohortStatus::default()
        };
        let status = report.map_or(known.clone(), |report| CohortStatus {
            entries: report.entries,
            replica_entries: report.replica_entries,
            used_bytes: report.used_bytes,
            capacity_bytes: report.capacity_bytes,
            entry_bytes: report.entry_bytes,
            replica_bytes: report.replica_bytes,
            transit_bytes: report.transit_bytes,
            requests_per_second: report.requests_per_second,
            hits: report.hits,
            misses: report.misses,
            evictions: report.evictions,
            fullest_slot_bytes: report.fullest_slot_bytes,
            busiest_slot_requests_per_second: report.busiest_slot_requests_per_second,
            refused_sign_ins: report.refused_sign_ins,
            hot_key: report.hot_key.clone(),
            edge: report.edge.clone(),
            migration: if has_ring { report.migration } else { Migration::None.into() },
            settled: report.settled && has_ring,
            ..known
        });
        let site = peer.map(|peer| peer.site.clone()).unwrap_or_default();
        let tenants = report.map(|report| report.tenants.clone()).unwrap_or_default();
        Cohort {
            status,
            has_ring,
            is_listed: peer.is_some(),
            site,
            tenants,
            moves_in_pieces: report.is_some_and(|report| report.moves_in_pieces),
            move_id: report.map_or(0, |report| report.move_id),
            has_copied_all: report.is_some_and(|report| report.has_copied_all),
            curve: report.and_then(|report| report.curve.clone()),
            ..Cohort::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use tidecache_api::slot::SlotRange;
    use tidecache_crds::CacheClusterSpec;

    use super::*;

    fn view(ring: Ring, contact: Contact) -> View {
        let contacts = [(SocketAddr::from(([127, 0, 0, 1], 0)), contact)].into();
        View { contacts, ..View::new(Pool::Keys, ring, CacheClusterSpec::default().key_pool()) }
    }

    fn reporting(incarnation: u64, epoch: u64) -> Contact {
        Contact {
            report: Some(Report { incarnation, epoch, ..Report::default() }),
            ..Contact::default()
        }
    }

    #[test]
    fn a_member_is_gone_only_if_another_has_its_address_or_it_is_both_unreachable_and_unlisted() {
        let host = [127, 0, 0, 1].into();
        let member = Member { name: "a".into(), incarnation: 1, host, ports: Ports::default() };
        let health = |is_listed: bool, contact, now| {
            let address = is_listed.then_some(member.control());
            let roster = vec![Peer { name: "a".into(), address, ..Peer::default() }];
            let ring = Ring::empty("id").reassigned(&[SlotRange::ALL], &member);
            View { roster, now, ..view(ring, contact) }.cohorts()[0].health
        };
        let failed = Contact { has_failed: true, ..Contact::default() };
        let at_once = Duration::ZERO;
        let cases = [
            (false, reporting(1, 0), at_once, Health::Reporting),
            (true, reporting(1, 0), QUIET_TIME, Health::Silent),
            (true, failed.clone(), at_once, Health::Silent),
            (false, Contact::default(), at_once, Health::Silent),
            (true, reporting(2, 0), at_once, Health::Gone),
            (false, failed, at_once, Health::Gone),
        ];
        for (is_listed, contact, now, expected) in cases {
            assert_eq!(health(is_listed, contact, now), expected);
        }
    }

    #[test]
    fn a_silent_member_that_was_never_listed_is_given_up_in_the_end() {
        let host = [127, 0, 0, 1].into();
        let member = Member { name: "a".into(), incarnation: 1, host, ports: Ports::default() };
        let health = |now| {
            let ring = Ring::empty("id").reassigned(&[SlotRange::ALL], &member).into();
            View { ring, now, ..view(Ring::empty("id"), Contact::default()) }.cohorts()[0].health
        };
        assert_eq!([QUIET_TIME, MAX_ROSTER_LAG].map(health), [Health::Silent, Health::Gone]);
    }

    #[test]
    fn a_cohort_that_has_left_is_followed_until_it_knows() {
        let followed =
            |epoch| view(Ring::empty("id").renewed(), reporting(1, epoch)).addresses().count();
        assert_eq!([followed(0), followed(1)], [1, 0]);
    }
}
