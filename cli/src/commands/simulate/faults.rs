//! `simulate faults`.

use anyhow::bail;
use clap::value_parser;
use tidecache_simulator::faults::{self, Counts, Options};

use super::parallel;
use crate::process;

#[derive(clap::Args)]
pub struct Args {
    /// How many seeds to run, from 0
    #[arg(long, value_name = "N", default_value_t = 300, value_parser = value_parser!(u32).range(1..=1_000_000))]
    seeds: u32,
    /// Replay this one seed, and print its faults and rings
    #[arg(long, conflicts_with = "seeds")]
    seed: Option<u64>,
    /// Remove the check that a ring is newer than the cohort's own, to see the run fail
    #[arg(long)]
    without_epoch_check: bool,
}

pub fn run(Args { seeds, seed, without_epoch_check }: Args) -> anyhow::Result<()> {
    let options = Options { without_epoch_check, is_verbose: seed.is_some() };
    let (first, count) = seed.map_or((0, seeds as usize), |seed| (seed, 1));
    let (mut counts, mut failures) = (Counts::default(), Vec::new());
    for (number, outcome) in
        (0..).zip(parallel::map(count, |n| faults::run(first + n as u64, options)))
    {
        process::print(String::from_iter(outcome.log.iter().map(|line| format!("{line}\n"))))?;
        counts += outcome.counts;
        failures.extend(
            outcome.violation.map(|violation| format!("--seed {}: {violation}", first + number)),
        );
    }
    process::print_json(&counts)?;
    if !failures.is_empty() {
        bail!(
            "{} of {count} seeds failed\n{}",
            failures.len(),
            failures[..failures.len().min(10)].join("\n")
        );
    }
    Ok(())
}
