//! `simulate faults`. A single seed also prints its faults and rings.

use tidecache_simulator::faults::{self, Counts, Options, Outcome};

use super::seeds::{Figure, Seeds};
use crate::process;

const PLOTTED: [Figure<Outcome>; 3] = [
    ("Faults", |outcome| outcome.counts.faults),
    ("Migrations", |outcome| outcome.counts.migrations),
    ("Failovers", |outcome| outcome.counts.failovers),
];

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    seeds: Seeds,
    /// Remove the check that a ring is newer than the cohort's own, to see the run fail
    #[arg(long)]
    without_epoch_check: bool,
}

pub fn run(Args { seeds, without_epoch_check }: Args) -> anyhow::Result<()> {
    let options = Options { without_epoch_check, is_verbose: seeds.seed.is_some() };
    let outcomes = seeds.run(|seed| faults::run(seed, options));
    let mut counts = Counts::default();
    for outcome in &outcomes {
        process::print(String::from_iter(outcome.log.iter().map(|line| format!("{line}\n"))))?;
        counts += outcome.counts.clone();
    }
    process::print_json(&counts)?;
    seeds.judge(&outcomes, &PLOTTED, |outcome| outcome.violation.as_ref())
}
