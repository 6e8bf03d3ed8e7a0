//! `simulate sharing`.

use anyhow::ensure;
use tidecache_api::tenant::MAX_TENANTS;
use tidecache_simulator::sharing::{self, Outcome, Setup};
use tidecache_store::EvictionKind;

use crate::{
    choices,
    plot::{Chart, PlotFile},
    process,
};

/// Each takes 4 KiB of memory.
const MAX_CACHED_OBJECTS: usize = 250_000;
/// Each takes 16 bytes.
const MAX_TENANT_OBJECTS: usize = 64_000_000;

#[derive(clap::Args)]
pub struct Args {
    /// Each tenant's share, in objects
    #[arg(long, value_name = "N,N,…", value_delimiter = ',', required = true, value_parser = clap::value_parser!(u32).range(1..))]
    shares: Vec<u32>,
    /// Each tenant's Zipf exponent, or one for all
    #[arg(long, value_name = "X,X,…", value_delimiter = ',', default_value = "1")]
    zipf: Vec<f64>,
    /// How many objects there are, all of one size and in the same order of popularity
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    objects: u32,
    /// The reads that are counted, of all tenants together
    #[arg(long, value_name = "N", default_value_t = 3_000_000, value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    requests: u64,
    /// lru, segmented-lru or s3fifo
    #[arg(long, default_value = "lru", value_parser = choices::eviction)]
    policy: EvictionKind,
    /// Decides which objects are read
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print the result as JSON, with every rank
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    plot: PlotFile,
}

pub fn run(
    Args { shares, zipf, objects, requests, policy, seed, json, plot }: Args,
) -> anyhow::Result<()> {
    let count = shares.len();
    let objects = objects as usize;
    ensure!(count <= MAX_TENANTS, "--shares has {count} tenants; the limit is {MAX_TENANTS}");
    ensure!(
        [1, count].contains(&zipf.len()),
        "--shares has {count} tenants, and --zipf has {} exponents",
        zipf.len()
    );
    ensure!(
        zipf.iter().all(|exponent| (0.0..=100.0).contains(exponent)),
        "--zipf must be from 0 to 100"
    );
    ensure!(
        count * objects <= MAX_TENANT_OBJECTS,
        "--objects times the tenants has a limit of {MAX_TENANT_OBJECTS}"
    );
    let tenants: Vec<_> =
        shares.iter().map(|&share| share as usize).zip(zipf.into_iter().cycle()).collect();
    let cached = objects.min(tenants.iter().map(|(share, _)| share).sum());
    ensure!(
        cached <= MAX_CACHED_OBJECTS,
        "--shares add up to {cached} objects; the limit is {MAX_CACHED_OBJECTS}"
    );
    let setup = Setup { tenants, objects, requests, eviction: policy, seed };
    let outcome = sharing::run(&setup)?;
    plot.write(|| {
        let chart = Chart::new("Each tenant's own hits", "rank", "hit probability").log_x(10.0);
        [outcome.hit_probability.iter().enumerate().fold(chart, |chart, (tenant, by_rank)| {
            chart
                .line(format!("tenant {tenant}"), (1..).map(f64::from).zip(by_rank.iter().copied()))
        })]
    })?;
    if json { process::print_json(&outcome) } else { process::print(table(&setup, &outcome)) }
}

fn table(setup: &Setup, outcome: &Outcome) -> String {
    let ranks = [1, 10, 100, 1000].into_iter().filter(|&rank| rank <= setup.objects);
    let titles: String =
        ranks.clone().map(|rank| format!("{:>11}", format!("RANK {rank}"))).collect();
    let rows = setup.tenants.iter().enumerate().map(|(n, (share, exponent))| {
        let held: String = ranks
            .clone()
            .map(|rank| format!("{:11.3}", outcome.hit_probability[n][rank - 1]))
            .collect();
        let own = outcome.hit_ratio[n];
        let any = outcome.served_ratio[n];
        format!("{n:6}{share:8}{exponent:6}{held}{own:11.3}{any:11.3}\n")
    });
    format!(
        "TENANT   SHARE  ZIPF{titles}   OWN HITS   ALL HITS\n{}{:.1}% of writes evict more than once; the most is {} times\n",
        String::from_iter(rows),
        100.0 * outcome.ripple_ratio,
        outcome.longest_ripple
    )
}
