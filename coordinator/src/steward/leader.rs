//! Changes the ring, one step at a time, while this coordinator holds the Lease.
//!
//! Safety comes from the store's compare-and-swap alone: a migration belongs to one epoch, and
//! whichever ring follows that epoch either completes or abandons it.

use std::time::Duration;

use tidecache_api::{
    internal::{Addressee, ExportRequest},
    lease,
    ring::{Member, Ring},
    slot::{SLOT_COUNT, SlotRange},
    v1::Migration,
};

use super::{Call, News, Order, Reply};
use crate::{
    placement::{self, Kind, Move, Step, slot_count},
    view::{Cohort, Health, View},
};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// Shorter, because a range may stay held until the store answers.
const STORE_BACKOFF: Duration = Duration::from_millis(250);
/// A lease's term, and an allowance for clocks that run at different rates.
const FENCE_TIME: Duration = lease::TERM.saturating_add(Duration::from_millis(100));
/// A migration that is not ours is abandoned once it has been seen for this long.
const STRAY_TIME: Duration = Duration::from_secs(1);
/// Far from the numbers of the rounds of leases.
const FIRST_CALL: u64 = 1 << 63;

#[derive(Default)]
pub struct Leader {
    pub has_work: bool,
    is_leading: bool,
    /// The store may have a ring that we lack.
    must_load: bool,
    store_after: Duration,
    has_store_failed: bool,
    /// What to announce if the save in progress succeeds.
    news: Option<News>,
    migration: Option<InProgress>,
    calls: u64,
    /// The epoch in which a migration of ours failed, and may have left ranges held.
    failed_in: Option<u64>,
    backoff: Duration,
    migrate_after: Duration,
    fence: Stopwatch,
    stray: Stopwatch,
}

struct InProgress {
    plan: Move,
    base: Ring,
    began_at: Duration,
    /// Once they have been chosen.
    ranges: Vec<SlotRange>,
    /// Once they have been sent.
    records: Option<u64>,
}

/// For how long something has held, within one epoch.
#[derive(Default)]
struct Stopwatch(Option<(u64, Duration)>);

impl Stopwatch {
    fn has_run(&mut self, time: Duration, holds: bool, view: &View) -> bool {
        let running = self.0.filter(|(epoch, _)| *epoch == view.ring.epoch());
        self.0 = holds.then(|| running.unwrap_or((view.ring.epoch(), view.now)));
        self.0.is_some_and(|(_, since)| view.now >= since + time)
    }
}

fn news(kind: &'static str, is_trouble: bool, text: String) -> News {
    News { kind, text, is_trouble, took: Duration::ZERO }
}

impl Leader {
    pub fn set_leading(&mut self, is_leading: bool) {
        (self.is_leading, self.must_load, self.migration) = (is_leading, true, None);
    }

    /// Whether time alone may soon call for a step.
    pub fn is_alert(&self, cohorts: &[Cohort]) -> bool {
        self.has_work
            || cohorts.iter().any(|c| c.status.is_member() && c.health != Health::Reporting)
    }

    pub fn handle_loaded(
        &mut self,
        failure: Option<&String>,
        now: Duration,
        orders: &mut Vec<Order>,
    ) {
        self.must_load &= failure.is_some();
        self.note_store(failure, now, orders);
    }

    pub fn handle_saved(
        &mut self,
        failure: Option<&String>,
        now: Duration,
        orders: &mut Vec<Order>,
    ) {
        orders.extend(self.news.take().filter(|_| failure.is_none()).map(Order::Announce));
        self.must_load |= failure.is_some();
        self.has_store_failed &= failure.is_some();
        self.note_store(failure, now, orders);
    }

    fn note_store(&mut self, failure: Option<&String>, now: Duration, orders: &mut Vec<Order>) {
        let Some(failure) = failure else { return };
        self.store_after = now + STORE_BACKOFF;
        let is_first = !std::mem::replace(&mut self.has_store_failed, true);
        let text = if is_first { failure.clone() } else { String::new() };
        orders.push(Order::Announce(news("store_failure", true, text)));
    }

    pub fn handle_reply(&mut self, call: u64, reply: Reply, view: &View, orders: &mut Vec<Order>) {
        let Some(migration) = self.migration.as_mut().filter(|_| call == FIRST_CALL + self.calls)
        else {
            return;
        };
        self.calls += 1;
        let InProgress { plan, base, ranges, .. } = migration;
        match reply {
            Reply::SlotLoads(loads) => {
                *ranges = plan.share.cut(&plan.among, &loads);
                let request = ExportRequest {
                    source: Some(addressee(base, &plan.source)),
                    ranges: ranges.iter().map(|&range| range.into()).collect(),
                    target_address: plan.target.control().to_string(),
                    target_incarnation: plan.target.incarnation,
                    is_swap: plan.kind == Kind::Swap,
                    may_evict: plan.may_evict,
                };
                orders.push(Order::Call(
                    plan.source.control(),
                    FIRST_CALL + self.calls,
                    Call::Export(request),
                ));
            }
            Reply::Exported { records } => {
                (migration.records, self.backoff) = (Some(records), Duration::ZERO)
            }
            Reply::Failed(reason) => self.give_up(&reason, view, orders),
            Reply::Stamp(_) | Reply::Ring(_) => {}
        }
    }

    fn give_up(&mut self, reason: &str, view: &View, orders: &mut Vec<Order>) {
        self.failed_in = self.migration.take().map(|migration| migration.base.epoch());
        self.backoff = (2 * self.backoff).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        self.migrate_after = view.now + self.backoff;
        orders.push(Order::Announce(news(
            "abandonment",
            true,
            format!("a migration failed: {reason}"),
        )));
    }

    /// Returns what it wants of the store, if that is free.
    pub fn poll(
        &mut self,
        view: &View,
        cohorts: &[Cohort],
        is_store_free: bool,
        orders: &mut Vec<Order>,
    ) -> Option<Order> {
        self.migration.take_if(|migration| migration.base.epoch() != view.ring.epoch());
        let rescue = placement::rescue(view, cohorts);
        if let Some(InProgress { plan, .. }) = &self.migration {
            let answers = |member: &Member| {
                cohorts
                    .iter()
                    .any(|c| c.member.as_ref() == Some(member) && c.health == Health::Reporting)
            };
            if rescue.is_some() || !answers(&plan.source) || !answers(&plan.target) {
                self.give_up("a cohort does not answer", view, orders);
            }
        }
        let is_due =
            self.fence.has_run(FENCE_TIME, placement::is_fence_in_force(&view.ring, cohorts), view);
        let is_moving = |c: &Cohort| c.status.migration() != Migration::None;
        let has_stray = self.migration.is_none() && cohorts.iter().any(is_moving);
        let must_renew = self.stray.has_run(STRAY_TIME, has_stray, view)
            || self.failed_in == Some(view.ring.epoch());
        // A bucket is out of service until its keeper is right, which is worth a migration.
        let keepers =
            || placement::next_keepers(view, cohorts).map(|(all, news)| Step::Keepers(all, news));
        let step = rescue.or_else(keepers).or(must_renew.then_some(Step::Renew)).or_else(|| {
            (self.migration.is_none() && !has_stray).then(|| placement::next_step(view, cohorts))?
        });

        self.has_work = step.is_some() || self.migration.is_some();
        if !(self.has_work && self.is_leading && is_store_free && view.now >= self.store_after) {
            return None;
        }
        if self.must_load {
            return Some(Order::Load);
        }
        let (ring, news) = match step {
            None => self.migration.as_ref()?.outcome(view.now)?,
            Some(Step::Expel { .. }) if !is_due => return None,
            Some(step) => self.take(step, view, cohorts, orders)?,
        };
        self.news = Some(news);
        Some(Order::Save(ring))
    }

    fn take(
        &mut self,
        step: Step,
        view: &View,
        cohorts: &[Cohort],
        orders: &mut Vec<Order>,
    ) -> Option<(Ring, News)> {
        let (ring, base) = (&view.ring, step.base(&view.ring, cohorts));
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
            Step::Migrate(_) if view.now < self.migrate_after => return None,
            Step::Migrate(plan) => {
                self.calls += 1;
                let call = Call::SlotLoads(addressee(ring, &plan.source));
                orders.push(Order::Call(plan.source.control(), FIRST_CALL + self.calls, call));
                self.migration = Some(InProgress {
                    plan,
                    base,
                    began_at: view.now,
                    ranges: Vec::new(),
                    records: None,
                });
                return None;
            }
        })
    }
}

impl InProgress {
    /// The ring that completes it, once all has been sent.
    fn outcome(&self, now: Duration) -> Option<(Ring, News)> {
        let (Self { plan, ranges, .. }, records, took) = (self, self.records?, now - self.began_at);
        let verb = if plan.kind == Kind::Replicate { "copied" } else { "moved" };
        let (slots, source, target) = (slot_count(ranges), &plan.source.name, &plan.target.name);
        let text = format!(
            "{verb} {slots} slots ({records} entries) from {source} to {target} in {took:.0?}"
        );
        Some((plan.next_ring(&self.base, ranges), News { took, ..news("migration", false, text) }))
    }
}

fn addressee(ring: &Ring, member: &Member) -> Addressee {
    let cluster_id = ring.cluster_id().to_owned();
    Addressee { cluster_id, incarnation: member.incarnation, epoch: ring.epoch() }
}
