//! `simulate doubling`.

use anyhow::ensure;
use clap::value_parser;
use serde::Serialize;
use tidecache_crds::Size;
use tidecache_simulator::doubling::{self, Outcome, Setting};

use crate::process;

#[derive(clap::Args)]
pub struct Args {
    /// How many cohorts there are at first, each 85% full
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u16).range(1..=512))]
    cohorts: u16,
    /// The capacity of each
    #[arg(long, value_name = "SIZE", default_value = "32Gi")]
    capacity: Size,
    /// The bytes a second that the link between two cohorts carries
    #[arg(long, value_name = "SIZE", default_value = "125M")]
    link_speed: Size,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    #[serde(flatten)]
    pool: Outcome,
    /// The time for one cohort to become two, and the pool's time over that.
    pair_seconds: f64,
    ratio: f64,
}

pub fn run(Args { cohorts, capacity, link_speed }: Args) -> anyhow::Result<()> {
    ensure!(((4 << 20)..=(64 << 30)).contains(&capacity.0), "--capacity must be from 4Mi to 64Gi");
    ensure!(link_speed.0 >= 10_000_000, "--link-speed must be at least 10M");
    let double = |cohorts| {
        let link_bytes_per_second = link_speed.0;
        doubling::run(Setting { cohorts, capacity_bytes: capacity.0, link_bytes_per_second })
            .map_err(anyhow::Error::msg)
    };
    let pair_seconds = double(1)?.seconds;
    let pool = double(cohorts.into())?;
    process::print_json(&Report { pair_seconds, ratio: pool.seconds / pair_seconds, pool })
}
