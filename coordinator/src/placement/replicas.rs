//! Gives each range a replica, as far from its owner as there is room.

use std::collections::BTreeMap;

use tidecache_api::{slot::SlotRange, v1::CohortState};

use super::{Candidate, FILL_LIMIT, Kind, Measure, Move, Share, WORTH_MOVING, least, slot_count};
use crate::view::View;

/// The ranges that share an owner and a replica.
#[derive(Clone)]
pub struct Pair<'a> {
    pub owner: Candidate<'a>,
    pub replica: Option<Candidate<'a>>,
    pub ranges: Vec<SlotRange>,
}

/// The pairs of which both holders, if there are two, are among the candidates.
pub fn pairs<'a>(view: &View, all: &[Candidate<'a>]) -> Vec<Pair<'a>> {
    let known: BTreeMap<_, _> = all.iter().map(|&c| (c.member.incarnation, c)).collect();
    let mut ranges = BTreeMap::<_, Vec<_>>::new();
    for (range, owner, replica) in view.ring.holdings() {
        ranges.entry((owner.incarnation, replica.map(|r| r.incarnation))).or_default().push(range);
    }
    let pair = |((owner, replica), ranges): ((u64, Option<u64>), _)| {
        let replica = match replica {
            Some(replica) => Some(*known.get(&replica)?),
            None => None,
        };
        Some(Pair { owner: *known.get(&owner)?, replica, ranges })
    };
    ranges.into_iter().filter_map(pair).collect()
}

impl Pair<'_> {
    pub fn replicate_to(&self, target: Candidate, share: Share) -> Move {
        Move { among: self.ranges.clone(), ..self.owner.send(target, Kind::Replicate, share) }
    }

    /// A standby would otherwise become the replica of all and the owner of nothing. Giving it half,
    /// with the source staying on as the replica, copies as much and splits the load as well.
    fn protect_with(&self, target: Candidate) -> Move {
        let room_bytes = FILL_LIMIT * target.status.room_bytes() as f64;
        let may_split = self.replica.is_none()
            && target.is(CohortState::Standby)
            && slot_count(&self.ranges) > 1
            && self.owner.status.owned_bytes() as f64 <= room_bytes;
        if !may_split {
            return self.replicate_to(target, target.spare_room());
        }
        let kind = Kind::Give { keeps_copy: true };
        Move {
            among: self.ranges.clone(),
            ..self.owner.send(target, kind, Share::Half(Measure::Bytes))
        }
    }

    pub fn is_held_by(&self, cohort: Candidate) -> bool {
        self.owner.member == cohort.member
            || self.replica.is_some_and(|r| r.member == cohort.member)
    }

    /// The farthest from the owner that has room, and of those the emptiest.
    fn best_target<'a>(&self, takers: &[Candidate<'a>]) -> Option<Candidate<'a>> {
        let has_room = |taker: &Candidate| taker.status.fill() + WORTH_MOVING < FILL_LIMIT;
        let others = takers.iter().copied().filter(|&taker| !self.is_held_by(taker));
        least(others.filter(has_room), |&taker| {
            taker.status.fill() + WORTH_MOVING * taker.slot_share()
                - 2.0 * f64::from(self.owner.distance(taker))
        })
    }
}

/// A new replica for some of the ranges that are exposed. With no room for one, it waits for a
/// launch unless it `may_evict`.
pub fn protect(
    pairs: &[Pair],
    takers: &[Candidate],
    may_evict: bool,
    is_exposed: impl Fn(&Pair) -> bool,
) -> Option<Move> {
    let mut exposed = pairs.iter().filter(|pair| is_exposed(pair));
    exposed.find_map(|pair| match pair.best_target(takers) {
        Some(target) => Some(pair.protect_with(target)),
        None if !may_evict => None,
        None => {
            let others = takers.iter().copied().filter(|&taker| !pair.is_held_by(taker));
            let target = least(others, |taker| taker.slot_share())?;
            Some(Move { may_evict: true, ..pair.replicate_to(target, Share::All) })
        }
    })
}

/// Moves replicas out of their owner's zone, or else off its node.
pub fn separate(pairs: &[Pair], takers: &[Candidate]) -> Option<Move> {
    pairs.iter().find_map(|pair| {
        let distance = Some(pair.owner.distance(pair.replica?)).filter(|&distance| distance < 2)?;
        let target =
            pair.best_target(takers).filter(|&target| pair.owner.distance(target) > distance)?;
        Some(pair.replicate_to(target, target.spare_room()))
    })
}
