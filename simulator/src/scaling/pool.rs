//! A pool of cohorts whose entries are a fluid.

use std::{collections::BTreeMap, time::Duration};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tidecache_api::{
    internal::{Report, SlotLoadsResponse},
    ring::Ring,
    slot::{SLOT_COUNT, SlotRange},
    v1,
};
use tidecache_coordinator::{
    Peer,
    placement::{self, Move, Step},
    view::{Cohort, Contact, View},
};
use tidecache_crds::{CacheClusterSpec, Policy, PoolSpec};
use tidecache_scaling::Action;

use super::{Rule, Workload, rules::Scaler, workload::PAPER_STEP_SECONDS};
use crate::{address, launched};

const ENTRY_BYTES: f64 = 1000.0;
/// The speed of a migration under load, and its fixed cost. They err on the slow side of what
/// docs/performance.md measures, and migrations here run one at a time.
const MIGRATED_ENTRIES_PER_SECOND: f64 = 90_000.0;
const MIGRATION_SECONDS: f64 = 0.1;
const MAX_COHORTS: usize = 64;
/// Slots differ in their share of the keys by up to this much.
const SLOT_SPREAD: f64 = 0.1;

#[derive(Default)]
struct Tank {
    ready_at: u64,
    is_draining: bool,
    entries: f64,
    /// The tank's share of the keys.
    share: f64,
}

#[derive(Default)]
pub struct Traffic {
    pub hits: f64,
    pub evictions: f64,
}

pub struct Pool {
    workload: Workload,
    scaler: Scaler,
    start_up: Duration,
    view: View,
    /// The cohorts by incarnation, which is also the pod's number.
    tanks: BTreeMap<u64, Tank>,
    launches: u64,
    /// For each slot, the share of the keys in those before it.
    below: Vec<f64>,
    /// The move in progress, with the second at which it ends.
    migration: Option<(Move, Vec<SlotRange>, f64)>,
}

impl Pool {
    /// The pool begins with its first cohorts ready.
    pub fn new(workload: Workload, rule: Rule, start_up: Duration, spare: usize) -> Self {
        let max = if let Workload::Growth(cohorts) = workload { cohorts } else { MAX_COHORTS };
        let capacity_bytes = (workload.capacity_entries() * ENTRY_BYTES) as u64;
        let mut spec =
            PoolSpec { max, spare, capacity_bytes, ..CacheClusterSpec::default().key_pool() };
        spec.scaling.policy =
            if rule == Rule::Forecast { Policy::Forecast } else { Policy::Threshold };
        if let Workload::Paper(_) = workload {
            spec.scaling.delta_low = Some((50.0 / PAPER_STEP_SECONDS) as i64);
        }
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut below = vec![0.0];
        (0..SLOT_COUNT).for_each(|slot| {
            below.push(below[slot] + 1.0 + random.random_range(-SLOT_SPREAD..SLOT_SPREAD))
        });
        let below = below.iter().map(|sum| sum / below[SLOT_COUNT]).collect();
        let view = View::new(v1::Pool::Keys, Ring::empty("simulated"), spec);
        let mut pool = Self {
            workload,
            scaler: Scaler::new(rule),
            start_up,
            view,
            tanks: BTreeMap::new(),
            launches: 0,
            below,
            migration: None,
        };
        for second in 0..pool.delay() {
            pool.decide(second, 1);
        }
        pool
    }

    /// The seconds from the first launch to the first request.
    fn delay(&self) -> u64 {
        self.start_up.as_secs() + 3
    }

    pub fn size(&self) -> usize {
        self.tanks.len()
    }

    pub fn ring(&self) -> &Ring {
        &self.view.ring
    }

    pub fn fullest_over_mean(&self) -> f64 {
        let entries = self.tanks.values().filter(|tank| tank.share > 0.0).map(|tank| tank.entries);
        entries.clone().fold(0.0, f64::max) * entries.clone().count() as f64 / entries.sum::<f64>()
    }

    pub fn step(&mut self, second: u64, seconds: u64) -> Traffic {
        let demand = self.workload.demand(second);
        let kept = self.workload.kept(second, seconds);
        let mut traffic = Traffic::default();
        let capacity = self.workload.capacity_entries();
        for tank in self.tanks.values_mut() {
            let (entries, hits) =
                demand.times(tank.share).after(tank.entries, kept, seconds as f64);
            tank.entries = entries.min(capacity);
            traffic.evictions += entries - tank.entries;
            traffic.hits += hits;
        }
        self.decide(second + self.delay(), seconds);
        traffic
    }

    fn decide(&mut self, second: u64, seconds: u64) {
        let mut time = second as f64;
        let mut cohorts = self.observe(second);
        loop {
            if let Some((plan, ranges, ended)) =
                self.migration.take_if(|(.., end)| *end < (second + seconds) as f64)
            {
                time = time.max(ended);
                self.complete(&plan, &ranges);
            } else if self.migration.is_some() {
                break;
            } else {
                match placement::rescue(&self.view, &cohorts)
                    .or_else(|| placement::next_step(&self.view, &cohorts))
                {
                    Some(Step::Found { heir }) => {
                        self.install(self.ring().reassigned(&[SlotRange::ALL], &heir))
                    }
                    Some(Step::Migrate(plan)) => {
                        self.begin(plan, time, second);
                        continue;
                    }
                    Some(_) => self.install(self.ring().confirmed().renewed()),
                    None => break,
                }
            }
            cohorts = self.observe(second);
        }
        self.scale(&cohorts, second);
    }

    fn scale(&mut self, cohorts: &[Cohort], second: u64) {
        let launched = launched(&self.view.roster);
        let status = self.view.status(cohorts);
        for action in self.scaler.decide(&self.view.spec, &launched, status, second) {
            let number = |name: &str| name.parse().unwrap_or_default();
            match action {
                Action::Launch(_) => {
                    self.launches += 1;
                    self.tanks.insert(
                        self.launches,
                        Tank { ready_at: second + self.start_up.as_secs(), ..Tank::default() },
                    );
                }
                Action::Drain(name, _) => {
                    self.tanks.entry(number(&name)).or_default().is_draining = true
                }
                Action::Remove(name) => _ = self.tanks.remove(&number(&name)),
            }
        }
    }

    fn rate(&self, second: u64) -> f64 {
        self.workload.demand(second.saturating_sub(self.delay())).rate
    }

    fn observe(&mut self, second: u64) -> Vec<Cohort> {
        let now = Duration::from_secs(second);
        let rate = self.rate(second);
        let view = &mut self.view;
        let largest_slot = (1.0 + SLOT_SPREAD) / SLOT_COUNT as f64;
        view.now = now;
        view.roster = Vec::new();
        view.contacts = BTreeMap::new();
        for (&incarnation, tank) in &self.tanks {
            let name = incarnation.to_string();
            let ready = second >= tank.ready_at;
            let address = address(incarnation as usize);
            let bytes = tank.entries * ENTRY_BYTES;
            let report = Report {
                name: name.clone(),
                incarnation,
                epoch: view.ring.epoch(),
                settled: true,
                entries: tank.entries as u64,
                used_bytes: bytes as u64,
                entry_bytes: bytes as u64,
                capacity_bytes: view.spec.capacity_bytes,
                requests_per_second: rate * tank.share,
                fullest_slot_bytes: (bytes * largest_slot / tank.share.max(largest_slot)) as u64,
                busiest_slot_requests_per_second: rate * largest_slot.min(tank.share),
                ..Report::default()
            };
            view.contacts.insert(
                address,
                Contact { report: ready.then_some(report), heard_at: now, ..Contact::default() },
            );
            view.roster.push(Peer {
                name,
                address: Some(address),
                ready,
                draining: tank.is_draining,
                ..Peer::default()
            });
        }
        let cohorts = view.cohorts();
        view.note_rate(&cohorts);
        cohorts
    }

    fn share_of(&self, ranges: &[SlotRange]) -> f64 {
        ranges
            .iter()
            .map(|range| {
                self.below[usize::from(range.last) + 1] - self.below[usize::from(range.first)]
            })
            .sum()
    }

    fn begin(&mut self, plan: Move, time: f64, second: u64) {
        let source = &self.tanks[&plan.source.incarnation];
        let density = source.entries / source.share;
        let rate = self.rate(second);
        let shares = || self.below.windows(2).map(|pair| pair[1] - pair[0]);
        let loads = SlotLoadsResponse {
            bytes: shares().map(|share| (share * density * ENTRY_BYTES).ceil() as u64).collect(),
            requests_per_second: shares().map(|share| (share * rate) as f32).collect(),
        };
        let ranges = plan.share.cut(&plan.among, &loads);
        let end = time
            + MIGRATION_SECONDS
            + self.share_of(&ranges) * density / MIGRATED_ENTRIES_PER_SECOND;
        self.migration = Some((plan, ranges, end));
    }

    /// What a target has no room for is evicted in the next step.
    fn complete(&mut self, plan: &Move, ranges: &[SlotRange]) {
        let source = &self.tanks[&plan.source.incarnation];
        let moved = source.entries * (self.share_of(ranges) / source.share).min(1.0);
        if !self.tanks.contains_key(&plan.target.incarnation) {
            return;
        }
        for (member, change) in [(&plan.source, -moved), (&plan.target, moved)] {
            self.tanks.entry(member.incarnation).and_modify(|tank| tank.entries += change);
        }
        self.install(plan.next_ring(&self.ring().confirmed(), ranges).confirmed());
    }

    fn install(&mut self, ring: Ring) {
        self.tanks.values_mut().for_each(|tank| tank.share = 0.0);
        for (range, owner, _) in ring.holdings() {
            let share = self.share_of(&[range]);
            self.tanks.entry(owner.incarnation).and_modify(|tank| tank.share += share);
        }
        self.view.ring = ring.into();
        self.view.changed_at = self.view.now;
    }
}
