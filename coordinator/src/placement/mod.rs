//! Which range should live where. Pure: it looks at the cohorts and names the next step.

mod cut;
mod drain;
mod failover;
mod keepers;
mod level;
mod replicas;

use tidecache_api::{
    ring::{Keeper, Member, Ring},
    slot::{SLOT_COUNT, SlotRange},
    v1::{CohortState, CohortStatus},
};
use tidecache_scaling::Pressure;

use self::replicas::Pair;
pub use self::{
    cut::{Measure, Share},
    failover::{is_fence_in_force, rescue},
    keepers::next_keepers,
};
use crate::view::{Cohort, Health, View};

/// A migration fills its target no further than this.
const FILL_LIMIT: f64 = 0.9;
/// A smaller share of a limit than this is not worth a migration.
const WORTH_MOVING: f64 = 0.05;

/// The next change to the ring.
#[derive(Debug, Clone, PartialEq)]
pub enum Step {
    /// The first ring.
    Found {
        heir: Member,
    },
    /// The same holders in a new epoch.
    Renew,
    Fence(Vec<u64>),
    /// Remove the fenced members, once their leases have run out.
    Expel {
        heir: Member,
    },
    DropReplicas,
    /// With what to say of them.
    Keepers(Vec<Keeper>, Vec<String>),
    Migrate(Move),
}

/// A migration. The source is always the ranges' owner.
#[derive(Debug, Clone, PartialEq)]
pub struct Move {
    pub source: Member,
    pub target: Member,
    pub kind: Kind,
    /// The share is cut from these ranges.
    pub among: Vec<SlotRange>,
    pub share: Share,
    pub may_evict: bool,
}

/// What the target becomes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The owner. With `keeps_copy`, the source stays as the replica of ranges that have none.
    Give { keeps_copy: bool },
    /// The owner, having been the replica, which the source becomes.
    Swap,
    /// The replica, in place of any other.
    Replicate,
}

impl Step {
    /// The ring to build the step on.
    pub fn base(&self, ring: &Ring, cohorts: &[Cohort]) -> Ring {
        let stays = |c: &&Cohort| {
            c.status.is_member() && !(c.status.fenced && matches!(self, Self::Expel { .. }))
        };
        if cohorts.iter().filter(stays).all(|cohort| cohort.has_ring) {
            ring.confirmed()
        } else {
            ring.clone()
        }
    }
}

impl Move {
    pub fn next_ring(&self, base: &Ring, ranges: &[SlotRange]) -> Ring {
        match self.kind {
            Kind::Give { keeps_copy: true } => base.shared_with(ranges, &self.target),
            Kind::Give { .. } | Kind::Swap => base.reassigned(ranges, &self.target),
            Kind::Replicate => base.with_replica(ranges, Some(&self.target)),
        }
    }

    /// It, among the source's ranges that are wanted, if there are any.
    fn among(self, pairs: &[Pair], wanted: impl Fn(&Pair) -> bool) -> Option<Self> {
        let owned = pairs.iter().filter(|pair| *pair.owner.member == self.source && wanted(pair));
        let mut among: Vec<_> = owned.flat_map(|pair| &pair.ranges).copied().collect();
        among.sort_by_key(|range| range.first);
        (!among.is_empty()).then_some(Self { among, ..self })
    }
}

/// A cohort that has confirmed the current epoch, and so may give or be given slots.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    cohort: &'a Cohort,
    member: &'a Member,
    status: &'a CohortStatus,
    pressure: Pressure,
}

impl Candidate<'_> {
    fn is(&self, state: CohortState) -> bool {
        self.status.state() == state
    }

    /// 2 if they are in different zones, and 1 if only on different nodes.
    fn distance(self, other: Candidate) -> u8 {
        let (ours, theirs) = (&self.cohort.site, &other.cohort.site);
        if ours.zone != theirs.zone { 2 } else { u8::from(ours.node != theirs.node) }
    }

    /// The share of the slots that it holds, as owner or replica.
    fn slot_share(&self) -> f64 {
        f64::from(self.status.slots + self.status.replica_slots) / SLOT_COUNT as f64
    }

    fn spare_room(self) -> Share {
        let bytes = (FILL_LIMIT - self.status.fill()) * self.status.room_bytes() as f64;
        Share::UpTo { bytes, rate: f64::INFINITY }
    }

    /// With no ranges yet.
    fn send(self, target: Candidate, kind: Kind, share: Share) -> Move {
        let (source, target) = (self.member.clone(), target.member.clone());
        Move { source, target, kind, among: Vec::new(), share, may_evict: false }
    }

    fn swap_with(self, pairs: &[Pair], target: Candidate, share: Share) -> Option<Move> {
        self.send(target, Kind::Swap, share).among(pairs, |pair| pair.is_held_by(target))
    }
}

fn candidates<'a>(view: &View, cohorts: &'a [Cohort]) -> impl Iterator<Item = Candidate<'a>> {
    cohorts.iter().filter(|cohort| cohort.status.settled).filter_map(|cohort| {
        let pressure = Pressure::of(&cohort.status, &view.spec.scaling);
        Some(Candidate {
            cohort,
            member: cohort.member.as_ref()?,
            status: &cohort.status,
            pressure,
        })
    })
}

pub(crate) fn slot_count(ranges: &[SlotRange]) -> usize {
    ranges.iter().map(|range| range.slots().len()).sum()
}

fn least<'a>(
    all: impl IntoIterator<Item = Candidate<'a>>,
    key: impl Fn(&Candidate) -> f64,
) -> Option<Candidate<'a>> {
    all.into_iter().min_by(|a, b| key(a).total_cmp(&key(b)))
}

/// The most urgent step, if there is one to take now and [`rescue`] has none.
pub fn next_step(view: &View, cohorts: &[Cohort]) -> Option<Step> {
    let ring = &view.ring;
    // What follows compares cohorts, which needs every figure to be of this epoch.
    let is_unsettled =
        |cohort: &Cohort| cohort.health == Health::Reporting && !cohort.status.settled;
    if ring.members().is_empty() || !ring.fenced().is_empty() || cohorts.iter().any(is_unsettled) {
        return None;
    }
    if Step::Renew.base(ring, cohorts).quorum_floor() > ring.quorum_floor() {
        return Some(Step::Renew);
    }
    if view.spec.copies == 1 && cohorts.iter().any(|cohort| cohort.status.replica_slots > 0) {
        return Some(Step::DropReplicas);
    }
    next_move(view, cohorts).map(Step::Migrate)
}

fn next_move(view: &View, cohorts: &[Cohort]) -> Option<Move> {
    let all: Vec<_> = candidates(view, cohorts).collect();
    let pairs = &replicas::pairs(view, &all);
    let (draining, takers): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|c| c.is(CohortState::Draining));
    // A replacement may be on its way. One whose pod is being deleted cannot wait for it.
    let is_starting = cohorts.iter().any(|cohort| cohort.status.state() == CohortState::Starting);
    let waits = |source: Candidate| is_starting && source.cohort.is_listed;
    let mut sources: Vec<_> = draining.into_iter().filter(|c| c.status.slots > 0).collect();
    sources.sort_by_key(|source| source.cohort.is_listed);

    let standby = takers.iter().copied().find(|c| c.is(CohortState::Standby));
    let welcome = standby.and_then(|target| match sources.first() {
        Some(&source) => drain::into_replacement(pairs, source, target),
        None => split(view, pairs, &takers, target),
    });
    let is_replicated = view.spec.copies > 1;
    welcome
        .or_else(|| {
            let mut due = sources.iter().filter(|&&source| !waits(source));
            due.find_map(|&source| drain::into_others(view, pairs, source, &takers))
        })
        .or_else(|| is_replicated.then(|| replicas::protect(view, pairs, &takers, waits))?)
        .or_else(|| replicas::separate(pairs, &takers))
        .or_else(|| level::level(view, pairs, &takers))
}

/// Halves the cohort that is nearest a limit, or the one with most slots if none is near.
fn split(view: &View, pairs: &[Pair], takers: &[Candidate], target: Candidate) -> Option<Move> {
    let sources = || takers.iter().copied().filter(|c| c.status.slots > 1);
    let pressed =
        least(sources(), |c| -c.pressure.max()).filter(|c| c.pressure.max() >= WORTH_MOVING);
    let (source, measure) = match pressed {
        Some(source) if source.pressure.rate > source.pressure.bytes => (source, Measure::Rate),
        Some(source) => (source, Measure::Bytes),
        None => (least(sources(), |c| -f64::from(c.status.slots))?, Measure::Slots),
    };
    let half_fits =
        source.status.owned_bytes() as f64 / 2.0 <= FILL_LIMIT * target.status.room_bytes() as f64;
    let share = if half_fits { Share::Half(measure) } else { target.spare_room() };
    let plan = source.send(target, Kind::Give { keeps_copy: view.spec.copies > 1 }, share);
    // Half of a full cohort's requests can come with nearly all of its bytes.
    Move { may_evict: source.status.fill() > FILL_LIMIT, ..plan }.among(pairs, |_| true)
}

#[cfg(test)]
mod tests;
