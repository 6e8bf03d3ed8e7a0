//! The leader's moves in progress: it begins them, ends them, and clears away those of other leaders.
//! [`super::commits`] turns what they have copied into rings.

use std::{collections::BTreeMap, time::Duration};

use tidecache_api::{
    internal::{Addressee, BeginRequest, ExportRequest, MoveName, SlotLoadsResponse},
    ring::{Member, Ring},
    slot::SlotRange,
};

use super::{Call, CallResult, News, Order, calls::Calls};
use crate::{
    placement::{Busy, Kind, Move, Urgency, slot_count},
    view::{Cohort, Health, View},
};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// A move that is not ours is ended once it has been seen for this long.
pub const STRAY_TIME: Duration = Duration::from_secs(1);

pub struct Running {
    pub id: u64,
    pub plan: Move,
    urgency: Urgency,
    pub began_at: Duration,
    /// For a move in one piece, the ring that it belongs to and builds on. Edge cohorts make such
    /// moves, and so do key cohorts of release 0.1.0. It is then the only move.
    pub base: Option<Ring>,
    /// The ranges are empty until the source has given its loads.
    pub ranges: Vec<SlotRange>,
    /// The number of the call that it waits for.
    awaited: Option<u64>,
    pub records: u64,
}

impl Running {
    /// Whether the source has begun to copy or, in a move of one piece, has finished.
    pub fn may_commit(&self) -> bool {
        self.awaited.is_none()
    }

    fn involves(&self, member: &Member) -> bool {
        self.plan.source == *member || self.plan.target == *member
    }

    pub fn name_for(&self, ring: &Ring, member: &Member) -> MoveName {
        MoveName { cohort: Some(addressee(ring, member)), id: self.id }
    }

    fn news(&self, now: Duration) -> News {
        let Self { plan, records, .. } = self;
        let verb = if plan.kind == Kind::Replicate { "copied" } else { "moved" };
        let slots = slot_count(&self.ranges);
        let source = &plan.source.name;
        let target = &plan.target.name;
        let took = now - self.began_at;
        let text = format!(
            "{verb} {slots} slots ({records} entries) from {source} to {target} in {took:.0?}"
        );
        News { kind: "migration", text, is_trouble: false, took }
    }
}

#[derive(Default)]
pub struct Moves {
    pub running: Vec<Running>,
    /// An epoch in which a failed move may have left a piece held.
    pub held_in: Option<u64>,
    begun: u64,
    /// For each source whose last move failed, how long it is left alone, and until when.
    backoffs: BTreeMap<u64, (Duration, Duration)>,
    /// For each cohort that reports a move that is not ours, its id and when to end it.
    strays: BTreeMap<u64, (u64, Duration)>,
}

impl Moves {
    /// Ends the moves that a ring has completed, and those that cannot go on.
    pub fn review(&mut self, view: &View, cohorts: &[Cohort], calls: &mut Calls) {
        let ring = &view.ring;
        let is_done = |it: &mut Running| it.may_commit() && it.plan.has_moved(ring, &it.ranges);
        for done in self.running.extract_if(.., is_done) {
            self.backoffs.remove(&done.plan.source.incarnation);
            calls.orders.push(Order::Announce(done.news(view.now)));
        }
        self.running.retain(|it| it.base.as_ref().is_none_or(|base| base.epoch() == ring.epoch()));
        let answers = |member: &Member| {
            cohort_of(cohorts, member).is_some_and(|cohort| cohort.health == Health::Reporting)
        };
        while let Some(id) = self.find(|it| !answers(&it.plan.source) || !answers(&it.plan.target))
        {
            self.give_up(id, "a cohort does not answer", view, calls);
        }
        self.backoffs.retain(|&source, _| ring.has_member(source));
        let strays = cohorts.iter().filter(|cohort| cohort.move_id != 0).filter_map(|cohort| {
            let member = cohort.member.as_ref()?;
            let is_ours = |it: &Running| it.id == cohort.move_id && it.involves(member);
            let known = self.strays.get(&member.incarnation).filter(|it| it.0 == cohort.move_id);
            let stray = known.copied().unwrap_or((cohort.move_id, view.now + STRAY_TIME));
            (!self.running.iter().any(is_ours)).then_some((member.incarnation, stray))
        });
        self.strays = strays.collect();
    }

    pub fn find(&self, is_it: impl Fn(&Running) -> bool) -> Option<u64> {
        self.running.iter().find(|it| is_it(it)).map(|it| it.id)
    }

    pub fn has_due_strays(&self, now: Duration) -> bool {
        self.strays.values().any(|&(_, due_at)| now >= due_at)
    }

    /// Ends the moves that an earlier leader has left. Their committed pieces stay.
    pub fn cancel_strays(&mut self, view: &View, cohorts: &[Cohort], calls: &mut Calls) {
        for cohort in cohorts {
            let Some(member) = &cohort.member else { continue };
            let stray = self.strays.get_mut(&member.incarnation);
            if let Some((id, due_at)) = stray.filter(|(_, due_at)| view.now >= *due_at) {
                let name = MoveName { cohort: Some(addressee(&view.ring, member)), id: *id };
                calls.make(member, Call::Cancel(name));
                *due_at = view.now + STRAY_TIME;
                self.held_in = Some(view.ring.epoch());
            }
        }
    }

    /// A cohort in another leader's move is left alone, as one in the most urgent would be.
    pub fn busy(&self) -> Busy {
        let ours = self.running.iter().flat_map(|it| {
            [&it.plan.source, &it.plan.target].map(|member| (member.incarnation, it.urgency))
        });
        ours.chain(self.strays.keys().map(|&cohort| (cohort, Urgency::Restore))).collect()
    }

    /// Begins a move, or else ends the less urgent ones that are in its way. With a `base`, it is a
    /// move in one piece.
    pub fn begin(
        &mut self,
        (urgency, plan): (Urgency, Move),
        base: Option<Ring>,
        view: &View,
        calls: &mut Calls,
    ) {
        if self.backoffs.get(&plan.source.incarnation).is_some_and(|it| view.now < it.1) {
            return;
        }
        let is_in_the_way = |it: &Running| it.involves(&plan.source) || it.involves(&plan.target);
        if self.running.iter().any(is_in_the_way) {
            while let Some(ended) =
                self.find(is_in_the_way).and_then(|id| self.end(id, view, calls))
            {
                let source = ended.plan.source.name;
                let target = ended.plan.target.name;
                let text =
                    format!("the move from {source} to {target} gave way to a more urgent one");
                calls.announce("preemption", false, text);
            }
            return;
        }
        self.begun += 1;
        let loads = Call::SlotLoads(addressee(&view.ring, &plan.source));
        self.running.push(Running {
            // The epoch tells it from the moves of earlier leaders.
            id: view.ring.epoch() << 16 | self.begun & 0xffff,
            awaited: Some(calls.make(&plan.source, loads)),
            plan,
            urgency,
            began_at: view.now,
            base,
            ranges: Vec::new(),
            records: 0,
        });
    }

    pub fn handle_reply(&mut self, call: u64, reply: CallResult, view: &View, calls: &mut Calls) {
        let Some(running) = self.running.iter_mut().find(|it| it.awaited == Some(call)) else {
            return;
        };
        let id = running.id;
        match reply {
            CallResult::SlotLoads(loads) if !running.ask_for_copy(&loads, view, calls) => {
                self.give_up(id, "its share has no slot", view, calls)
            }
            CallResult::Begun => running.awaited = None,
            CallResult::Exported { records } => {
                running.awaited = None;
                running.records = records;
            }
            CallResult::Failed(reason) => self.give_up(id, &reason, view, calls),
            _ => {}
        }
    }

    pub fn give_up(&mut self, id: u64, reason: &str, view: &View, calls: &mut Calls) {
        let Some(ended) = self.end(id, view, calls) else { return };
        if ended.base.is_some() {
            self.held_in = Some(view.ring.epoch());
        }
        let (backoff, until) = self.backoffs.entry(ended.plan.source.incarnation).or_default();
        *backoff = (2 * *backoff).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        *until = view.now + *backoff;
        calls.announce("abandonment", true, format!("a migration failed: {reason}"));
    }

    fn end(&mut self, id: u64, view: &View, calls: &mut Calls) -> Option<Running> {
        let ended = self.running.extract_if(.., |it| it.id == id).next()?;
        for member in [&ended.plan.source, &ended.plan.target] {
            if ended.base.is_none() {
                calls.make(member, Call::Cancel(ended.name_for(&view.ring, member)));
                self.strays.insert(member.incarnation, (id, view.now + STRAY_TIME));
            }
        }
        Some(ended)
    }
}

impl Running {
    /// Chooses the ranges, and says whether there are any.
    fn ask_for_copy(&mut self, loads: &SlotLoadsResponse, view: &View, calls: &mut Calls) -> bool {
        let Move { source, target, kind, among, share, may_evict } = &self.plan;
        self.ranges = share.cut(among, loads);
        if self.ranges.is_empty() {
            return false;
        }
        let port = if self.base.is_some() { target.ports.control } else { target.ports.hop };
        let export = ExportRequest {
            source: Some(addressee(&view.ring, source)),
            ranges: self.ranges.iter().map(|&range| range.into()).collect(),
            target_address: target.address(port).to_string(),
            target_incarnation: target.incarnation,
            is_swap: *kind == Kind::Swap,
            may_evict: *may_evict,
        };
        let call = match self.base {
            Some(_) => Call::Export(export),
            None => Call::Begin(BeginRequest { id: self.id, export: Some(export) }),
        };
        self.awaited = Some(calls.make(source, call));
        true
    }
}

pub fn cohort_of<'a>(cohorts: &'a [Cohort], member: &Member) -> Option<&'a Cohort> {
    let is_it = |other: &Member| other.incarnation == member.incarnation;
    cohorts.iter().find(|cohort| cohort.member.as_ref().is_some_and(is_it))
}

fn addressee(ring: &Ring, member: &Member) -> Addressee {
    let cluster_id = ring.cluster_id().to_owned();
    Addressee { cluster_id, incarnation: member.incarnation, epoch: ring.epoch() }
}
