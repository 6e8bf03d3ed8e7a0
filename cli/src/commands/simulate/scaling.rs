//! `simulate scaling` and `simulate balance`.

use std::time::Duration;

use clap::value_parser;
use serde::Serialize;
use tidecache_simulator::scaling::{self, Outcome, Rule, Workload};

use crate::{
    parallel,
    plot::{Chart, PlotFile},
    process,
};

#[derive(clap::Args)]
pub struct Args {
    /// paper-50, paper-255, ramp, spike or daily [default: all]
    #[arg(long, value_delimiter = ',', value_parser = |text: &str| named(text, &Workload::COMPARED, Workload::name))]
    workload: Vec<Workload>,
    /// threshold, forecast, on-overflow, hpa, fixed-2, fixed-4 or fixed-8 [default: all]
    #[arg(long, value_delimiter = ',', value_parser = |text: &str| named(text, &Rule::COMPARED, Rule::name))]
    policy: Vec<Rule>,
    /// How long a cohort takes to start
    #[arg(long, value_name = "SECONDS", value_delimiter = ',', default_value = "5,30,60,120", value_parser = value_parser!(u64).range(0..=3600))]
    start_up: Vec<u64>,
    /// How many cohorts are kept started and empty
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u8).range(0..=64))]
    spare: u8,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    plot: PlotFile,
}

fn named<T: Copy>(text: &str, all: &[T], name: fn(T) -> String) -> Result<T, String> {
    let names = || all.iter().map(|&choice| name(choice));
    let place = names().position(|name| name.eq_ignore_ascii_case(text));
    place
        .map(|place| all[place])
        .ok_or_else(|| format!("expected one of {}", Vec::from_iter(names()).join(", ")))
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    workload: String,
    policy: String,
    start_up_seconds: u64,
    #[serde(flatten)]
    outcome: Outcome,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let workloads = if args.workload.is_empty() { &Workload::COMPARED[..] } else { &args.workload };
    let rules = if args.policy.is_empty() { &Rule::COMPARED[..] } else { &args.policy };
    let mut cases = Vec::new();
    for (&workload, &rule) in
        workloads.iter().flat_map(|workload| rules.iter().map(move |rule| (workload, rule)))
    {
        cases.extend(args.start_up.iter().map(|&seconds| (workload, rule, seconds)));
    }
    let rows = parallel::map(cases.len(), |number| {
        let (workload, rule, start_up_seconds) = cases[number];
        let start_up = Duration::from_secs(start_up_seconds);
        let outcome = scaling::run_with_spares(workload, rule, start_up, args.spare.into());
        Row { workload: workload.name(), policy: rule.name(), start_up_seconds, outcome }
    });
    args.plot.write(|| charts(&rows))?;
    if args.json {
        return process::print_json(&rows);
    }
    let mut text = "WORKLOAD   POLICY       START-UP  OVERFLOW  EVICTIONS  HIT RATIO  MOST COHORTS  COHORT-HOURS  OF IDEAL\n".to_owned();
    for Row { workload, policy, start_up_seconds, outcome } in rows {
        let Outcome { overflow_seconds, evictions, hit_ratio, cohort_hours, most_cohorts, .. } =
            outcome;
        let ratio = cohort_hours / outcome.ideal_cohort_hours;
        text += &format!(
            "{workload:11}{policy:13}{start_up_seconds:6} s{overflow_seconds:8} s{evictions:11.0}{hit_ratio:11.3}\
             {most_cohorts:14}{cohort_hours:14.1}{ratio:9.2}×\n"
        );
    }
    process::print(text)
}

/// One for each workload and start-up time.
fn charts(rows: &[Row]) -> Vec<Chart> {
    let chart = |first: &Row| {
        let Row { workload, start_up_seconds, outcome, .. } = first;
        let minutes = (0..).map(|second| f64::from(second) / 60.0);
        let chart =
            Chart::new(format!("{workload}, start-up {start_up_seconds} s"), "minutes", "cohorts")
                .line("needed", minutes.clone().zip(outcome.sizes.iter().map(|&(_, need)| need)));
        let alike = rows
            .iter()
            .filter(|row| (&row.workload, row.start_up_seconds) == (workload, *start_up_seconds));
        alike.fold(chart, |chart, row| {
            chart.line(
                &row.policy,
                minutes.clone().zip(row.outcome.sizes.iter().map(|&(size, _)| size as f64)),
            )
        })
    };
    rows.iter().filter(|row| row.policy == rows[0].policy).map(chart).collect()
}

#[derive(clap::Args)]
pub struct BalanceArgs {
    /// How many cohorts the pool grows to
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u16).range(1..=1024))]
    cohorts: u16,
    #[command(flatten)]
    plot: PlotFile,
}

pub fn balance(args: BalanceArgs) -> anyhow::Result<()> {
    let balance = scaling::balance(args.cohorts.into());
    args.plot.write(|| {
        let steps = balance
            .steps
            .iter()
            .map(|&(second, cohorts, ratio)| (second as f64 / 60.0, cohorts as f64, ratio));
        [
            Chart::new("The pool", "minutes", "cohorts")
                .line("", steps.clone().map(|(at, cohorts, _)| (at, cohorts))),
            Chart::new("The fullest cohort", "minutes", "bytes over the mean")
                .line("", steps.map(|(at, _, ratio)| (at, ratio))),
        ]
    })?;
    process::print_json(&balance)
}
