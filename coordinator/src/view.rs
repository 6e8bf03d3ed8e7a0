//! What a coordinator knows of one pool, and the status that follows from it.

use std::{collections::HashMap, net::SocketAddr, sync::Arc};

use tidecache_api::{
    internal::Report,
    ring::{Member, Ports, Ring},
    v1::{ClusterStatus, CohortState, CohortStatus, Pool},
};
use tidecache_crds::PoolSpec;
use tidecache_scaling::Load;

/// A cohort that has been launched, as its launcher sees it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Peer {
    pub name: String,
    pub pool: Pool,
    /// Its control address, while its process runs.
    pub address: Option<SocketAddr>,
    pub ready: bool,
    pub draining: bool,
    pub pid: Option<u32>,
}

/// The last word from a control address.
#[derive(Debug, Clone, PartialEq)]
pub enum Contact {
    Reporting(Report),
    Unreachable,
}

#[derive(Debug, Clone)]
pub struct View {
    pub ring: Arc<Ring>,
    pub pool: Pool,
    pub spec: PoolSpec,
    pub roster: Vec<Peer>,
    /// An address that has not been tried yet is absent.
    pub contacts: HashMap<SocketAddr, Contact>,
}

/// One cohort, from all that is known of it.
#[derive(Debug, Clone)]
pub struct Cohort {
    pub status: CohortStatus,
    /// Its process, if that is in the ring or ready to be.
    pub member: Option<Member>,
    pub health: Health,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Reporting,
    /// It may only be cut off, so its ranges stay with it.
    Silent,
    /// Its process has ended.
    Gone,
}

impl Cohort {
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
    /// The control addresses worth following. One that has left is followed until it has the ring
    /// that says so, or it would keep its clients waiting on ranges that it still holds.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> + '_ {
        let members = self.ring.members().iter().map(|member| member.address(member.ports.control));
        let behind = self.contacts.iter().filter(|(_, contact)| matches!(contact, Contact::Reporting(report) if report.epoch < self.ring.epoch()));
        members
            .chain(self.roster.iter().filter_map(|peer| peer.address))
            .chain(behind.map(|(&address, _)| address))
    }

    /// The ring's members, and the launched cohorts that are not among them, by name.
    pub fn cohorts(&self) -> Vec<Cohort> {
        let mut cohorts: Vec<_> =
            self.ring.members().iter().map(|member| self.of_member(member)).collect();
        for (range, owner) in self.ring.ranges() {
            cohorts[owner].status.slots += range.slots().len() as u32;
        }
        let is_member = |peer: &Peer| {
            cohorts.iter().any(|c| c.status.name == peer.name && c.health != Health::Gone)
        };
        let others: Vec<_> = self
            .roster
            .iter()
            .filter(|peer| !is_member(peer))
            .map(|peer| self.of_newcomer(peer))
            .collect();
        cohorts.extend(others);
        cohorts.sort_by_cached_key(|cohort| (cohort.status.name.len(), cohort.status.name.clone()));

        let load = Load::of(cohorts.iter().map(|cohort| &cohort.status));
        let serving = cohorts.iter().filter(|c| c.status.state() == CohortState::Serving).count();
        for cohort in cohorts.iter_mut().filter(|cohort| cohort.health == Health::Reporting) {
            cohort.status.threshold_bytes =
                load.threshold_bytes(&cohort.status, serving.max(1), &self.spec.scaling);
        }
        cohorts
    }

    pub fn status(&self, cohorts: &[Cohort]) -> ClusterStatus {
        let mut owners = cohorts.iter().filter(|cohort| cohort.status.slots > 0);
        let present = cohorts.iter().filter(|cohort| cohort.health != Health::Gone);
        ClusterStatus {
            epoch: self.ring.epoch(),
            ready: !self.ring.members().is_empty()
                && owners.all(|cohort| cohort.health == Health::Reporting),
            cohorts: present.map(Cohort::with_addresses).collect(),
            ..ClusterStatus::default()
        }
    }

    fn of_member(&self, member: &Member) -> Cohort {
        let address = member.address(member.ports.control);
        let peer = self.roster.iter().find(|peer| peer.name == member.name);
        let (health, report) = match self.contacts.get(&address) {
            Some(Contact::Reporting(report)) if report.incarnation == member.incarnation => {
                (Health::Reporting, Some(report))
            }
            Some(Contact::Reporting(_)) => (Health::Gone, None),
            // Either sign alone can mislead: a network can fail, and a roster can lag.
            Some(Contact::Unreachable) if peer.is_none_or(|peer| peer.address != Some(address)) => {
                (Health::Gone, None)
            }
            Some(Contact::Unreachable) | None => (Health::Silent, None),
        };
        let status = self.status_of(&member.name, peer, CohortState::Serving, report);
        Cohort { status, member: Some(member.clone()), health }
    }

    fn of_newcomer(&self, peer: &Peer) -> Cohort {
        let address = peer.address.filter(|_| peer.ready);
        let Some((address, Contact::Reporting(report))) =
            address.and_then(|a| self.contacts.get_key_value(&a))
        else {
            return self.starting(peer);
        };
        if report.name != peer.name {
            return self.starting(peer);
        }
        let ports = report.ports.unwrap_or_default().into();
        Cohort {
            status: self.status_of(&peer.name, Some(peer), CohortState::Standby, Some(report)),
            member: Some(Member {
                name: peer.name.clone(),
                incarnation: report.incarnation,
                host: address.ip(),
                ports,
            }),
            health: Health::Reporting,
        }
    }

    fn starting(&self, peer: &Peer) -> Cohort {
        let status = self.status_of(&peer.name, Some(peer), CohortState::Starting, None);
        Cohort { status, member: None, health: Health::Silent }
    }

    fn status_of(
        &self,
        name: &str,
        peer: Option<&Peer>,
        state: CohortState,
        report: Option<&Report>,
    ) -> CohortStatus {
        let known = CohortStatus {
            name: name.to_owned(),
            // A member that is no longer listed is being stopped.
            state: if peer.is_none_or(|peer| peer.draining) {
                CohortState::Draining
            } else {
                state
            }
            .into(),
            pid: peer.and_then(|peer| peer.pid),
            pool: self.pool.into(),
            capacity_bytes: self.spec.capacity_bytes,
            ..CohortStatus::default()
        };
        let Some(report) = report else { return known };
        CohortStatus {
            entries: report.entries,
            used_bytes: report.used_bytes,
            capacity_bytes: report.capacity_bytes,
            entry_bytes: report.entry_bytes,
            requests_per_second: report.requests_per_second,
            hits: report.hits,
            misses: report.misses,
            evictions: report.evictions,
            fullest_slot_bytes: report.fullest_slot_bytes,
            busiest_slot_requests_per_second: report.busiest_slot_requests_per_second,
            edge: report.edge.clone(),
            settled: report.settled && report.epoch == self.ring.epoch(),
            ..known
        }
    }
}

#[cfg(test)]
mod tests {
    use tidecache_api::slot::SlotRange;
    use tidecache_crds::CacheClusterSpec;

    use super::*;

    #[test]
    fn a_member_is_gone_only_on_proof_that_its_process_ended() {
        let member = Member {
            name: "a".into(),
            incarnation: 1,
            host: [127, 0, 0, 1].into(),
            ports: Ports::default(),
        };
        let address = member.address(0);
        let health = |listed: bool, contact: Option<Contact>| {
            let view = View {
                ring: Arc::new(Ring::empty("id").reassigned(&[SlotRange::ALL], &member)),
                pool: Pool::Keys,
                spec: CacheClusterSpec::default().key_pool(),
                roster: vec![Peer {
                    name: "a".into(),
                    address: listed.then_some(address),
                    ..Peer::default()
                }],
                contacts: contact.map(|contact| (address, contact)).into_iter().collect(),
            };
            view.cohorts()[0].health
        };
        let from =
            |incarnation| Some(Contact::Reporting(Report { incarnation, ..Report::default() }));

        assert_eq!([health(true, from(1)), health(false, from(1))], [Health::Reporting; 2]);
        assert_eq!(
            [health(true, Some(Contact::Unreachable)), health(false, None)],
            [Health::Silent; 2]
        );
        assert_eq!(
            [health(true, from(2)), health(false, Some(Contact::Unreachable))],
            [Health::Gone; 2]
        );
    }

    #[test]
    fn a_cohort_that_has_left_is_followed_until_it_knows() {
        let followed = |epoch| {
            let contact = Contact::Reporting(Report { epoch, ..Report::default() });
            let contacts = [(SocketAddr::from(([127, 0, 0, 1], 1)), contact)].into();
            let ring = Arc::new(Ring::empty("id").renewed());
            View {
                ring,
                pool: Pool::Keys,
                spec: CacheClusterSpec::default().key_pool(),
                roster: Vec::new(),
                contacts,
            }
            .addresses()
            .count()
        };
        assert_eq!([followed(0), followed(1)], [1, 0]);
    }
}
