//! What the planner site does: it gives each group a plan, reviews it, and sees each move through.
//!
//! A plan is in the ledger before anybody hears of it, so an epoch never has two. After a crash the
//! ledger says which moves are unfinished, and carrying a key over twice does no harm.

use std::{io, time::Duration};

use tidecache_crds::GeoGroup;
use tidecache_geo::{
    Layout, Plan, Server,
    review::{Reviewer, Verdict},
};
use tokio::{
    sync::{Mutex, OnceCell},
    time::{Instant, sleep},
};

use crate::{Ledger, ledger, peers::Report, site::Site, survey::survey};

const TICK: Duration = Duration::from_millis(250);
/// A site that has been silent for less than this, or than `reviewEvery`, may only be restarting.
const ABSENCE: Duration = Duration::from_secs(15);

struct Steward<'s> {
    site: &'s Site,
    ledger: Mutex<Box<dyn Ledger>>,
    /// After the first time, the ledger is read only to write it.
    loaded: OnceCell<()>,
    started: Instant,
}

/// Runs until it is dropped.
pub async fn run(site: &Site, ledger: Box<dyn Ledger>) {
    if site.geo.planner() == site.geo.site {
        let steward = Steward {
            site,
            ledger: ledger.into(),
            loaded: OnceCell::new(),
            started: Instant::now(),
        };
        futures::future::join_all(site.geo.groups.iter().map(|group| steward.tend(group))).await;
    }
}

impl Steward<'_> {
    async fn tend(&self, group: &GeoGroup) {
        let mut reviewer = Reviewer::default();
        self.site.problems.lock().insert(group.prefix.clone(), String::new());
        loop {
            let (problem, pause) = match self.step(group, &mut reviewer).await {
                Ok(Some(problem)) => (problem, self.site.geo.review_every.0),
                Ok(None) => {
                    sleep(TICK).await;
                    continue;
                }
                Err(error) => (error.to_string(), 4 * TICK),
            };
            let last = self.site.problems.lock().insert(group.prefix.clone(), problem.clone());
            if !problem.is_empty() && last.as_ref() != Some(&problem) {
                tracing::warn!("the group {:?}: {problem}", group.prefix);
            }
            sleep(pause).await;
        }
    }

    /// Returns the outcome of a review that called for no move, if there was one.
    async fn step(&self, group: &GeoGroup, reviewer: &mut Reviewer) -> io::Result<Option<String>> {
        let client = &self.site.client;
        let prefix = group.prefix.clone();
        self.loaded
            .get_or_try_init(async || self.load(&mut **self.ledger.lock().await).await)
            .await?;
        let current = client.plans.get(&prefix);
        if let Some(plan) = current.as_ref().filter(|plan| plan.previous.is_some()) {
            client
                .carry_all(plan)
                .await
                .map_err(|_| io::Error::other("its move waits for more sites to answer"))?;
            return self.record(plan.settled(), plan.revision()).await.map(|()| None);
        }
        if let Some(other) = client
            .plans
            .all()
            .iter()
            .find(|other| other.prefix != prefix && other.overlaps(&prefix))
        {
            return Ok(Some(format!(
                "it overlaps the group {:?}, which has been in use",
                other.prefix
            )));
        }
        let Some(reports) = self.reports(current.is_some()) else { return Ok(None) };
        let revision = current.as_ref().map_or(0, |plan| plan.revision());
        let survey = survey(&self.site.geo, group, &reports, revision);
        // A site that has not answered may know of a plan that a lost ledger had.
        if reports.iter().filter(|report| report.is_none()).count() > group.failures as usize
            && current.is_none()
            || survey.input.check().is_err()
        {
            return Err(io::Error::other("too few sites answer to plan for it"));
        }
        if let Some(plan) = &current {
            check_in_reach(&plan.layout, &reports)?;
        }
        let mut owned = std::mem::take(reviewer);
        let review = move || (owned.review(&prefix, current.as_deref(), &survey), owned);
        let (Verdict { next, problem }, owned) = tokio::task::spawn_blocking(review).await?;
        *reviewer = owned;
        match next {
            Some(plan) => self.record(plan, revision).await.map(|()| None),
            None => Ok(Some(problem)),
        }
    }

    async fn load(&self, ledger: &mut dyn Ledger) -> io::Result<()> {
        let plans =
            ledger.load().await.and_then(|text| text.as_deref().map(ledger::decode).transpose());
        let plans =
            plans.map_err(|error| io::Error::other(format!("cannot read the plans: {error}")))?;
        plans.iter().flatten().for_each(|plan| _ = self.site.client.plans.learn(plan));
        Ok(())
    }

    /// Does nothing if the group's plan is no longer the revision that this one follows.
    async fn record(&self, plan: Plan, follows: u64) -> io::Result<()> {
        let mut ledger = self.ledger.lock().await;
        let known = &self.site.client.plans;
        self.load(&mut **ledger).await?;
        if known.get(&plan.prefix).map_or(0, |known| known.revision()) != follows {
            return Ok(());
        }
        let others = known
            .all()
            .into_iter()
            .filter(|other| other.prefix != plan.prefix)
            .map(|other| Plan::clone(&other));
        let text = ledger::encode(&Vec::from_iter(others.chain([plan.clone()])));
        ledger
            .save(text)
            .await
            .map_err(|error| io::Error::other(format!("cannot record its plan: {error}")))?;
        let Plan { prefix, epoch, layout, reason, .. } = &plan;
        let verb = if plan.previous.is_some() { "moves to" } else { "is in" };
        let sites =
            Vec::from_iter(layout.servers.iter().map(|server| server.site.as_str())).join(", ");
        tracing::info!(
            "the group {prefix:?} {verb} epoch {epoch}, {} on {sites}: {reason}",
            layout.protocol.name()
        );
        known.learn(&plan);
        self.site.share_plans().await;
        Ok(())
    }

    /// The reports in the order of the spec's sites. `None` while one may be about to answer, or
    /// has not heard from the others.
    fn reports(&self, has_plan: bool) -> Option<Vec<Option<Report>>> {
        let geo = &self.site.geo;
        let peers = &self.site.client.network.all;
        let patience = if has_plan { ABSENCE.max(geo.review_every.0) } else { ABSENCE };
        let report = |name: &String| {
            let heard = peers.get(name)?.heard.lock();
            match heard.report() {
                Some(report) => Some(Some(report.clone())),
                None => (heard.last.as_ref().map_or(self.started, |(at, _)| *at).elapsed()
                    > patience)
                    .then_some(None),
            }
        };
        let reports: Vec<_> =
            geo.sites.iter().map(|site| report(&site.name)).collect::<Option<_>>()?;
        let is_complete = |from: &Report| {
            reports.iter().flatten().all(|to| from.round_trips_ms.contains_key(&to.site))
        };
        (self.started.elapsed() > ABSENCE || reports.iter().flatten().all(is_complete))
            .then_some(reports)
    }
}

/// Fails if too few of a layout's servers answer, with their disks, to hand its keys over.
fn check_in_reach(layout: &Layout, reports: &[Option<Report>]) -> io::Result<()> {
    let answers = |server: &Server| {
        let mut heard = reports.iter().flatten();
        heard.any(|report| report.site == server.site && report.disk == server.disk)
    };
    let silent = layout.servers.iter().filter(|server| !answers(server));
    let missing: Vec<_> = silent.map(|server| &*server.site).collect();
    if layout.servers.len() - missing.len() < layout.handover_size() {
        return Err(io::Error::other(format!(
            "its keys are out of reach until more of these are back with their disks: {}",
            missing.join(", ")
        )));
    }
    Ok(())
}
