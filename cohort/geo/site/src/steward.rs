//! What the planner site does: it gives each group a plan, reviews it, and sees each move through.
//!
//! A plan is in the ledger before anybody hears of it, so an epoch never has two. After a crash the
//! ledger says which moves are unfinished, and carrying a key over twice does no harm.

use std::{io, time::Duration};

use tidecache_crds::{Geo, GeoGroup, GeoProtocol};
use tidecache_geo::{
    Plan, Protocol, Server,
    review::{Reviewer, Survey, Verdict},
};
use tidecache_planner::{Datacenter, Input, Workload};
use tokio::{
    sync::{Mutex, OnceCell},
    time::{Instant, sleep},
};

use crate::{Ledger, ledger, meter::Period, peers::Report, site::Site};

const TICK: Duration = Duration::from_millis(250);
/// A site that has been silent for less than this, or than `reviewEvery`, may only be restarting.
const ABSENCE: Duration = Duration::from_secs(15);
/// Between sites that cannot reach each other.
const UNREACHABLE_MS: f64 = 10_000.0;
/// Of a message, beside any value: 100 bytes in GiB.
const METADATA_GIB: f64 = 100.0 / (1u64 << 30) as f64;
/// What each site is taken to do until there are requests.
const ASSUMED: Period =
    Period { revision: 0, rates: [9.0, 1.0], p98_ms: [0.0; 2], mean_bytes: 1024.0, objects: 1000 };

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
        let (client, prefix) = (&self.site.client, group.prefix.clone());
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
        if let Some(Plan { layout, .. }) = current.as_deref() {
            let answers = |server: &&Server| {
                reports
                    .iter()
                    .flatten()
                    .any(|report| (&report.site, report.disk) == (&server.site, server.disk))
            };
            let missing: Vec<_> = layout
                .servers
                .iter()
                .filter(|server| !answers(server))
                .map(|server| &*server.site)
                .collect();
            if layout.servers.len() - missing.len() < layout.handover_size() {
                return Err(io::Error::other(format!(
                    "its keys are out of reach until more of these are back with their disks: {}",
                    missing.join(", ")
                )));
            }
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
        let (mut ledger, known) = (self.ledger.lock().await, &self.site.client.plans);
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
        let (Plan { prefix, epoch, layout, reason, .. }, verb) =
            (&plan, if plan.previous.is_some() { "moves to" } else { "is in" });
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

    /// By the spec's sites. `None` while one may be about to answer, or has not heard from the others.
    fn reports(&self, has_plan: bool) -> Option<Vec<Option<Report>>> {
        let (geo, peers) = (&self.site.geo, &self.site.client.network.all);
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

fn survey(geo: &Geo, group: &GeoGroup, reports: &[Option<Report>], revision: u64) -> Survey {
    let of_site = |report: &Option<Report>| {
        report
            .as_ref()
            .and_then(|report| report.periods.get(&group.prefix).copied())
            .unwrap_or_default()
    };
    let rate = |period: &Period| period.rates[0] + period.rates[1];
    let is_measured = reports.iter().any(|report| rate(&of_site(report)) > 0.0);
    let periods: Vec<_> = reports
        .iter()
        .map(|report| if report.is_some() && !is_measured { ASSUMED } else { of_site(report) })
        .collect();
    let arrival_rate: f64 = periods.iter().map(rate).sum();
    let mean =
        |figure: &dyn Fn(&Period) -> f64| periods.iter().map(figure).sum::<f64>() / arrival_rate;
    let round_trips = geo.sites.iter().zip(reports).map(|(from, report)| {
        let measured = |to: &str| report.as_ref()?.round_trips_ms.get(to).copied();
        geo.sites
            .iter()
            .map(|to| {
                geo.round_trip_ms(&from.name, &to.name)
                    .or(measured(&to.name))
                    .unwrap_or(UNREACHABLE_MS)
            })
            .collect()
    });
    let workload = Workload {
        availability_target: group.failures as usize,
        client_dist: periods.iter().map(|period| rate(period) / arrival_rate).collect(),
        object_size: mean(&|period| rate(period) * period.mean_bytes),
        metadata_size: METADATA_GIB,
        num_objects: periods.iter().map(|period| period.objects).max().unwrap_or(0) as f64,
        arrival_rate,
        read_ratio: mean(&|period| period.rates[0]),
        write_ratio: mean(&|period| period.rates[1]),
        read_goal_ms: 1000.0 * group.read_goal.0.as_secs_f64(),
        write_goal_ms: 1000.0 * group.write_goal.0.as_secs_f64(),
        duration: geo.payback.0.as_secs_f64(),
        excluded_dcs: (0..reports.len()).filter(|&site| reports[site].is_none()).collect(),
    };
    let datacenter = |site: &tidecache_crds::GeoSite| Datacenter {
        name: site.name.clone(),
        storage_price: site.storage_price,
        vm_price: site.vm_price,
    };
    let worst = |kind: usize| {
        periods
            .iter()
            .filter(|period| period.revision == revision)
            .map(|period| period.p98_ms[kind])
            .fold(0.0, f64::max)
    };
    Survey {
        input: Input {
            datacenters: geo.sites.iter().map(datacenter).collect(),
            rtt_ms: round_trips.collect(),
            network_price: geo
                .sites
                .iter()
                .map(|from| geo.sites.iter().map(|to| from.price_to(&to.name)).collect())
                .collect(),
            workload,
        },
        disks: reports
            .iter()
            .map(|report| report.as_ref().map_or(0, |report| report.disk))
            .collect(),
        protocols: match group.protocol {
            GeoProtocol::Auto => Protocol::ALL.into(),
            GeoProtocol::Abd => vec![Protocol::Abd],
            GeoProtocol::Cas => vec![Protocol::Cas],
        },
        is_measured,
        measured_ms: [worst(0), worst(1)],
    }
}
