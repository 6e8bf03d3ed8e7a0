//! `simulate sizing`.

use std::time::Duration;

use anyhow::{Context, bail};
use clap::value_parser;
use serde::Serialize;
use tidecache_api::curve;
use tidecache_crds::{Policy, Scaling, Span};
use tidecache_simulator::{
    sizing::{self, Outcome, Setup},
    trace::{Event, FixedCache},
};
use tidecache_store::EvictionKind;

use crate::{
    choices, parallel,
    plot::{Chart, PlotFile},
    process,
    trace::{self, Trace, sample::Sample},
    values::parse_break_even,
};

/// A trace with more is sampled.
const MAX_KEYS: usize = 1 << 18;
/// A break-even that is counted in requests stands for this long.
const USUAL_BREAK_EVEN: Duration = Duration::from_secs(3600);
/// With no times and no flag, the trace is taken to last this many break-evens.
const USUAL_BREAK_EVENS: u64 = 10;
/// The estimator and levelling need this many entries in a cohort to go by.
const FEWEST_COHORT_ENTRIES: f64 = 32.0;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trace: Trace,
    /// A duration like 1h, or a number of requests, which then count as an hour [default: 1h if the trace has times, or else a tenth of it]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    break_even: Option<BreakEven>,
    /// The entries of the mean size that one cohort holds [default: --max cohorts hold all that could pay]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    cohort_entries: Option<u32>,
    /// The most cohorts
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u16).range(1..=256))]
    max: u16,
    /// threshold or forecast
    #[arg(long, default_value = "threshold", value_parser = choices::scaling_policy)]
    policy: Policy,
    /// s3fifo, lru or segmented-lru
    #[arg(long, default_value = "s3fifo", value_parser = choices::eviction)]
    eviction: EvictionKind,
    /// As spec.scaling.scaleInAfter
    #[arg(long, value_name = "TIME", default_value = "5m")]
    scale_in_after: Span,
    /// How long a cohort takes to start
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = value_parser!(u64).range(0..=3600))]
    start_up: u64,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    plot: PlotFile,
}

#[derive(Clone, Copy)]
enum BreakEven {
    Time(Duration),
    Requests(u64),
}

fn parse_time(text: &str) -> Result<BreakEven, String> {
    match text.parse() {
        Ok(requests @ 1..) => Ok(BreakEven::Requests(requests)),
        _ => parse_break_even(text).map(|span| BreakEven::Time(span.0)),
    }
}

/// How one way of sizing does. Its cost is its misses, and one for each entry of room and break-even.
#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    cost: f64,
    misses: u64,
    hit_ratio: f64,
    mean_cohorts: f64,
    most_cohorts: usize,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    requests: u64,
    cohort_entries: f64,
    /// The pool with a break-even.
    #[serde(flatten)]
    own: Row,
    launches: u64,
    drains: u64,
    /// The pool's cost over that of `best_fixed`.
    cost_ratio: f64,
    best_fixed: Row,
    grow_to_fit: Row,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let sample = Sample::of(args.trace.requests()?, None, MAX_KEYS)?;
    let (setup, is_timed) = args.setup(&sample)?;
    let unpriced = Scaling { break_even: None, ..setup.scaling.clone() };
    let setups = [setup.clone(), Setup { scaling: unpriced, ..setup.clone() }];
    let outcomes = parallel::map(2, |number| simulate(&sample, &setups[number], is_timed));
    let outcomes: Vec<_> = outcomes.into_iter().collect::<anyhow::Result<_>>()?;
    let row = |misses: u64, mean_cohorts: f64, most_cohorts: usize| Row {
        cost: (misses as f64 + sample.scale() as f64 * setup.price(mean_cohorts)).round(),
        misses,
        hit_ratio: sample.hit_ratio(misses),
        mean_cohorts,
        most_cohorts,
    };
    let [own, grow_to_fit] = [0, 1].map(|number| {
        let Outcome { misses, mean_cohorts, most_cohorts, .. } = outcomes[number];
        row(sample.scaled_misses(misses), mean_cohorts, most_cohorts)
    });
    trace::check_reads(sample.reads, sample.reads - grow_to_fit.misses)?;

    let sizes = fixed_sizes(setup.max);
    let fixed = parallel::map(sizes.len(), |number| {
        let cohorts = sizes[number];
        let cache = FixedCache::new(cohorts * setup.cohort_entries, setup.eviction);
        sample.misses(cache).map(|misses| row(misses, cohorts, cohorts as usize))
    });
    let fixed: Vec<_> = fixed.into_iter().collect::<anyhow::Result<_>>()?;
    let best_fixed =
        fixed.into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost)).context("no size")?;
    args.plot.write(|| [chart(&outcomes, &setup, best_fixed.mean_cohorts)])?;
    let report = Report {
        requests: sample.requests,
        cohort_entries: setup.cohort_entries * sample.scale() as f64,
        launches: outcomes[0].launches,
        drains: outcomes[0].drains,
        cost_ratio: own.cost / best_fixed.cost,
        own,
        best_fixed,
        grow_to_fit,
    };
    if args.json { process::print_json(&report) } else { process::print(report.text()) }
}

/// Every size up to 16 cohorts, and those of the hit curve from there to `max`.
fn fixed_sizes(max: usize) -> Vec<f64> {
    let large = curve::sizes(max).into_iter().filter(|&size| size > 16.0);
    (1..=16).map(f64::from).chain(large).filter(|&size| size <= max as f64).collect()
}

impl Args {
    /// Says too whether the trace's own times count.
    fn setup(&self, sample: &Sample) -> anyhow::Result<(Setup, bool)> {
        let counted = |requests: u64| {
            let duration =
                USUAL_BREAK_EVEN.mul_f64(sample.requests as f64 / requests.max(1) as f64);
            (USUAL_BREAK_EVEN, duration, false)
        };
        let (break_even, duration, is_timed) = match (self.break_even, sample.duration) {
            (Some(BreakEven::Requests(requests)), _) => counted(requests),
            (Some(BreakEven::Time(break_even)), Some(duration)) => (break_even, duration, true),
            (Some(BreakEven::Time(_)), None) => {
                bail!("the trace has no times; give --time-column, or --break-even in requests")
            }
            (None, Some(duration)) => (USUAL_BREAK_EVEN, duration, true),
            (None, None) => counted(sample.requests / USUAL_BREAK_EVENS),
        };
        // An entry pays only if it is read in each break-even, so no more pay than there are reads.
        let scale = sample.scale() as f64;
        let could_pay = sample.reads as f64 / scale * break_even.div_duration_f64(duration);
        let usual_entries = could_pay.min(2.0 * sample.room_for_all()) / f64::from(self.max);
        let given_entries = self.cohort_entries.map(|entries| f64::from(entries) / scale);
        let setup = Setup {
            cohort_entries: given_entries
                .unwrap_or(usual_entries.round().max(FEWEST_COHORT_ENTRIES)),
            max: self.max.into(),
            eviction: self.eviction,
            scaling: Scaling {
                policy: self.policy,
                scale_in_after: self.scale_in_after,
                break_even: Some(Span(break_even)),
                ..Scaling::default()
            },
            break_even,
            start_up: Duration::from_secs(self.start_up),
            duration,
        };
        Ok((setup, is_timed))
    }
}

/// Unless the trace `is_timed`, the requests are spread evenly over the setup's duration.
pub fn simulate(sample: &Sample, setup: &Setup, is_timed: bool) -> anyhow::Result<Outcome> {
    let count = if is_timed { 1 } else { sample.events()?.count().max(1) };
    let ms_each = setup.duration.as_millis() as f64 / count as f64;
    let timed = |(number, event): (usize, Event)| match is_timed {
        true => event,
        false => Event { at_ms: 1 + (number as f64 * ms_each) as u64, ..event },
    };
    let mut failure = Ok(());
    let events =
        sample.events()?.map_while(|event| event.map_err(|error| failure = Err(error)).ok());
    let outcome = sizing::run(setup, events.enumerate().map(timed))?;
    failure.map(|()| outcome)
}

fn chart(outcomes: &[Outcome], setup: &Setup, best_fixed: f64) -> Chart {
    let break_evens = |at: Duration| at.div_duration_f64(setup.break_even);
    let line = |number: usize| {
        outcomes[number].sizes.iter().map(move |&(at, cohorts)| (break_evens(at), cohorts as f64))
    };
    Chart::new("The pool", "break-even times", "cohorts")
        .line("breakEven", line(0))
        .line("grow to fit", line(1))
        .line("best fixed", [0.0, break_evens(setup.duration)].map(|at| (at, best_fixed)))
}

impl Report {
    fn text(&self) -> String {
        let line = |name: &str, row: &Row| {
            let Row { cost, hit_ratio, mean_cohorts, most_cohorts, .. } = row;
            let ratio = cost / self.best_fixed.cost;
            format!(
                "{name:12}{cost:12}{ratio:8.2}×{hit_ratio:11.4}{mean_cohorts:14.1}{most_cohorts:6}\n"
            )
        };
        format!(
            "{} requests, and cohorts of {} entries. With breakEven there were {} launches and {} drains.\n\
             The cost is the misses, and one more for each entry of room over each break-even time.\n\n\
             SIZING              COST  OF BEST  HIT RATIO  MEAN COHORTS  MOST\n{}{}{}",
            self.requests,
            self.cohort_entries,
            self.launches,
            self.drains,
            line("breakEven", &self.own),
            line("best fixed", &self.best_fixed),
            line("grow to fit", &self.grow_to_fit),
        )
    }
}
