//! Commits the pieces of all the moves together, in *rounds*.
//!
//! A round asks every source to seal what it has copied, and stores one ring for all that answer in
//! time. So a piece is held only for its round, however many moves there are, and the writes to the
//! API server do not grow with them. Whichever ring follows a round's epoch commits or reopens each
//! piece, so safety rests on the store's compare-and-swap alone.

use std::{collections::BTreeMap, time::Duration};

use tidecache_api::{
    internal::{SealRequest, SealResponse},
    ring::{Member, Ring},
    slot::SlotRange,
};

use super::{
    Call, CallResult,
    calls::Calls,
    moves::{Moves, Running, cohort_of},
};
use crate::{
    placement::{Kind, Move, Step},
    view::{Cohort, View},
};

/// While a move is copying, a piece is committed this often.
const PIECE_EVERY: Duration = Duration::from_millis(250);
/// Every cohort is sent every ring, so rounds are this far apart for each cohort of the pool: 20 ms
/// for four, and a second for 200.
const GAP_PER_COHORT: Duration = Duration::from_millis(5);
/// A round waits this long for its sources. While none makes it in time, the wait doubles up to the
/// longest, so that a move over a slow link or of a 64 MiB value still ends.
const HOLD_TIME: Duration = Duration::from_millis(100);
const LONGEST_HOLD_TIME: Duration = Duration::from_millis(1600);

#[derive(Default)]
pub struct Commits {
    round: Option<Round>,
    last_round_at: Duration,
    /// The rounds in a row that have run out of time with nothing sealed.
    fruitless: u32,
}

struct Round {
    epoch: u64,
    ends_at: Duration,
    /// The move that each unanswered call is about.
    awaited: BTreeMap<u64, u64>,
    sealed: Vec<(Move, Vec<SlotRange>)>,
    /// Some source may hold a piece that is not among those.
    may_hold_more: bool,
}

impl Commits {
    pub fn is_open(&self) -> bool {
        self.round.is_some()
    }

    /// A round ends with its epoch.
    pub fn follow(&mut self, ring: &Ring) {
        self.round.take_if(|round| round.epoch != ring.epoch());
    }

    /// When the next round is due, if there is a move to ask.
    pub fn due_at(&self, moves: &Moves, cohorts: &[Cohort]) -> Option<Duration> {
        let gap = GAP_PER_COHORT * cohorts.len() as u32;
        let due_at = |running: &Running| {
            let source = cohort_of(cohorts, &running.plan.source);
            match source.is_some_and(|it| it.has_copied_all && it.move_id == running.id) {
                true => self.last_round_at + gap,
                false => self.last_round_at.max(running.began_at) + gap.max(PIECE_EVERY),
            }
        };
        askable(moves, cohorts).map(due_at).min()
    }

    pub fn ends_at(&self) -> Option<Duration> {
        self.round.as_ref().map(|round| round.ends_at)
    }

    pub fn open(&mut self, moves: &Moves, view: &View, cohorts: &[Cohort], calls: &mut Calls) {
        let ask = |running: &Running| {
            let Move { source, target, kind, .. } = &running.plan;
            let request = SealRequest {
                name: Some(running.name_for(&view.ring, source)),
                target_incarnation: target.incarnation,
                is_swap: *kind == Kind::Swap,
            };
            (calls.make(source, Call::Seal(request)), running.id)
        };
        let hold_time = LONGEST_HOLD_TIME.min(HOLD_TIME * (1 << self.fruitless.min(8)));
        self.last_round_at = view.now;
        self.round = Some(Round {
            epoch: view.ring.epoch(),
            ends_at: view.now + hold_time,
            awaited: askable(moves, cohorts).map(ask).collect(),
            sealed: Vec::new(),
            may_hold_more: false,
        });
    }

    /// Gives the reply back if it is to none of the round's calls.
    pub fn handle_reply(
        &mut self,
        (call, reply): (u64, CallResult),
        moves: &mut Moves,
        view: &View,
        calls: &mut Calls,
    ) -> Option<CallResult> {
        self.follow(&view.ring);
        let Some(round) = &mut self.round else { return Some(reply) };
        let Some(id) = round.awaited.remove(&call) else { return Some(reply) };
        let running = moves.running.iter_mut().find(|running| running.id == id);
        match (reply, running) {
            (CallResult::Sealed(SealResponse { piece, records }), Some(running)) => {
                running.records = records;
                match piece.iter().map(SlotRange::try_from).collect::<Result<Vec<_>, _>>() {
                    Ok(piece) if piece.is_empty() => {}
                    Ok(piece) => round.sealed.push((running.plan.clone(), piece)),
                    Err(_) => round.may_hold_more = true,
                }
            }
            (reply, _) => {
                round.may_hold_more = true;
                if let CallResult::Failed(reason) = reply {
                    moves.give_up(id, &reason, view, calls);
                }
            }
        }
        None
    }

    /// Ends the round if it is over, and gives the ring to store unless nothing is held.
    pub fn close(&mut self, view: &View, cohorts: &[Cohort]) -> Option<(Ring, bool)> {
        let round = self.round.take_if(|it| it.awaited.is_empty() || view.now >= it.ends_at)?;
        let is_late = !round.awaited.is_empty();
        self.fruitless = if is_late && round.sealed.is_empty() { self.fruitless + 1 } else { 0 };
        if round.sealed.is_empty() && !is_late && !round.may_hold_more {
            return None;
        }
        let base = Step::Renew.base(&view.ring, cohorts);
        let next =
            round.sealed.iter().fold(base, |ring, (plan, piece)| plan.next_ring(&ring, piece));
        Some((next.following(&view.ring), !round.sealed.is_empty()))
    }
}

/// The moves in pieces that have begun, and whose two cohorts have the ring.
fn askable<'a>(moves: &'a Moves, cohorts: &'a [Cohort]) -> impl Iterator<Item = &'a Running> {
    let has_ring = |member: &Member| cohort_of(cohorts, member).is_some_and(|it| it.has_ring);
    moves.running.iter().filter(move |it| {
        it.base.is_none()
            && it.may_commit()
            && has_ring(&it.plan.source)
            && has_ring(&it.plan.target)
    })
}
