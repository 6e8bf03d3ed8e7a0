//! The cohorts together, with a coordinator's view of them and the operator's policy.

use std::{collections::BTreeMap, time::Duration};

use tidecache_api::{
    internal::Report,
    ring::Ring,
    slot::{SlotRange, slot_of},
    v1,
};
use tidecache_coordinator::{
    Peer,
    placement::{self, Move, Step},
    sizing,
    view::{self, Contact, View},
};
use tidecache_crds::{CacheClusterSpec, PoolSpec, Scaling};
use tidecache_scaling::{Action, Policy};
use tidecache_store::{EvictionKind, Time, WriteError};

use super::{
    Setup,
    cohort::{self, CAPACITY_BYTES, Cohort},
};
use crate::{address, launched, trace::Event};

/// The steps of placement in one tick. Any more wait for the next.
const MOST_STEPS: usize = 64;

pub struct Pool {
    view: View,
    policy: Policy,
    /// The cohorts by incarnation, which is also the pod's number.
    cohorts: BTreeMap<u64, Cohort>,
    eviction: EvictionKind,
    room_bytes: usize,
    start_up: Duration,
    pub launches: u64,
    pub drains: u64,
}

impl Pool {
    /// The pool begins with one cohort that serves.
    pub fn new(setup: &Setup) -> Result<Self, WriteError> {
        let spec = PoolSpec {
            max: setup.max,
            capacity_bytes: CAPACITY_BYTES,
            scaling: Scaling { target_rate_per_cohort: i64::MAX, ..setup.scaling.clone() },
            ..CacheClusterSpec::default().key_pool()
        };
        let mut pool = Self {
            view: View::new(v1::Pool::Keys, Ring::empty("simulated"), spec),
            policy: Policy::default(),
            cohorts: BTreeMap::new(),
            eviction: setup.eviction,
            room_bytes: (setup.cohort_entries * cohort::mean_entry_bytes()? as f64).ceil() as usize,
            start_up: setup.start_up,
            launches: 0,
            drains: 0,
        };
        pool.launch(Duration::ZERO);
        pool.tick(Duration::ZERO, Duration::ZERO)?;
        Ok(pool)
    }

    pub fn size(&self) -> usize {
        self.cohorts.len()
    }

    pub fn play(&mut self, event: &Event) -> Result<Option<bool>, WriteError> {
        let owner = self.view.ring.owner(slot_of(&event.digest.to_le_bytes()));
        let cohort = owner.and_then(|owner| self.cohorts.get_mut(&owner.incarnation));
        cohort.map_or(Ok(None), |cohort| cohort.play(event))
    }

    pub fn tick(&mut self, now: Duration, elapsed: Duration) -> Result<(), WriteError> {
        self.view.now = now;
        let time = self.time();
        self.cohorts.values_mut().for_each(|cohort| cohort.tick(time, elapsed));
        let mut seen = self.observe();
        for _ in 0..MOST_STEPS {
            let step = placement::rescue(&self.view, &seen);
            match step.or_else(|| placement::next_step(&self.view, &seen)) {
                Some(Step::Found { heir }) => {
                    self.install(self.view.ring.reassigned(&[SlotRange::ALL], &heir))
                }
                Some(Step::Migrate(plan)) => self.migrate(&plan)?,
                Some(_) => self.install(self.view.ring.confirmed().renewed()),
                None if sizing::awaits_trim(&self.view, &seen) => {}
                None => break,
            }
            seen = self.observe();
        }
        self.scale(&seen);
        Ok(())
    }

    fn time(&self) -> Time {
        Time(self.view.now.as_micros() as u64)
    }

    /// Takes every cohort's report, and gives each the coordinator's answer.
    fn observe(&mut self) -> Vec<view::Cohort> {
        let now = self.view.now;
        self.view.roster.clear();
        self.view.contacts.clear();
        for (&incarnation, cohort) in &self.cohorts {
            let name = incarnation.to_string();
            let address = address(incarnation as usize);
            let ready = now >= cohort.ready_at;
            let epoch = self.view.ring.epoch();
            let report =
                ready.then(|| Report { name: name.clone(), incarnation, epoch, ..cohort.report() });
            self.view
                .contacts
                .insert(address, Contact { report, heard_at: now, ..Contact::default() });
            let draining = cohort.is_draining;
            let peer = Peer { name, address: Some(address), ready, draining, ..Peer::default() };
            self.view.roster.push(peer);
        }
        let seen = self.view.cohorts();
        self.view.note_rate(&seen);
        let keep_bytes = sizing::trim(&self.view, &seen).map(|trim| trim.keep_bytes);
        for (cohort, terms) in seen.iter().zip(sizing::terms(&self.view, &seen)) {
            if let Some(member) = &cohort.member {
                self.cohorts[&member.incarnation].heed(terms, keep_bytes, self.time());
            }
        }
        seen
    }

    fn migrate(&mut self, plan: &Move) -> Result<(), WriteError> {
        let [source, target] =
            [&plan.source, &plan.target].map(|it| &self.cohorts[&it.incarnation]);
        let ranges = plan.share.cut(&plan.among, &source.slot_loads());
        ranges.iter().try_for_each(|&range| source.give(range, target, self.time()))?;
        let ring = plan.next_ring(&self.view.ring.confirmed(), &ranges).confirmed();
        for (heir, sample) in source.store.curve().hand_over(&ring, plan.source.incarnation) {
            self.cohorts[&heir.incarnation].store.curve().inherit(&sample, self.time().ms());
        }
        self.install(ring);
        Ok(())
    }

    fn install(&mut self, ring: Ring) {
        self.view.ring = ring.into();
        self.view.changed_at = self.view.now;
    }

    fn scale(&mut self, seen: &[view::Cohort]) {
        let status = self.view.status(seen);
        let launched = launched(&self.view.roster);
        let number = |name: &str| name.parse().unwrap_or_default();
        for action in self.policy.decide(&self.view.spec, &launched, Some(&status), self.view.now) {
            match action {
                Action::Launch(_) => self.launch(self.view.now + self.start_up),
                Action::Drain(name, _) => {
                    self.drains += 1;
                    self.cohorts.entry(number(&name)).and_modify(|it| it.is_draining = true);
                }
                Action::Remove(name) => _ = self.cohorts.remove(&number(&name)),
            }
        }
    }

    fn launch(&mut self, ready_at: Duration) {
        self.launches += 1;
        self.cohorts.insert(self.launches, Cohort::new(self.eviction, self.room_bytes, ready_at));
    }
}
