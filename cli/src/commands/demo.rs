//! `demo`: a local cluster through one rise and fall of load, and a flood of one-time keys.

use std::time::Duration;

use anyhow::{Context, ensure};
use tidecache_api::v1::{ClusterStatus, CohortState};
use tidecache_coordinator::Addresses;
use tidecache_crds::{CacheClusterSpec, Scaling, Span, manifest};
use tokio::sync::watch;

use super::{
    load::{Counts, Load, Mode},
    status,
};
use crate::{dev::Cluster, endpoint::Endpoint, process};

const MANIFEST: &str = "\
apiVersion: tidecache.dev/v1alpha1
kind: CacheCluster
metadata: {name: demo}
spec:
  cohorts: {min: 1, max: 6, capacity: 16Mi}
  scaling: {targetRatePerCohort: 2000, scaleInAfter: 2s, deltaLow: 1000}
";
const FILL: Load = Load {
    mode: Mode::Fill,
    keys: 24_000,
    value_size: 1024,
    rate: 1000,
    rise: 400,
    duration: Span(Duration::ZERO),
    one_time: 0,
};
const KEPT_KEYS: u64 = 2000;
/// A round of the flood reads this many keys, and half of them are new.
const FLOOD: Load =
    Load { mode: Mode::Aside, keys: KEPT_KEYS, rate: 20_000, rise: 0, one_time: 50, ..FILL };
/// The new keys of these rounds would fill three cohorts.
const FLOOD_ROUNDS: u64 = 45;
const BREAK_EVEN: Span = Span(Duration::from_secs(5));
/// Far longer than it takes, so that only a fault reaches it.
const PATIENCE: Duration = Duration::from_secs(120);

pub async fn run() -> anyhow::Result<()> {
    process::prepare_server("warn");
    let stop = process::termination()?;
    let (spec, specs) = watch::channel(manifest::parse(MANIFEST)?.spec);
    let addresses = Addresses::loopback();
    let cluster =
        Cluster::bind("demo", specs, None, Default::default(), addresses, [addresses.grpc; 2])?;
    let endpoint = Endpoint::at(cluster.addresses().grpc);
    let statuses = cluster.status();
    process::print(format!(
        "Running this spec file, with cohorts as child processes:\n\n{MANIFEST}\n"
    ))?;

    let mut result = Err(anyhow::anyhow!("interrupted"));
    let play = async {
        tokio::select! {
            played = tokio::time::timeout(PATIENCE, play(&endpoint, &spec, statuses)) => result = played.context("the demo stalled").flatten(),
            () = stop => {}
        }
    };
    cluster.run(|event| drop(process::print(format!("  {event}\n"))), play).await?;
    result
}

async fn play(
    endpoint: &Endpoint,
    spec: &watch::Sender<CacheClusterSpec>,
    mut statuses: watch::Receiver<ClusterStatus>,
) -> anyhow::Result<()> {
    statuses.wait_for(|status| status.ready).await?;
    let cache = endpoint.cache().await?;
    let show = |status: &ClusterStatus| process::print(format!("\n{}", status::table(status)));
    let mut counts = Counts::default();

    process::print(format!(
        "\nRising load: {} entries of 1 KiB, more than one cohort holds.\n",
        FILL.keys
    ))?;
    counts += FILL.send(cache.clone()).await;
    let peak = steady(&mut statuses, |_| true, FILL.keys).await?;
    show(&peak)?;

    process::print("\nReading every entry back.\n")?;
    let read = Load { mode: Mode::Read, rate: 50_000, rise: 0, ..FILL };
    counts += read.send(cache.clone()).await;

    process::print(format!(
        "\nFalling load: {KEPT_KEYS} entries stay, and are read slowly while cohorts drain.\n"
    ))?;
    counts += Load { mode: Mode::Delete, ..read }.send(cache.clone()).await;
    counts += Load { mode: Mode::Fill, keys: KEPT_KEYS, ..read }.send(cache.clone()).await;
    while statuses.borrow().cohorts.len() > 1 {
        counts += Load { keys: 100, rate: 400, ..read }.send(cache.clone()).await;
    }
    counts += Load { keys: KEPT_KEYS, ..read }.send(cache.clone()).await;
    show(&steady(&mut statuses, |cohorts| cohorts == 1, KEPT_KEYS).await?)?;

    process::print(format!(
        "\nA flood: with breakEven: {BREAK_EVEN} and the default targetRatePerCohort, half of all reads are for keys\n\
         that never come again. They would fill three cohorts, and earn no hit.\n"
    ))?;
    spec.send_modify(|spec| {
        spec.scaling.break_even = Some(BREAK_EVEN);
        spec.scaling.target_rate_per_cohort = Scaling::default().target_rate_per_cohort;
    });
    let mut most_in_flood = 0;
    for _ in 0..FLOOD_ROUNDS {
        counts += FLOOD.send(cache.clone()).await;
        most_in_flood = statuses.borrow().cohorts.len().max(most_in_flood);
    }
    show(&statuses.borrow().clone())?;

    let Counts { requests, errors, lost, wrong_values, misses } = counts;
    let flood_hit_percent = 100 - 100 * misses / (FLOOD_ROUNDS * FLOOD.keys);
    process::print(format!(
        "\nCohorts went from 1 to {} and back to 1.\n\
         In the flood the cluster had {most_in_flood} at most, and {flood_hit_percent}% of reads hit.\n\
         {requests} requests: {errors} failed, {lost} entries lost, {wrong_values} wrong values.\n",
        peak.cohorts.len()
    ))?;
    ensure!(most_in_flood == 1, "the flood grew the cluster");
    ensure!(peak.cohorts.len() > 1, "the cluster did not grow");
    counts.check()
}

/// The status once no range is moving and, unless some were evicted, every entry is counted.
async fn steady(
    statuses: &mut watch::Receiver<ClusterStatus>,
    has_size: impl Fn(usize) -> bool,
    entries: u64,
) -> anyhow::Result<ClusterStatus> {
    let is_steady = |status: &ClusterStatus| {
        has_size(status.cohorts.len())
            && status
                .cohorts
                .iter()
                .all(|cohort| cohort.settled && cohort.state() == CohortState::Serving)
            && status.cohorts.iter().map(|cohort| cohort.entries + cohort.evictions).sum::<u64>()
                >= entries
    };
    Ok(statuses.wait_for(is_steady).await?.clone())
}
