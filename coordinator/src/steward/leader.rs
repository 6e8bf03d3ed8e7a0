//! Changes the ring, one epoch at a time, while this coordinator holds the Lease.

use std::time::Duration;

use tidecache_api::{
    lease,
    ring::{Member, Ring},
    slot::{SLOT_COUNT, SlotRange},
};

use super::{
    CallResult, News, Order,
    calls::{Calls, news},
    commits::Commits,
    moves::{Moves, STRAY_TIME, cohort_of},
};
use crate::{
    placement::{self, Move, Step, Urgency, slot_count},
    view::{Cohort, Health, View},
};

/// Short, because a range may stay held until the store answers.
const STORE_BACKOFF: Duration = Duration::from_millis(250);
/// A lease's term, and an allowance for clocks that run at different rates.
const FENCE_TIME: Duration = lease::TERM.saturating_add(Duration::from_millis(100));
/// A round opens only this soon after the store has answered. With the API server down, no piece is
/// then held for a ring that cannot be stored.
const STORE_IS_UP_FOR: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Leader {
    pub has_work: bool,
    pub calls: Calls,
    is_leading: bool,
    /// The store may have a ring that we lack.
    must_load: bool,
    store_after: Duration,
    store_heard_at: Duration,
    has_store_failed: bool,
    /// What to announce if the save in progress succeeds.
    news: Option<News>,
    moves: Moves,
    commits: Commits,
    fence: Stopwatch,
    stray: Stopwatch,
}

/// Measures for how long something has held, within one epoch.
#[derive(Default)]
struct Stopwatch(Option<(u64, Duration)>);

impl Stopwatch {
    fn has_run(&mut self, time: Duration, holds: bool, view: &View) -> bool {
        let running = self.0.filter(|(epoch, _)| *epoch == view.ring.epoch());
        self.0 = holds.then(|| running.unwrap_or((view.ring.epoch(), view.now)));
        self.0.is_some_and(|(_, since)| view.now >= since + time)
    }
}

impl Leader {
    /// The leader's moves become strays, and any piece that a round of its own holds is reopened
    /// with them.
    pub fn set_leading(&mut self, is_leading: bool) {
        self.is_leading = is_leading;
        self.must_load = true;
        self.moves.running.clear();
        self.commits = Commits::default();
    }

    /// Whether time alone may soon call for a step.
    pub fn is_alert(&self, cohorts: &[Cohort]) -> bool {
        self.has_work
            || cohorts.iter().any(|c| c.status.is_member() && c.health != Health::Reporting)
    }

    /// When a round is to open or close.
    pub fn next_deadline(&self, cohorts: &[Cohort]) -> Option<Duration> {
        self.commits.ends_at().or_else(|| self.commits.due_at(&self.moves, cohorts))
    }

    pub fn handle_loaded(&mut self, failure: Option<&String>, now: Duration) {
        self.must_load &= failure.is_some();
        self.note_store(failure, now);
    }

    pub fn handle_saved(&mut self, failure: Option<&String>, view: &View) {
        let news = self.news.take().filter(|_| failure.is_none());
        self.calls.orders.extend(news.map(Order::Announce));
        if failure.is_some() {
            self.must_load = true;
            // The round's pieces are still held. A move in one piece is only stored again.
            if self.moves.running.iter().any(|running| running.base.is_none()) {
                self.moves.held_in = Some(view.ring.epoch());
            }
        }
        self.has_store_failed &= failure.is_some();
        self.note_store(failure, view.now);
    }

    fn note_store(&mut self, failure: Option<&String>, now: Duration) {
        let Some(failure) = failure else { return self.store_heard_at = now };
        self.store_after = now + STORE_BACKOFF;
        let is_first = !std::mem::replace(&mut self.has_store_failed, true);
        let text = if is_first { failure.clone() } else { String::new() };
        self.calls.announce("store_failure", true, text);
    }

    pub fn handle_reply(&mut self, call: u64, reply: CallResult, view: &View) {
        let Self { commits, moves, calls, .. } = self;
        if let Some(reply) = commits.handle_reply((call, reply), moves, view, calls) {
            moves.handle_reply(call, reply, view, calls);
        }
    }

    /// Returns what it wants of the store, if that is free.
    pub fn poll(&mut self, view: &View, cohorts: &[Cohort], is_store_free: bool) -> Option<Order> {
        self.commits.follow(&view.ring);
        self.moves.review(view, cohorts, &mut self.calls);
        let is_fence_due =
            self.fence.has_run(FENCE_TIME, placement::is_fence_in_force(&view.ring, cohorts), view);
        let (step, plans) = self.wanted(view, cohorts);
        self.has_work = step.is_some()
            || !plans.is_empty()
            || !self.moves.running.is_empty()
            || self.commits.is_open()
            || self.moves.has_due_strays(view.now);
        if !(self.has_work && self.is_leading && is_store_free && view.now >= self.store_after) {
            return None;
        }
        if self.must_load {
            return Some(Order::Load);
        }
        self.moves.cancel_strays(view, cohorts, &mut self.calls);
        let (ring, news) = match step {
            Some(Step::Expel { .. }) if !is_fence_due => return None,
            Some(step) => Self::take(step, view, cohorts)?,
            // Any ring would start the wait for a fenced cohort's lease again.
            None if !view.ring.fenced().is_empty() => return None,
            None => {
                self.begin(plans, view, cohorts);
                return self.commit(view, cohorts);
            }
        };
        self.news = Some(news);
        Some(Order::Save(ring))
    }

    /// The ring change that is due, or else the moves to begin.
    fn wanted(&mut self, view: &View, cohorts: &[Cohort]) -> (Option<Step>, Vec<(Urgency, Move)>) {
        let is_whole_running = self.moves.find(|running| running.base.is_some()).is_some();
        // A move in one piece that is not ours, or a piece that is held for no move.
        let is_stray = |cohort: &Cohort| cohort.status.is_moving() && cohort.move_id == 0;
        let has_stray = !is_whole_running && cohorts.iter().any(is_stray);
        let must_renew = self.stray.has_run(STRAY_TIME, has_stray, view)
            || self.moves.held_in == Some(view.ring.epoch());
        // A bucket is out of service until its keeper is right, which is worth a migration.
        let keepers =
            || placement::next_keepers(view, cohorts).map(|(all, news)| Step::Keepers(all, news));
        let urgent = placement::rescue(view, cohorts).or_else(keepers);
        if urgent.is_some() || self.commits.is_open() {
            return (urgent, Vec::new());
        }
        if must_renew || has_stray || is_whole_running {
            return (must_renew.then_some(Step::Renew), Vec::new());
        }
        match placement::next_change(view, cohorts) {
            None => (None, placement::next_moves(view, cohorts, &self.moves.busy())),
            step => (step, Vec::new()),
        }
    }

    fn begin(&mut self, plans: Vec<(Urgency, Move)>, view: &View, cohorts: &[Cohort]) {
        for (urgency, plan) in plans {
            let parties = [&plan.source, &plan.target].map(|member| cohort_of(cohorts, member));
            if parties.iter().flatten().all(|cohort| cohort.moves_in_pieces) {
                self.moves.begin((urgency, plan), None, view, &mut self.calls);
                continue;
            }
            // Any ring ends a move in one piece, so it waits for the others, and they for it.
            let are_settled = parties.iter().flatten().all(|cohort| cohort.status.settled);
            if are_settled && self.moves.running.is_empty() {
                let base = Step::Renew.base(&view.ring, cohorts);
                self.moves.begin((urgency, plan), Some(base), view, &mut self.calls);
            }
            return;
        }
    }

    /// Takes the moves' next step towards a ring.
    fn commit(&mut self, view: &View, cohorts: &[Cohort]) -> Option<Order> {
        let copied = self.moves.running.iter().filter(|running| running.may_commit());
        let mut wholes =
            copied.filter_map(|it| Some(it.plan.next_ring(it.base.as_ref()?, &it.ranges)));
        if let Some(ring) = wholes.next() {
            return Some(Order::Save(ring));
        }
        if self.commits.is_open() {
            let (ring, has_pieces) = self.commits.close(view, cohorts)?;
            let kind = if has_pieces { "commit" } else { "renewal" };
            self.news = Some(news(kind, false, String::new()));
            return Some(Order::Save(ring));
        }
        self.commits.due_at(&self.moves, cohorts).filter(|&due_at| view.now >= due_at)?;
        if view.now > self.store_heard_at + STORE_IS_UP_FOR {
            return Some(Order::Load);
        }
        self.commits.open(&self.moves, view, cohorts, &mut self.calls);
        None
    }

    fn take(step: Step, view: &View, cohorts: &[Cohort]) -> Option<(Ring, News)> {
        let ring = &view.ring;
        let base = step.base(&view.ring, cohorts);
        let names = |incarnations: &[u64]| {
            let members = ring.members().iter().filter(|m| incarnations.contains(&m.incarnation));
            members.map(|member| member.name.as_str()).collect::<Vec<_>>().join(", ")
        };
        Some(match step {
            Step::Found { heir } => {
                let text = format!("{} took {SLOT_COUNT} slots that had no owner", heir.name);
                (base.reassigned(&[SlotRange::ALL], &heir), news("founding", false, text))
            }
            Step::Renew => (base.renewed(), news("renewal", false, String::new())),
            Step::Fence(fenced) if fenced.is_empty() => {
                let text = format!("lifted the fence on {}", names(ring.fenced()));
                (base.fencing(fenced), news("fence", false, text))
            }
            Step::Fence(fenced) => {
                let text = format!("fenced {}, which does not answer", names(&fenced));
                (base.fencing(fenced), news("fence", true, text))
            }
            Step::Expel { heir } => {
                let is_lost = |member: &Member| ring.is_fenced(member.incarnation);
                let lost = ring
                    .holdings()
                    .filter(|(_, owner, replica)| is_lost(owner) && replica.is_none_or(is_lost));
                let lost = slot_count(&Vec::from_iter(lost.map(|(range, ..)| range)));
                let text = format!(
                    "removed {} from the ring; {lost} slots had no other copy",
                    names(ring.fenced())
                );
                (base.without_fenced(&heir), news("failover", true, text))
            }
            Step::DropReplicas => {
                let text = "dropped every replica".to_owned();
                (base.with_replica(&[SlotRange::ALL], None), news("renewal", false, text))
            }
            Step::Keepers(keepers, told) => {
                (base.with_keepers(keepers), news("keeper", false, told.join("; ")))
            }
            Step::Migrate(_) => return None,
        })
    }
}
