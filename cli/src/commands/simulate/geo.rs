//! `simulate geo`.

use anyhow::ensure;
use clap::value_parser;
use tidecache_simulator::geo::{self, Outcome, Shortcut};

use super::parallel;
use crate::process;

#[derive(clap::Args)]
pub struct Args {
    /// How many seeds to run, from 0
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    seeds: u32,
    /// Run this one seed
    #[arg(long, conflicts_with = "seeds")]
    seed: Option<u64>,
    /// Put an unsafe shortcut back, to see the run fail
    #[arg(long)]
    shortcut: Option<Unsafe>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Unsafe {
    /// An ABD read skips its write-back whenever its own quorum agrees
    SmallAgreement,
    /// A CAS server gives a chunk without marking its version final
    UnmarkedChunks,
    /// A CAS read finalizes only at the k servers that give it chunks
    PartialFinalize,
}

pub fn run(Args { seeds, seed, shortcut }: Args) -> anyhow::Result<()> {
    let shortcut = shortcut.map(|shortcut| {
        [Shortcut::SmallAgreement, Shortcut::UnmarkedChunks, Shortcut::PartialFinalize]
            [shortcut as usize]
    });
    let ((first, count), mut total, mut failures) =
        (seed.map_or((0, seeds as usize), |seed| (seed, 1)), Outcome::default(), Vec::new());
    for (number, outcome) in
        (0..).zip(parallel::map(count, |n| geo::run(first + n as u64, shortcut)))
    {
        total.requests += outcome.requests;
        total.failed_requests += outcome.failed_requests;
        total.moves += outcome.moves;
        failures.extend(
            outcome.violation.map(|violation| format!("--seed {}: {violation}", first + number)),
        );
    }
    process::print_json(&total)?;
    ensure!(
        failures.is_empty(),
        "{} of {count} seeds failed\n{}",
        failures.len(),
        failures[..failures.len().min(10)].join("\n")
    );
    Ok(())
}
