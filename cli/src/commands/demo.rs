//! `demo`: a local cluster through one rise and fall of load.

use std::time::Duration;

use anyhow::{Context, ensure};
use tidecache_api::v1::{ClusterStatus, CohortState};
use tidecache_coordinator::Addresses;
use tidecache_crds::{Span, manifest};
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
};
const KEPT_KEYS: u64 = 2000;
/// Far longer than it takes, so that only a fault reaches it.
const PATIENCE: Duration = Duration::from_secs(120);

pub async fn run() -> anyhow::Result<()> {
    process::prepare_server("warn");
    let stop = process::termination()?;
    let (_spec, specs) = watch::channel(manifest::parse(MANIFEST)?.spec);
    let addresses = Addresses::loopback();
    let cluster =
        Cluster::bind("demo", specs, None, Default::default(), addresses, [addresses.grpc; 2])?;
    let (endpoint, statuses) = (Endpoint::at(cluster.addresses().grpc), cluster.status());
    process::print(format!(
        "Running this manifest, with cohorts as child processes:\n\n{MANIFEST}\n"
    ))?;

    let mut result = Err(anyhow::anyhow!("interrupted"));
    let play = async {
        tokio::select! {
            played = tokio::time::timeout(PATIENCE, play(&endpoint, statuses)) => result = played.context("the demo stalled").flatten(),
            () = stop => {}
        }
    };
    cluster.run(|event| drop(process::print(format!("  {event}\n"))), play).await?;
    result
}

async fn play(
    endpoint: &Endpoint,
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
    counts += Load { keys: KEPT_KEYS, ..read }.send(cache).await;
    show(&steady(&mut statuses, |cohorts| cohorts == 1, KEPT_KEYS).await?)?;

    let Counts { requests, errors, lost, wrong_values } = counts;
    process::print(format!(
        "\nCohorts went from 1 to {} and back to 1.\n{requests} requests: {errors} failed, {lost} entries lost, {wrong_values} wrong values.\n",
        peak.cohorts.len()
    ))?;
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
