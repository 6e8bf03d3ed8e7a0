//! Moves the ranges that a draining cohort owns.

use tidecache_api::ring::{Member, Ring};
use tidecache_scaling::Pressure;

use super::{Candidate, FILL_LIMIT, Kind, Move, Share, WORTH_MOVING, least, replicas::Pair};
use crate::view::View;

/// A drain loads a cohort up to this pressure, which leaves a margin below a new launch.
const DRAIN_TO_PRESSURE: f64 = 0.85;

const GIVE: Kind = Kind::Give { keeps_copy: false };

/// A source that is itself full has been evicting, and its replacement may as well.
pub fn into_replacement(pairs: &[Pair], source: Candidate, target: Candidate) -> Option<Move> {
    let may_evict = source.status.fill() > FILL_LIMIT;
    let whole_room = Share::UpTo { bytes: target.status.room_bytes() as f64, rate: f64::INFINITY };
    let share = if may_evict { whole_room } else { target.spare_room() };
    Move { may_evict, ..source.send(target, GIVE, share) }.among(pairs, |_| true)
}

pub fn into_others(
    view: &View,
    pairs: &[Pair],
    source: Candidate,
    takers: &[Candidate],
) -> Option<Move> {
    // A replica has the entries already. Its new replica is then found as for any other range.
    let swap = takers.iter().find_map(|&replica| source.swap_with(pairs, replica, Share::All));
    swap.or_else(|| {
        give(view, source, takers)?.among(pairs, |pair| {
            pair.replica.is_none_or(|r| !takers.iter().any(|t| t.member == r.member))
        })
    })
}

fn give(view: &View, source: Candidate, takers: &[Candidate]) -> Option<Move> {
    let spare = |taker: &Candidate| {
        let (bytes, rate) = Pressure::limits(taker.status, &view.spec.scaling);
        (
            DRAIN_TO_PRESSURE * bytes - taker.status.entry_bytes as f64,
            DRAIN_TO_PRESSURE * rate - taker.status.requests_per_second,
        )
    };
    let fits_whole = |taker: &Candidate| {
        let (bytes, rate) = spare(taker);
        source.status.owned_bytes() as f64 <= bytes && source.status.requests_per_second <= rate
    };
    // Joining a neighbour keeps the number of ranges down.
    let neighbours = takers
        .iter()
        .copied()
        .filter(fits_whole)
        .filter(|taker| are_neighbours(&view.ring, source.member, taker.member));
    if let Some(target) = least(neighbours, |c| c.pressure.max()) {
        return Some(source.send(target, GIVE, Share::All));
    }
    let target = least(takers.iter().copied(), |c| c.pressure.max())?;
    if target.pressure.max() + WORTH_MOVING < DRAIN_TO_PRESSURE {
        let (bytes, rate) = spare(&target);
        return Some(source.send(target, GIVE, Share::UpTo { bytes, rate }));
    }
    let target = least(takers.iter().copied(), |c| c.status.fill())?;
    if target.status.fill() + WORTH_MOVING.min(source.status.fill()) < FILL_LIMIT {
        return Some(source.send(target, GIVE, target.spare_room()));
    }
    // Nobody has room. The caller drops this move if a cohort that has is about to be launched.
    let target = least(takers.iter().copied(), |c| c.status.slots.into())?;
    let bytes = source.status.room_bytes() as f64 / takers.len() as f64;
    Some(Move {
        may_evict: true,
        ..source.send(target, GIVE, Share::UpTo { bytes, rate: f64::INFINITY })
    })
}

fn are_neighbours(ring: &Ring, a: &Member, b: &Member) -> bool {
    let owners: Vec<_> = ring.holdings().map(|(_, owner, _)| owner.incarnation).collect();
    owners.windows(2).any(|pair| pair.contains(&a.incarnation) && pair.contains(&b.incarnation))
}
