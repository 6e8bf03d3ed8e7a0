//! Which range should live where. Pure: it looks at the cohorts and names the next step.

mod cut;

use tidecache_api::{
    ring::{Member, Ring},
    slot::SlotRange,
    v1::{CohortState, CohortStatus},
};
use tidecache_crds::PoolSpec;
use tidecache_scaling::Pressure;

pub use self::cut::{Measure, Share};
use crate::view::{Cohort, Health};

/// A drain loads a cohort up to this pressure, which leaves a margin below a new launch.
const DRAIN_TO_PRESSURE: f64 = 0.85;
/// When every cohort is past that, a drain fills them this far.
const DRAIN_TO_FILL: f64 = 0.9;
/// A smaller share of a limit than this is not worth a migration.
const WORTH_MOVING: f64 = 0.05;
/// A cohort this full is levelled with one that is emptier by [`LEVEL_GAP`].
const LEVEL_FROM_FILL: f64 = 0.75;
const LEVEL_GAP: f64 = 0.2;

/// The next change to the ring.
#[derive(Debug, Clone, PartialEq)]
pub enum Step {
    /// Give away ranges whose entries are lost, or never were.
    Inherit {
        ranges: Vec<SlotRange>,
        heir: Member,
    },
    Migrate {
        source: Member,
        target: Member,
        share: Share,
    },
}

/// A cohort that has confirmed the current epoch, and so may give or be given slots.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    member: &'a Member,
    status: &'a CohortStatus,
    pressure: Pressure,
}

impl Candidate<'_> {
    fn is(&self, state: CohortState) -> bool {
        self.status.state() == state
    }

    fn give(self, target: Candidate, share: Share) -> Step {
        Step::Migrate { source: self.member.clone(), target: target.member.clone(), share }
    }
}

fn least<'a>(
    all: impl IntoIterator<Item = Candidate<'a>>,
    key: impl Fn(&Candidate) -> f64,
) -> Option<Candidate<'a>> {
    all.into_iter().min_by(|a, b| key(a).total_cmp(&key(b)))
}

/// The most urgent step, if there is one to take now.
pub fn next_step(ring: &Ring, cohorts: &[Cohort], spec: &PoolSpec) -> Option<Step> {
    let settled = cohorts.iter().filter(|cohort| cohort.status.settled).filter_map(|cohort| {
        let pressure = Pressure::of(&cohort.status, &spec.scaling);
        Some(Candidate { member: cohort.member.as_ref()?, status: &cohort.status, pressure })
    });
    let (draining, takers): (Vec<_>, Vec<_>) = settled.partition(|c| c.is(CohortState::Draining));
    let standby = takers.iter().copied().find(|c| c.is(CohortState::Standby));

    let gone = cohorts
        .iter()
        .filter(|cohort| cohort.health == Health::Gone)
        .filter_map(|c| c.member.as_ref());
    let mut orphans: Vec<_> = gone.flat_map(|member| ring.ranges_of(member.incarnation)).collect();
    orphans.extend(ring.members().is_empty().then_some(SlotRange::ALL));
    if !orphans.is_empty() {
        let heir = standby
            .or(least(takers, |c| c.pressure.max()))
            .or(draining.into_iter().find(|c| c.status.slots > 0))?;
        return Some(Step::Inherit { ranges: orphans, heir: heir.member.clone() });
    }
    // The rest compares cohorts, which needs every figure to be of this epoch.
    if cohorts.iter().any(|cohort| cohort.health == Health::Reporting && !cohort.status.settled) {
        return None;
    }
    let source = draining.into_iter().find(|c| c.status.slots > 0);
    let is_starting = cohorts.iter().any(|cohort| cohort.status.state() == CohortState::Starting);
    match (source, standby) {
        (Some(source), Some(target)) => Some(source.give(
            target,
            Share::UpTo { bytes: target.status.room_bytes() as f64, rate: f64::INFINITY },
        )),
        (None, Some(target)) => split(&takers, target),
        // A replacement may be on its way.
        (Some(source), None) if !is_starting => drain(ring, source, &takers, spec),
        _ => level(&takers),
    }
}

/// Halves the cohort that is nearest a limit, or the one with most slots if none is near.
fn split(takers: &[Candidate], target: Candidate) -> Option<Step> {
    let sources = || takers.iter().copied().filter(|c| c.status.slots > 1);
    let pressed =
        least(sources(), |c| -c.pressure.max()).filter(|c| c.pressure.max() >= WORTH_MOVING);
    let (source, measure) = match pressed {
        Some(source) if source.pressure.rate > source.pressure.bytes => (source, Measure::Rate),
        Some(source) => (source, Measure::Bytes),
        None => (least(sources(), |c| -f64::from(c.status.slots))?, Measure::Slots),
    };
    Some(source.give(target, Share::Half(measure)))
}

fn drain(ring: &Ring, source: Candidate, takers: &[Candidate], spec: &PoolSpec) -> Option<Step> {
    let spare = |taker: &Candidate| {
        let (bytes, rate) = Pressure::limits(taker.status, &spec.scaling);
        (
            DRAIN_TO_PRESSURE * bytes - taker.status.entry_bytes as f64,
            DRAIN_TO_PRESSURE * rate - taker.status.requests_per_second,
        )
    };
    let fits_whole = |taker: &Candidate| {
        let (bytes, rate) = spare(taker);
        source.status.entry_bytes as f64 <= bytes && source.status.requests_per_second <= rate
    };
    // Joining a neighbour keeps the number of ranges down.
    let neighbours =
        takers.iter().copied().filter(|taker| are_neighbours(ring, source.member, taker.member));
    if let Some(target) = least(neighbours.filter(fits_whole), |c| c.pressure.max()) {
        return Some(source.give(target, Share::All));
    }
    let target = least(takers.iter().copied(), |c| c.pressure.max())?;
    if target.pressure.max() + WORTH_MOVING < DRAIN_TO_PRESSURE {
        let (bytes, rate) = spare(&target);
        return Some(source.give(target, Share::UpTo { bytes, rate }));
    }
    let target = least(takers.iter().copied(), |c| c.status.fill())?;
    let spare_fill = DRAIN_TO_FILL - target.status.fill();
    if spare_fill > WORTH_MOVING {
        let bytes = spare_fill * target.status.room_bytes() as f64;
        return Some(source.give(target, Share::UpTo { bytes, rate: f64::INFINITY }));
    }
    // Nobody has room. Below `max`, the operator is about to launch a cohort that has.
    let target = least(takers.iter().copied(), |c| c.status.slots.into())
        .filter(|_| takers.len() >= spec.max)?;
    let bytes = source.status.room_bytes() as f64 / takers.len() as f64;
    Some(source.give(target, Share::UpTo { bytes, rate: f64::INFINITY }))
}

fn are_neighbours(ring: &Ring, a: &Member, b: &Member) -> bool {
    let owners: Vec<_> =
        ring.ranges().map(|(_, owner)| ring.members()[owner].incarnation).collect();
    owners.windows(2).any(|pair| pair.contains(&a.incarnation) && pair.contains(&b.incarnation))
}

/// Keeps a cohort from evicting while another has room, when no new cohort comes in time.
fn level(takers: &[Candidate]) -> Option<Step> {
    let source = least(takers.iter().copied(), |c| -c.status.fill())?;
    let target = least(takers.iter().copied(), |c| c.status.fill())?;
    let gap = source.status.fill() - target.status.fill();
    let bytes = gap / 2.0 * source.status.room_bytes().min(target.status.room_bytes()) as f64;
    // A slot larger than the share would only go back and forth.
    let helps = source.status.fill() > LEVEL_FROM_FILL
        && gap > LEVEL_GAP
        && source.status.fullest_slot_bytes as f64 <= bytes;
    helps.then(|| source.give(target, Share::UpTo { bytes, rate: f64::INFINITY }))
}

#[cfg(test)]
mod tests;
