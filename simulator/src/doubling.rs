//! A full pool is given as many empty cohorts again. The coordinator is the real [`Steward`]. The
//! cohorts' entries are a fluid that each source's link carries at a stated speed.

use std::{collections::BTreeMap, time::Duration};

use serde::Serialize;
use tidecache_api::{
    internal::{BeginRequest, RenewResponse, Report, SealResponse, SlotLoadsResponse},
    ring::{Member, Ports, Ring},
    slot::{self, SLOT_COUNT, Slot, SlotRange},
    v1::{Migration, Pool},
};
use tidecache_coordinator::{
    Peer,
    steward::{Call, CallResult, Event, Order, Steward},
};
use tidecache_crds::{CacheClusterSpec, PoolSpec};

use crate::{address, pod_at};

/// Every call takes this long, to a cohort or to the API server.
const STEP: Duration = Duration::from_millis(10);
const REPORT_EVERY: Duration = Duration::from_millis(500);
const FILL: f64 = 0.85;
const LONGEST_RUN: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Clone, Copy)]
pub struct Setting {
    /// The cohorts before the doubling.
    pub cohorts: usize,
    pub capacity_bytes: u64,
    pub link_bytes_per_second: u64,
}

#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    /// The time from the moment that the new cohorts are ready until the last piece is committed.
    pub seconds: f64,
    pub most_moves_at_once: usize,
    pub ring_writes: u64,
    /// The highest rate in any ten seconds.
    pub most_ring_writes_per_second: f64,
    pub longest_hold_seconds: f64,
    /// The bytes of the fullest cohort at the end, over the mean.
    pub fullest_over_mean: f64,
}

#[derive(Default)]
struct Cohort {
    epoch: u64,
    slots: usize,
    /// The move of which the cohort is the source.
    sending: Option<Sending>,
    /// The id of the move of which the cohort is the target.
    receiving: u64,
    held_at: Option<Duration>,
    reported: (Report, Duration),
}

struct Sending {
    id: u64,
    target: usize,
    ranges: Vec<SlotRange>,
    began_at: Duration,
}

struct World {
    setting: Setting,
    slot_bytes: u64,
    now: Duration,
    stored: Ring,
    cohorts: Vec<Cohort>,
    writes_at: Vec<Duration>,
    outcome: Outcome,
}

fn member(pod: usize) -> Member {
    let name = pod.to_string();
    let host = address(pod).ip();
    Member { name, incarnation: pod as u64, host, ports: Ports::default() }
}

/// Fails if the pool has not doubled within a day.
pub fn run(setting: Setting) -> Result<Outcome, String> {
    let size = 2 * setting.cohorts;
    let mut world = World::new(setting);
    let spec = PoolSpec {
        min: size,
        max: size,
        capacity_bytes: setting.capacity_bytes,
        ..CacheClusterSpec::default().key_pool()
    };
    let peer = |pod| Peer {
        name: member(pod).name,
        address: Some(address(pod)),
        ready: true,
        ..Peer::default()
    };
    let mut steward =
        Steward::new(Pool::Keys, world.stored.clone(), spec, (0..size).map(peer).collect());
    steward.handle(Event::Leading(true), world.now);
    let mut orders = steward.poll(world.now);
    while world.stored.members().len() < size || steward.wants_to_lead() {
        if world.now > LONGEST_RUN {
            return Err("the pool has not doubled after a day".to_owned());
        }
        world.now += STEP;
        let mut events =
            Vec::from_iter(orders.drain(..).filter_map(|order| world.carry_out(order)));
        events.extend((0..size).filter_map(|pod| world.report(pod)));
        let is_due = !events.is_empty() || world.now >= steward.next_poll();
        events.into_iter().for_each(|event| steward.handle(event, world.now));
        if is_due {
            orders = steward.poll(world.now);
        }
    }
    Ok(world.finish())
}

impl World {
    fn new(setting: Setting) -> Self {
        let mut stored = Ring::empty("simulated");
        for pod in 0..setting.cohorts {
            let first = (pod * SLOT_COUNT / setting.cohorts) as Slot;
            stored = stored.reassigned(&[SlotRange { first, ..SlotRange::ALL }], &member(pod));
        }
        let total_bytes = FILL * setting.capacity_bytes as f64 * setting.cohorts as f64;
        Self {
            setting,
            slot_bytes: total_bytes as u64 / SLOT_COUNT as u64,
            now: Duration::ZERO,
            stored: stored.confirmed(),
            cohorts: (0..2 * setting.cohorts).map(|_| Cohort::default()).collect(),
            writes_at: Vec::new(),
            outcome: Outcome::default(),
        }
    }

    fn carry_out(&mut self, order: Order) -> Option<Event> {
        Some(match order {
            Order::Announce(_) => return None,
            Order::Load => Event::Loaded(Ok(Some(self.stored.clone()))),
            Order::Save(ring) => {
                self.stored = ring;
                self.writes_at.push(self.now);
                Event::Saved(Ok(()))
            }
            Order::Call(to, number, call) => {
                Event::Reply(to, number, self.answer(pod_at(to), call)?)
            }
        })
    }

    fn answer(&mut self, pod: usize, call: Call) -> Option<CallResult> {
        Some(match call {
            Call::Renew(_) => {
                let epoch = self.cohorts[pod].epoch;
                let stamp_us = self.now.as_micros() as u64;
                CallResult::Stamp(RenewResponse { incarnation: pod as u64, epoch, stamp_us })
            }
            Call::SyncRing(_) => return self.install(pod),
            Call::SlotLoads(_) => {
                let bytes = vec![self.slot_bytes; SLOT_COUNT];
                CallResult::SlotLoads(SlotLoadsResponse { bytes, ..Default::default() })
            }
            Call::Begin(request) => self.begin(pod, request),
            Call::Seal(_) => self.seal(pod),
            Call::Export(_) | Call::Cancel(_) => {
                CallResult::Failed("nothing fails here".to_owned())
            }
        })
    }

    /// The steward learns nothing from the ring that a cohort would give back.
    fn install(&mut self, pod: usize) -> Option<CallResult> {
        let ring = &self.stored;
        let cohort = &mut self.cohorts[pod];
        cohort.epoch = ring.epoch();
        cohort.slots = ring.ranges_of(pod as u64).map(|range| range.slots().len()).sum();
        let held = cohort.held_at.take().map_or(0.0, |at| (self.now - at).as_secs_f64());
        self.outcome.longest_hold_seconds = self.outcome.longest_hold_seconds.max(held);
        let is_given = |range: &SlotRange| ring.owner(range.last) != Some(&member(pod));
        if let Some(done) = cohort.sending.take_if(|it| it.ranges.iter().all(is_given)) {
            self.cohorts[done.target].receiving = 0;
        }
        None
    }

    fn begin(&mut self, pod: usize, BeginRequest { id, export }: BeginRequest) -> CallResult {
        let export = export.unwrap_or_default();
        let target = export.target_incarnation as usize;
        let ranges = export.ranges.iter().filter_map(|range| range.try_into().ok()).collect();
        self.cohorts[pod].sending = Some(Sending { id, target, ranges, began_at: self.now });
        self.cohorts[target].receiving = id;
        let moves = self.cohorts.iter().filter(|cohort| cohort.sending.is_some()).count();
        self.outcome.most_moves_at_once = self.outcome.most_moves_at_once.max(moves);
        CallResult::Begun
    }

    /// The first slot of a move that its link has not carried in full.
    fn copied_before(&self, sending: &Sending) -> usize {
        let seconds = (self.now - sending.began_at).as_secs_f64();
        let bytes = seconds * self.setting.link_bytes_per_second as f64;
        let mut slots = sending.ranges.iter().flat_map(|range| range.slots());
        slots.nth((bytes / self.slot_bytes as f64) as usize).map_or(SLOT_COUNT, usize::from)
    }

    fn seal(&mut self, pod: usize) -> CallResult {
        let Some(sending) = &self.cohorts[pod].sending else {
            return CallResult::Failed("there is no such move".to_owned());
        };
        let copied = slot::within(&sending.ranges, 0..self.copied_before(sending));
        let holdings = copied.into_iter().flat_map(|range| self.stored.holdings_in(range));
        let still_owned = holdings.filter(|(_, owner, _)| owner.incarnation == pod as u64);
        let piece = Vec::from_iter(still_owned.map(|(range, ..)| range.into()));
        self.cohorts[pod].held_at = (!piece.is_empty()).then_some(self.now);
        CallResult::Sealed(SealResponse { piece, records: 0 })
    }

    /// A cohort reports twice a second, and at once when anything has changed.
    fn report(&mut self, pod: usize) -> Option<Event> {
        let cohort = &self.cohorts[pod];
        let (migration, move_id) = match (&cohort.sending, cohort.receiving) {
            (Some(sending), _) => (Migration::Sending, sending.id),
            (None, 0) => (Migration::None, 0),
            (None, id) => (Migration::Receiving, id),
        };
        let has_copied_all = cohort.sending.iter().any(|it| self.copied_before(it) == SLOT_COUNT);
        let (last, reported_at) = &cohort.reported;
        let is_same = (last.epoch, last.move_id, last.has_copied_all)
            == (cohort.epoch, move_id, has_copied_all);
        if is_same && last.moves_in_pieces && self.now < *reported_at + REPORT_EVERY {
            return None;
        }
        let bytes = cohort.slots as u64 * self.slot_bytes;
        let report = Report {
            name: member(pod).name,
            incarnation: pod as u64,
            epoch: cohort.epoch,
            settled: move_id == 0,
            entries: bytes / 1000,
            used_bytes: bytes + 1,
            entry_bytes: bytes,
            capacity_bytes: self.setting.capacity_bytes,
            fullest_slot_bytes: self.slot_bytes,
            migration: migration.into(),
            moves_in_pieces: true,
            move_id,
            has_copied_all,
            ..Report::default()
        };
        self.cohorts[pod].reported = (report.clone(), self.now);
        Some(Event::Report(address(pod), report.into()))
    }

    fn finish(self) -> Outcome {
        const WINDOW: Duration = Duration::from_secs(10);
        let within_window =
            |(n, &from): (usize, _)| self.writes_at[n..].partition_point(|&at| at < from + WINDOW);
        let most_writes = self.writes_at.iter().enumerate().map(within_window).max().unwrap_or(0);
        let mut slots = BTreeMap::<_, usize>::new();
        for (range, owner) in self.stored.ranges() {
            *slots.entry(owner).or_default() += range.slots().len();
        }
        let fullest = slots.values().max().copied().unwrap_or(0);
        Outcome {
            seconds: self.writes_at.last().map_or(0.0, Duration::as_secs_f64),
            ring_writes: self.writes_at.len() as u64,
            most_ring_writes_per_second: most_writes as f64 / WINDOW.as_secs_f64(),
            fullest_over_mean: (fullest * slots.len()) as f64 / SLOT_COUNT as f64,
            ..self.outcome
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hundred_cohorts_of_32_gib_double_about_as_soon_as_one_with_few_writes() {
        let setting = |cohorts| Setting {
            cohorts,
            capacity_bytes: 32 << 30,
            link_bytes_per_second: 1_250_000_000,
        };
        let [pair, pool] = [1, 100].map(|cohorts| run(setting(cohorts)).unwrap());
        assert!(pair.seconds > 11.0 && pool.seconds < 1.5 * pair.seconds, "{pair:?}, {pool:?}");
        assert!(pool.most_ring_writes_per_second <= 2.0, "{pool:?}");
        assert!(pool.longest_hold_seconds < 0.1 && pool.fullest_over_mean < 1.05, "{pool:?}");
        assert_eq!(pool.most_moves_at_once, 100);
    }
}
