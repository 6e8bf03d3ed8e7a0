//! Which range should live where. Pure: it looks at the cohorts and names the next step.

mod cut;
mod drain;
mod failover;
mod keepers;
mod level;
mod replicas;
mod schedule;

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
    schedule::{Busy, Urgency},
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
    /// The new keepers, and what to say of them.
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

    /// Whether a ring has all of these ranges where the move was to put them.
    pub fn has_moved(&self, ring: &Ring, ranges: &[SlotRange]) -> bool {
        ranges.iter().flat_map(|&range| ring.holdings_in(range)).all(|(_, owner, replica)| {
            let holder = if self.kind == Kind::Replicate { replica } else { Some(owner) };
            holder.is_some_and(|holder| holder.incarnation == self.target.incarnation)
        })
    }

    /// Limits the move to the source's ranges that are wanted. With none, there is no move.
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
        let ours = &self.cohort.site;
        let theirs = &other.cohort.site;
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

    /// The move has no ranges yet.
    fn send(self, target: Candidate, kind: Kind, share: Share) -> Move {
        let source = self.member.clone();
        let target = target.member.clone();
        Move { source, target, kind, among: Vec::new(), share, may_evict: false }
    }

    fn swap_with(self, pairs: &[Pair], target: Candidate, share: Share) -> Option<Move> {
        self.send(target, Kind::Swap, share).among(pairs, |pair| pair.is_held_by(target))
    }
}

fn candidates<'a>(view: &View, cohorts: &'a [Cohort]) -> impl Iterator<Item = Candidate<'a>> {
    cohorts.iter().filter(|cohort| cohort.is_current()).filter_map(|cohort| {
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
    next_change(view, cohorts).or_else(|| {
        let first =
            can_plan(view, cohorts).then(|| schedule::moves(view, cohorts, &Busy::new(), 1));
        first?.pop().map(|(_, plan)| Step::Migrate(plan))
    })
}

/// The next of the steps that move no entry.
pub fn next_change(view: &View, cohorts: &[Cohort]) -> Option<Step> {
    let ring = &view.ring;
    if !can_plan(view, cohorts) {
        return None;
    }
    if ring.quorum_floor() < ring.majority()
        && Step::Renew.base(ring, cohorts).quorum_floor() > ring.quorum_floor()
    {
        return Some(Step::Renew);
    }
    let has_replicas = cohorts.iter().any(|cohort| cohort.status.replica_slots > 0);
    (view.spec.copies == 1 && has_replicas).then_some(Step::DropReplicas)
}

/// The moves to begin now, from the most urgent. One that needs a `busy` cohort is more urgent than
/// that cohort's present move, which must end first.
pub fn next_moves(view: &View, cohorts: &[Cohort], busy: &Busy) -> Vec<(Urgency, Move)> {
    let most = if can_plan(view, cohorts) { usize::MAX } else { 0 };
    schedule::moves(view, cohorts, busy, most)
}

/// Planning compares cohorts, which needs every figure to be of this epoch.
fn can_plan(view: &View, cohorts: &[Cohort]) -> bool {
    let is_behind = |cohort: &Cohort| cohort.health == Health::Reporting && !cohort.is_current();
    !view.ring.members().is_empty()
        && view.ring.fenced().is_empty()
        && !cohorts.iter().any(is_behind)
}

#[cfg(test)]
mod tests;
