//! Chooses the moves that are to run at once. A cohort takes part in one at a time.

use std::collections::{BTreeMap, BTreeSet};

use tidecache_api::v1::CohortState;

use super::{
    Candidate, FILL_LIMIT, Kind, Measure, Move, Share, WORTH_MOVING, candidates, drain, least,
    level,
    replicas::{self, Pair},
};
use crate::{
    sizing,
    view::{Cohort, View},
};

/// Why a move is made, from the most urgent. A move gives way to a more urgent one that needs one of
/// its cohorts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Ranges lack their second copy.
    Restore,
    Drain,
    Split,
    /// Levelling, and moving replicas further from their owners.
    Tidy,
}

/// Each cohort that is in a move, by incarnation, with that move's urgency.
pub type Busy = BTreeMap<u64, Urgency>;

struct Schedule<'a> {
    view: &'a View,
    busy: &'a Busy,
    pairs: &'a [Pair<'a>],
    draining: Vec<Candidate<'a>>,
    /// The cohorts that are not draining, busy or not.
    takers: Vec<Candidate<'a>>,
    is_starting: bool,
    /// No cohort with room is coming, so a move that finds none may evict.
    is_at_limit: bool,
    awaits_trim: bool,
    /// The cohorts of the moves chosen so far, and those that are kept back for a later one.
    chosen: BTreeSet<u64>,
    moves: Vec<(Urgency, Move)>,
    most: usize,
}

/// Up to `most` moves, from the most urgent, with no cohort in two.
pub fn moves(view: &View, cohorts: &[Cohort], busy: &Busy, most: usize) -> Vec<(Urgency, Move)> {
    let all: Vec<_> = candidates(view, cohorts).filter(|c| !c.status.spare).collect();
    let pairs = &replicas::pairs(view, &all);
    let (mut draining, takers): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|c| c.is(CohortState::Draining));
    draining.retain(|source| source.status.slots > 0);
    draining.sort_by_key(|source| source.cohort.is_listed);
    let is_starting = |c: &Cohort| c.status.state() == CohortState::Starting && !c.status.spare;
    let mut schedule = Schedule {
        view,
        busy,
        pairs,
        draining,
        is_at_limit: takers.len() >= view.spec.max || sizing::is_shrinking(view, cohorts),
        takers,
        is_starting: cohorts.iter().any(is_starting),
        awaits_trim: sizing::awaits_trim(view, cohorts),
        chosen: BTreeSet::new(),
        moves: Vec::new(),
        most,
    };
    schedule.fill(Urgency::Restore, Schedule::restore);
    schedule.fill(Urgency::Drain, Schedule::drain);
    schedule.keep_replacements();
    schedule.fill(Urgency::Split, Schedule::split);
    schedule.fill(Urgency::Tidy, Schedule::tidy);
    schedule.moves
}

/// What is open to a move of some urgency.
struct Free<'a> {
    takers: Vec<Candidate<'a>>,
    /// The ranges whose owner is free.
    pairs: Vec<Pair<'a>>,
    /// No taker is busy and none is coming, so if none of these has room, a move has to evict.
    may_evict: bool,
}

impl<'a> Schedule<'a> {
    fn is_free(&self, cohort: Candidate, urgency: Urgency) -> bool {
        let id = cohort.member.incarnation;
        !self.chosen.contains(&id) && self.busy.get(&id).is_none_or(|&other| other > urgency)
    }

    fn fill(&mut self, urgency: Urgency, next: fn(&Self, &Free<'a>) -> Option<Move>) {
        while self.moves.len() < self.most {
            let mut takers = self.takers.clone();
            takers.retain(|&taker| self.is_free(taker, urgency));
            let pairs = self.pairs.iter().filter(|pair| self.is_free(pair.owner, urgency));
            let may_evict = self.is_at_limit && takers.len() == self.takers.len();
            let free = Free { takers, pairs: pairs.cloned().collect(), may_evict };
            let Some(mut plan) = next(self, &free) else { return };
            // Such a pool is meant to be full, and clients can fill a target while it receives.
            plan.may_evict |= self.view.spec.scaling.break_even.is_some();
            self.chosen.extend([plan.source.incarnation, plan.target.incarnation]);
            self.moves.push((urgency, plan));
        }
    }

    /// A replacement may be on its way. One whose pod is being deleted cannot wait for it.
    fn waits(&self, source: Candidate) -> bool {
        self.is_starting && source.cohort.is_listed
    }

    fn restore(&self, free: &Free<'a>) -> Option<Move> {
        let is_bare = |pair: &Pair| pair.replica.is_none() && !pair.owner.is(CohortState::Draining);
        let is_wanted = |pair: &Pair| self.view.spec.copies > 1 && is_bare(pair);
        replicas::protect(&free.pairs, &free.takers, free.may_evict, is_wanted)
    }

    fn drain(&self, free: &Free<'a>) -> Option<Move> {
        if self.awaits_trim {
            return None;
        }
        let Free { takers, pairs, may_evict } = free;
        let sources = || self.draining.iter().copied().filter(|&c| self.is_free(c, Urgency::Drain));
        let standby = takers.iter().copied().find(|c| c.is(CohortState::Standby));
        let into_others = |source| {
            let plan = drain::into_others(self.view, pairs, source, takers);
            plan.filter(|plan| *may_evict || !plan.may_evict)
        };
        let has_leaving_replica = |pair: &Pair| {
            let is_leaving = |replica: Candidate| replica.is(CohortState::Draining);
            pair.replica.is_some_and(|replica| is_leaving(replica) && !self.waits(replica))
        };
        sources()
            .find_map(|source| drain::into_replacement(pairs, source, standby?))
            .or_else(|| sources().filter(|&source| !self.waits(source)).find_map(into_others))
            .or_else(|| replicas::protect(pairs, takers, *may_evict, has_leaving_replica))
    }

    /// A draining cohort that is busy will want its replacement next.
    fn keep_replacements(&mut self) {
        let is_chosen = |cohort: &&Candidate| self.chosen.contains(&cohort.member.incarnation);
        let waiting = self.draining.iter().filter(|source| !is_chosen(source)).count();
        let standbys = self.takers.iter().filter(|c| c.is(CohortState::Standby));
        let kept = standbys.filter(|&&standby| self.is_free(standby, Urgency::Split)).take(waiting);
        let kept = Vec::from_iter(kept.map(|standby| standby.member.incarnation));
        self.chosen.extend(kept);
    }

    /// Halves the cohort that is nearest a limit, or the one with most slots if none is near.
    fn split(&self, free: &Free<'a>) -> Option<Move> {
        let target = free.takers.iter().copied().find(|c| c.is(CohortState::Standby))?;
        let splittable = |all: &[Candidate<'a>]| {
            Vec::from_iter(all.iter().copied().filter(|cohort| cohort.status.slots > 1))
        };
        let all = splittable(&self.takers);
        let is_pressed = all.iter().any(|cohort| cohort.pressure.max() >= WORTH_MOVING);
        let load = |cohort: &Candidate| match is_pressed {
            true => cohort.pressure.max(),
            false => f64::from(cohort.status.slots),
        };
        let source = least(splittable(&free.takers), |cohort| -load(cohort))?;
        // Otherwise a half of the busy cohort will be the better one to split.
        if all.iter().any(|other| load(other) > 2.0 * load(&source)) {
            return None;
        }
        let measure = match is_pressed {
            true if source.pressure.rate > source.pressure.bytes => Measure::Rate,
            true => Measure::Bytes,
            false => Measure::Slots,
        };
        let room_bytes = FILL_LIMIT * target.status.room_bytes() as f64;
        let half_fits = source.status.owned_bytes() as f64 / 2.0 <= room_bytes;
        let share = if half_fits { Share::Half(measure) } else { target.spare_room() };
        let plan = source.send(target, Kind::Give { keeps_copy: self.view.spec.copies > 1 }, share);
        // Half of a full cohort's requests can come with nearly all of its bytes.
        Move { may_evict: source.status.fill() > FILL_LIMIT, ..plan }.among(&free.pairs, |_| true)
    }

    /// A standby that is still free is waiting for a split.
    fn tidy(&self, free: &Free<'a>) -> Option<Move> {
        let mut takers = free.takers.clone();
        takers.retain(|taker| !taker.is(CohortState::Standby));
        replicas::separate(&free.pairs, &takers)
            .or_else(|| level::level(self.view, &free.pairs, &takers))
    }
}
