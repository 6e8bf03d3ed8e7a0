//! Evens out cohorts. Splitting alone would leave some with twice the load of others.

use std::time::Duration;

use tidecache_api::{slot::SLOT_COUNT, v1::CohortStatus};

use super::{Candidate, FILL_LIMIT, Kind, Move, Share, least, replicas::Pair, slot_count};
use crate::view::View;

/// A cohort is relieved when its load is past the first of these and that many times the mean, or
/// past the second and that far above another's.
const BUSY: (f64, f64) = (0.3, 1.2);
const NEARLY_FULL: (f64, f64) = (0.75, 0.08);
/// Of two full cohorts, one is relieved if it has this many times the slots and requests.
const UNEVEN_WHEN_FULL: f64 = 1.3;
/// Under this load, a cohort counts as empty.
const IDLE: f64 = 0.05;
/// A range's request rate starts from nothing on its new owner, and takes this long to recover.
const RATES_SETTLE_IN: Duration = Duration::from_secs(5);
/// How many of the most and of the least loaded are considered.
const CHOICES: usize = 4;

pub fn level(view: &View, pairs: &[Pair], takers: &[Candidate]) -> Option<Move> {
    let leveller = Leveller { view, pairs, takers };
    let has_rates = view.now >= view.changed_at + RATES_SETTLE_IN;
    leveller
        .by_bytes()
        .or_else(|| has_rates.then(|| leveller.by_rate())?)
        .or_else(|| leveller.by_slots())
        .or_else(|| has_rates.then(|| leveller.when_full())?)
}

struct Leveller<'a> {
    view: &'a View,
    pairs: &'a [Pair<'a>],
    takers: &'a [Candidate<'a>],
}

fn fill(cohort: &Candidate) -> f64 {
    cohort.status.fill()
}

impl Leveller<'_> {
    fn most_rate(&self) -> f64 {
        self.view.spec.scaling.target_rate_per_cohort as f64
    }

    fn busyness(&self, cohort: &Candidate) -> f64 {
        cohort.status.requests_per_second / self.most_rate()
    }

    /// How much of one load the target can take before levelling by that would move it back.
    fn slack(&self, target: &Candidate, load: impl Fn(&Candidate) -> f64) -> f64 {
        (mean(self.takers, &load) * BUSY.1).clamp(BUSY.0, NEARLY_FULL.0) - load(target)
    }

    fn by_bytes(&self) -> Option<Move> {
        uneven(self.takers, fill).find_map(|(source, target, share)| {
            let status = source.status;
            let bytes = share * status.room_bytes().min(target.status.room_bytes()) as f64;
            let rate = match status.fill() > NEARLY_FULL.0 {
                true => f64::INFINITY,
                false => self.slack(&target, |cohort| self.busyness(cohort)) * self.most_rate(),
            };
            let share = Share::UpTo { bytes, rate };
            let owned = self
                .give(source, target, share)
                .filter(|_| status.busiest_slot_requests_per_second <= rate);
            let replicated =
                self.move_replicas(source, target, Share::UpTo { bytes, rate: f64::INFINITY });
            let plan = if status.replica_bytes > status.owned_bytes() {
                replicated.or(owned)
            } else {
                owned.or(replicated)
            };
            // A slot larger than the share would only go back and forth.
            plan.filter(|_| status.fullest_slot_bytes as f64 <= bytes)
        })
    }

    fn by_rate(&self) -> Option<Move> {
        uneven(self.takers, |cohort| self.busyness(cohort)).find_map(|(source, target, share)| {
            let bytes = self.slack(&target, fill) * target.status.room_bytes() as f64;
            let rate = share * self.most_rate();
            let moved = self.give(source, target, Share::UpTo { bytes, rate });
            let swap =
                source.swap_with(self.pairs, target, Share::UpTo { bytes: f64::INFINITY, rate });
            let plan = swap.or(moved.filter(|_| (source.status.fullest_slot_bytes as f64) < bytes));
            plan.filter(|_| source.status.busiest_slot_requests_per_second <= rate)
        })
    }

    /// While there is little to move, and nothing else to go by, so that a sudden load falls evenly.
    fn by_slots(&self) -> Option<Move> {
        if self.takers.iter().any(|cohort| fill(cohort).max(self.busyness(cohort)) >= IDLE) {
            return None;
        }
        let mean = mean(self.takers, |cohort| cohort.slot_share());
        uneven(self.takers, |cohort| cohort.slot_share() / mean * BUSY.0).find_map(
            |(source, target, _)| {
                let count = ((source.slot_share() - target.slot_share()) / 2.0 * SLOT_COUNT as f64)
                    as usize;
                let owned = self.give(source, target, Share::Slots(count));
                let replicated = self.move_replicas(source, target, Share::Slots(count));
                let plan = if source.status.replica_slots > source.status.slots {
                    replicated.or(owned)
                } else {
                    owned.or(replicated)
                };
                plan.filter(|_| count > 0)
            },
        )
    }

    /// In a pool that a break-even keeps full, bytes cannot show that one cohort has twice the keys
    /// of another to choose from. Its slots and its requests together do.
    fn when_full(&self) -> Option<Move> {
        self.view.spec.scaling.break_even?;
        if self.takers.iter().any(|cohort| fill(cohort) < FILL_LIMIT) {
            return None;
        }
        let source = least(self.takers.iter().copied(), |c| -f64::from(c.status.slots))?;
        let target = least(self.takers.iter().copied(), |c| c.status.slots.into())?;
        let is_uneven = |load: fn(&CohortStatus) -> f64| {
            load(source.status) > UNEVEN_WHEN_FULL * load(target.status)
        };
        let count = (source.status.slots - target.status.slots) as usize / 2;
        (is_uneven(|it| it.slots.into()) && is_uneven(|it| it.requests_per_second) && count > 0)
            .then(|| self.give(source, target, Share::Slots(count)))?
    }

    /// Of the source's own ranges, those that end up no nearer to their replicas.
    fn give(&self, source: Candidate, target: Candidate, share: Share) -> Option<Move> {
        let stays_apart =
            |pair: &Pair| pair.replica.is_none_or(|r| r.distance(target) >= r.distance(source));
        let plan = source.send(target, Kind::Give { keeps_copy: self.view.spec.copies > 1 }, share);
        plan.among(self.pairs, |pair| !pair.is_held_by(target) && stays_apart(pair))
    }

    fn move_replicas(&self, source: Candidate, target: Candidate, share: Share) -> Option<Move> {
        let can_move = |pair: &&Pair| {
            pair.replica.is_some_and(|replica| replica.member == source.member)
                && !pair.is_held_by(target)
                && pair.owner.distance(target) >= pair.owner.distance(source)
        };
        let slots = |pair: &&Pair| slot_count(&pair.ranges);
        Some(self.pairs.iter().filter(can_move).max_by_key(slots)?.replicate_to(target, share))
    }
}

fn mean(takers: &[Candidate], load: impl Fn(&Candidate) -> f64) -> f64 {
    takers.iter().map(load).sum::<f64>() / takers.len() as f64
}

/// Sources and targets that are worth levelling, most uneven first, with half of their difference.
fn uneven<'a>(
    takers: &[Candidate<'a>],
    load: impl Fn(&Candidate) -> f64,
) -> impl Iterator<Item = (Candidate<'a>, Candidate<'a>, f64)> {
    let mean = mean(takers, &load);
    let mut sorted = takers.to_vec();
    sorted.sort_by(|a, b| load(a).total_cmp(&load(b)));
    let mut found = Vec::new();
    for source in sorted.iter().rev().take(CHOICES) {
        for target in sorted.iter().take(CHOICES) {
            let high = load(source);
            let low = load(target);
            if (high > BUSY.0 && high > BUSY.1 * mean && low < mean)
                || (high > NEARLY_FULL.0 && high - low > NEARLY_FULL.1 * high.max(1.0))
            {
                found.push((*source, *target, (high - low) / 2.0));
            }
        }
    }
    found.into_iter()
}
