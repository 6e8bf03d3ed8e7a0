//! Evens out cohorts. Splitting alone would leave some with twice the load of others.

use std::time::Duration;

use super::{Candidate, Kind, Move, Share, replicas::Pair};
use crate::view::View;

/// A cohort is relieved when its load is past the first of these and that many times the mean, or
/// past the second and that far above another's.
const BUSY: (f64, f64) = (0.3, 1.2);
const NEARLY_FULL: (f64, f64) = (0.75, 0.08);
/// A range's request rate starts from nothing on its new owner, and takes this long to recover.
const RATES_SETTLE_IN: Duration = Duration::from_secs(5);
/// How many of the most and of the least loaded are considered.
const CHOICES: usize = 4;

pub fn level(view: &View, pairs: &[Pair], takers: &[Candidate]) -> Option<Move> {
    let most_rate = view.spec.scaling.target_rate_per_cohort as f64;
    let by_bytes = |cohort: &Candidate| cohort.status.fill();
    let by_rate = |cohort: &Candidate| cohort.status.requests_per_second / most_rate;

    // Each takes only what leaves the target below the point at which the other would move it back.
    let slack = |target: &Candidate, load: &dyn Fn(&Candidate) -> f64| {
        (mean(takers, load) * BUSY.1).clamp(BUSY.0, NEARLY_FULL.0) - load(target)
    };
    let for_bytes = uneven(takers, by_bytes).find_map(|(source, target, share)| {
        let bytes = share * source.status.room_bytes().min(target.status.room_bytes()) as f64;
        let is_urgent = source.status.fill() > NEARLY_FULL.0;
        let rate = if is_urgent { f64::INFINITY } else { slack(&target, &by_rate) * most_rate };
        let (share, prefers_replicas) = (
            Share::UpTo { bytes, rate },
            2 * source.status.replica_bytes > source.status.entry_bytes,
        );
        // A slot larger than the share would only go back and forth.
        let fits = source.status.fullest_slot_bytes as f64 <= bytes;
        let owned = give(view, pairs, source, target, share)
            .filter(|_| source.status.busiest_slot_requests_per_second <= rate);
        let replicated = move_replicas(pairs, source, target, bytes);
        if prefers_replicas { replicated.or(owned) } else { owned.or(replicated) }.filter(|_| fits)
    });
    if for_bytes.is_some() || view.now < view.changed_at + RATES_SETTLE_IN {
        return for_bytes;
    }
    uneven(takers, by_rate).find_map(|(source, target, share)| {
        let (bytes, rate) =
            (slack(&target, &by_bytes) * target.status.room_bytes() as f64, share * most_rate);
        let swap = || source.swap_with(pairs, target, Share::UpTo { bytes: f64::INFINITY, rate });
        let moved = give(view, pairs, source, target, Share::UpTo { bytes, rate });
        let moved = swap().or(moved.filter(|_| (source.status.fullest_slot_bytes as f64) < bytes));
        moved.filter(|_| source.status.busiest_slot_requests_per_second <= rate)
    })
}

fn mean(takers: &[Candidate], load: impl Fn(&Candidate) -> f64) -> f64 {
    takers.iter().map(load).sum::<f64>() / takers.len() as f64
}

/// Sources and targets that are worth levelling, most uneven first, with half of their difference.
fn uneven<'a>(
    takers: &[Candidate<'a>],
    load: impl Fn(&Candidate) -> f64,
) -> impl Iterator<Item = (Candidate<'a>, Candidate<'a>, f64)> {
    let (mean, mut sorted) = (mean(takers, &load), takers.to_vec());
    sorted.sort_by(|a, b| load(a).total_cmp(&load(b)));
    let mut found = Vec::new();
    for source in sorted.iter().rev().take(CHOICES) {
        for target in sorted.iter().take(CHOICES) {
            let (high, low) = (load(source), load(target));
            if (high > BUSY.0 && high > BUSY.1 * mean && low < mean)
                || (high > NEARLY_FULL.0 && high - low > NEARLY_FULL.1 * high.max(1.0))
            {
                found.push((*source, *target, (high - low) / 2.0));
            }
        }
    }
    found.into_iter()
}

/// Of the source's own ranges, those that end up no nearer to their replicas.
fn give(
    view: &View,
    pairs: &[Pair],
    source: Candidate,
    target: Candidate,
    share: Share,
) -> Option<Move> {
    let stays_apart =
        |pair: &Pair| pair.replica.is_none_or(|r| r.distance(target) >= r.distance(source));
    let plan = source.send(target, Kind::Give { keeps_copy: view.spec.copies > 1 }, share);
    plan.among(pairs, |pair| !pair.is_held_by(target) && stays_apart(pair))
}

fn move_replicas(pairs: &[Pair], source: Candidate, target: Candidate, bytes: f64) -> Option<Move> {
    let can_move = |pair: &&Pair| {
        pair.replica.is_some_and(|replica| replica.member == source.member)
            && !pair.is_held_by(target)
            && pair.owner.distance(target) >= pair.owner.distance(source)
    };
    let slots = |pair: &&Pair| pair.ranges.iter().map(|range| range.slots().len()).sum::<usize>();
    let pair = pairs.iter().filter(can_move).max_by_key(slots)?;
    Some(pair.replicate_to(target, Share::UpTo { bytes, rate: f64::INFINITY }))
}
