//! The faults.

use std::time::Duration;

use rand::{RngExt, seq::IndexedRandom};

use super::{
    COORDINATORS, World,
    network::{Host, Message},
};
use crate::pod_at;

/// The end of a fault.
#[derive(Debug, Clone, Copy)]
pub enum Mend {
    Start(Host),
    Network,
    ApiServer,
    /// Ends the processes of deleted pods, where a kubelet can be told to.
    Reap,
}

impl World {
    pub(super) fn strike_and_go_on(&mut self) {
        if self.is_calm() {
            return;
        }
        let pods =
            (0..self.pods.len()).filter(|&pod| self.pods[pod].process.is_some()).map(Host::Pod);
        let hosts: Vec<_> =
            pods.chain((0..COORDINATORS).map(Host::Coordinator)).chain([Host::ApiServer]).collect();
        match hosts.choose(&mut self.random).copied() {
            Some(victim) if self.now > Duration::from_secs(2) && self.chance(65) => {
                self.strike(victim)
            }
            _ => self.resize(),
        }
        let delay = self.up_to(2700);
        self.after(delay, Host::Outside, Message::Strike);
    }

    /// A migration is brief, so faults at random times would seldom meet one.
    pub(super) fn tempt(&mut self, parties: [Host; 3]) {
        self.busy_until = self.now + Duration::from_millis(150);
        if self.chance(6) {
            let victim = parties[self.random.random_range(0..3)];
            let delay = self.up_to(90);
            self.after(delay, Host::Outside, Message::StrikeAt(victim));
        }
    }

    /// Whether every range has all its copies, on cohorts that run and have been told so.
    pub(super) fn is_whole(&self) -> bool {
        let Some(ring) = self.kubernetes.rings.last() else { return false };
        let has_ring = |pod: usize, incarnation| {
            let node = self.pods[pod].process.as_ref().map(|process| &process.node);
            node.is_some_and(|node| {
                node.incarnation() == incarnation && node.epoch().0 + 1 >= ring.epoch()
            })
        };
        ring.fenced().is_empty()
            && ring
                .members()
                .iter()
                .all(|member| has_ring(pod_at(member.control()), member.incarnation))
            && ring.holdings().all(|(.., replica)| replica.is_some() == (self.spec.copies > 1))
    }

    pub(super) fn strike(&mut self, victim: Host) {
        let is_quiet = self.network.island.is_empty()
            && self
                .network
                .paused_until
                .values()
                .all(|&until| until + Duration::from_secs(1) < self.now);
        if self.is_calm() || (self.is_careful && !(is_quiet && self.is_whole())) {
            return;
        }
        self.outcome.counts.faults += 1;
        let lasts = self.up_to(8000);
        let (what, mend) = match (victim, self.random.random_range(0..5)) {
            (Host::ApiServer, _) => {
                self.kubernetes.is_down = true;
                ("is down", Mend::ApiServer)
            }
            (_, 0) => {
                self.network.paused_until.insert(victim, self.now + lasts);
                ("pauses", Mend::Reap)
            }
            (_, 1 | 2) if self.network.island.is_empty() => {
                self.cut_off(victim);
                ("is cut off", Mend::Network)
            }
            (Host::Pod(pod), _) => {
                self.stop_cohort(pod);
                if self.chance(30) {
                    // Before anybody notices.
                    self.mend(Mend::Start(victim));
                }
                self.pods[pod].is_listed &=
                    self.pods[pod].process.is_some() || self.random.random();
                ("crashes", Mend::Start(victim))
            }
            (Host::Coordinator(number), _) => {
                self.coordinators[number].steward = None;
                ("crashes", Mend::Start(victim))
            }
            (Host::Outside, _) => return,
        };
        let island = self.network.island.clone();
        let name = self.name_of(victim);
        self.note(|| format!("{name} {what} for {lasts:.1?}; the island is {island:?}"));
        self.after(lasts, Host::Outside, Message::Mend(mend));
    }

    fn name_of(&self, host: Host) -> String {
        if let Host::Pod(pod) = host {
            format!("{} at {host:?}", self.pods[pod].name)
        } else {
            format!("{host:?}")
        }
    }

    fn cut_off(&mut self, victim: Host) {
        let pods = (0..self.pods.len()).map(Host::Pod).filter(|_| !self.is_careful);
        let others: Vec<_> = pods.chain((0..COORDINATORS).map(Host::Coordinator)).collect();
        let mut island: Vec<_> = others.into_iter().filter(|_| self.chance(30)).collect();
        island.push(victim);
        self.network.island = island.into_iter().collect();
        // Its pod is deleted by force while it runs on. That is safe only if it is in a minority.
        let pods = self.network.island.iter().filter(|host| matches!(host, Host::Pod(_))).count();
        if let (Host::Pod(pod), 1) = (victim, pods)
            && self.pods[pod].process.as_ref().is_some_and(|p| p.node.ring().members().len() > 1)
            && self.chance(30)
        {
            self.pods[pod].is_listed = false;
        }
    }

    pub(super) fn mend(&mut self, mend: Mend) {
        match mend {
            Mend::Start(Host::Pod(pod))
                if self.pods[pod].is_listed && self.pods[pod].process.is_none() =>
            {
                self.start_cohort(pod)
            }
            // It reads the ring before it serves.
            Mend::Start(host @ Host::Coordinator(_))
                if self.kubernetes.is_down || !self.can_reach(host, Host::ApiServer) =>
            {
                self.after(Duration::from_millis(500), Host::Outside, Message::Mend(mend));
            }
            Mend::Start(Host::Coordinator(number))
                if self.coordinators[number].steward.is_none() =>
            {
                self.start_coordinator(number)
            }
            Mend::Start(_) => {}
            Mend::ApiServer => self.kubernetes.is_down = false,
            Mend::Network => {
                self.network.island.clear();
                self.network.paused_until.entry(Host::Outside).insert_entry(self.now);
                self.mend(Mend::Reap);
            }
            Mend::Reap => {
                for pod in 0..self.pods.len() {
                    if !self.pods[pod].is_listed
                        && self.pods[pod].process.is_some()
                        && self.can_reach(Host::ApiServer, Host::Pod(pod))
                    {
                        self.stop_cohort(pod);
                    }
                }
            }
        }
    }
}
