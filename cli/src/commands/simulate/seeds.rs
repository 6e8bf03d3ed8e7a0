//! What the simulators that search for a violation share: their seeds, their plot and their verdict.

use anyhow::ensure;
use clap::value_parser;

use crate::{
    parallel,
    plot::{Chart, PlotFile},
};

const MAX_NAMED_FAILURES: usize = 10;

#[derive(clap::Args)]
pub struct Seeds {
    /// How many seeds to run, from 0
    #[arg(long, value_name = "N", default_value_t = 300, value_parser = value_parser!(u32).range(1..=1_000_000))]
    seeds: u32,
    /// Run this one seed, to look into its failure
    #[arg(long, conflicts_with = "seeds")]
    pub seed: Option<u64>,
    #[command(flatten)]
    plot: PlotFile,
}

/// Something that is counted in each run, and its name.
pub type Figure<T> = (&'static str, fn(&T) -> u64);

impl Seeds {
    pub fn run<T: Send>(&self, run: impl Fn(u64) -> T + Sync) -> Vec<T> {
        let count = self.seed.map_or(self.seeds as usize, |_| 1);
        parallel::map(count, |n| run(self.seed.unwrap_or(0) + n as u64))
    }

    /// Plots the running total of each figure and of violations, and fails if there is any of those.
    pub fn judge<T>(
        &self,
        outcomes: &[T],
        figures: &[Figure<T>],
        violation: fn(&T) -> Option<&String>,
    ) -> anyhow::Result<()> {
        self.plot.write(|| {
            let chart = |title: &str, figure: &dyn Fn(&T) -> u64| {
                let totals = outcomes.iter().scan(0.0, |total, outcome| {
                    *total += figure(outcome) as f64;
                    Some(*total)
                });
                let points = (0..).map(f64::from).zip([0.0].into_iter().chain(totals));
                Chart::new(title, "seeds run", "so far").line("", points)
            };
            let violations = chart("Violations", &|outcome| violation(outcome).is_some().into());
            Vec::from_iter(
                [violations]
                    .into_iter()
                    .chain(figures.iter().map(|(title, figure)| chart(title, figure))),
            )
        })?;
        let failures = outcomes.iter().zip(0..).filter_map(|(outcome, n)| {
            Some(format!("--seed {}: {}", self.seed.unwrap_or(0) + n, violation(outcome)?))
        });
        let failures = Vec::from_iter(failures);
        let named = failures[..failures.len().min(MAX_NAMED_FAILURES)].join("\n");
        ensure!(
            failures.is_empty(),
            "{} of {} seeds failed\n{named}",
            failures.len(),
            outcomes.len()
        );
        Ok(())
    }
}
