//! `status`.

mod text;

use std::{io::IsTerminal, time::Duration};

use anyhow::Context;
use indicatif::HumanDuration;
use k8s_openapi::jiff::Timestamp;
use tidecache_api::{
    access::resending,
    v1::{
        ClusterStatus, CohortStatus, Decision, Pool, StatusRequest, cluster_client::ClusterClient,
    },
};
use tokio::time::MissedTickBehavior;

pub use self::text::{geo_notes, table};
use crate::{
    endpoint::{Endpoint, failed},
    process,
};

const WATCH_EVERY: Duration = Duration::from_secs(1);
const WATCH_TIMEOUT: Duration = Duration::from_secs(2);
const SHOWN_DECISIONS: usize = 5;
/// Moves the cursor to the top left, and erases what is below.
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    endpoint: Endpoint,
    /// Print JSON, the same as the admin port's /api/status
    #[arg(long)]
    json: bool,
    /// Show it anew every second, with the rate and the hit ratio, until Ctrl-C
    #[arg(short, long)]
    watch: bool,
}

pub async fn run(Args { endpoint, json, watch }: Args) -> anyhow::Result<()> {
    let cluster = ClusterClient::new(endpoint.channel().await?);
    let ask = async || {
        let call = || async { cluster.clone().status(StatusRequest {}).await };
        resending(call).await.map(tonic::Response::into_inner).map_err(failed)
    };
    let mut last = ask().await?;
    if !watch {
        return if json {
            process::print_json(&last)
        } else {
            process::print(table(&last) + &decisions(&last))
        };
    }
    let start = if std::io::stdout().is_terminal() { CLEAR_SCREEN } else { "\n" };
    let mut ticks = tokio::time::interval(WATCH_EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let answer = tokio::time::timeout(WATCH_TIMEOUT, ask()).await;
        let output = match answer.context("the coordinator does not answer").flatten() {
            Ok(status) if json => serde_json::to_string(&status)? + "\n",
            Ok(status) => {
                let parts = [traffic(&last, &status), table(&status), decisions(&status)];
                last = status;
                format!("{start}{}", parts.concat())
            }
            // A coordinator that is being replaced is just what one watches for.
            Err(error) => {
                eprintln!("no status, trying again: {error}");
                continue;
            }
        };
        if !process::print_if_read(output)? {
            return Ok(());
        }
    }
}

/// A line for each pool, on what has happened between two statuses.
fn traffic(before: &ClusterStatus, now: &ClusterStatus) -> String {
    let line = |pool: Pool| {
        let cohorts = now.pool(pool).cohorts;
        let since = |count: fn(&CohortStatus) -> u64| -> u64 {
            let grown = |cohort: &CohortStatus| {
                count(cohort).checked_sub(count(before.reporting(&cohort.name)?))
            };
            cohorts.iter().filter_map(grown).sum()
        };
        let refused = match pool {
            Pool::Keys => now.refused_reads().saturating_sub(before.refused_reads()),
            Pool::Edge => 0,
        };
        let hits = since(|cohort| cohort.hits);
        let all = hits + since(|cohort| cohort.misses) + refused;
        let percent = 100.0 * hits as f64 / all.max(1) as f64;
        let reads = match (all, refused) {
            (0, _) => "no reads".to_owned(),
            (_, 0) => format!("{percent:.1}% hits"),
            _ => format!("{percent:.1}% hits, {refused} reads refused"),
        };
        let rate: f64 = cohorts.iter().map(|cohort| cohort.requests_per_second).sum();
        (!cohorts.is_empty())
            .then(|| format!("{}: {rate:.0} requests a second, {reads}\n", pool.name()))
    };
    String::from_iter(Pool::ALL.into_iter().filter_map(line)) + "\n"
}

fn decisions(status: &ClusterStatus) -> String {
    let line = |Decision { at_ms, text }: &Decision| {
        let age_ms = Timestamp::now().as_millisecond().saturating_sub(*at_ms).max(0);
        format!(
            "{:>4} ago  {text}\n",
            format!("{:#}", HumanDuration(Duration::from_millis(age_ms as u64)))
        )
    };
    let lines = String::from_iter(status.decisions.iter().rev().take(SHOWN_DECISIONS).map(line));
    if lines.is_empty() { lines } else { format!("\n{lines}") }
}
