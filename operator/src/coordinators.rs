//! Measures the processor time that a cluster's coordinators use, and keeps their number to it.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use futures::future::join_all;
use tidecache_api::internal::{UsageRequest, UsageResponse, coordinator_client::CoordinatorClient};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::net::{CONNECT_TIMEOUT, Network};
use tidecache_scaling::CoordinatorPolicy;
use tokio::{sync::watch, time::timeout};

/// Long enough that a burst of a second or two adds no coordinator.
const MEASURE_EVERY: Duration = Duration::from_secs(10);

/// The cores that the coordinators have lately used together.
#[derive(Debug, Clone, Copy)]
pub struct Usage {
    cores: f64,
    /// Otherwise some did not answer, and the true figure may be higher.
    is_complete: bool,
}

/// Keeps `usage` up to date, until it is dropped. Coordinators of release 0.1.0 do not answer.
pub async fn measure(
    addresses: watch::Receiver<Vec<SocketAddr>>,
    network: watch::Receiver<Network>,
    usage: watch::Sender<Option<Usage>>,
) {
    let mut before = HashMap::new();
    loop {
        let known = addresses.borrow().clone();
        let readings = join_all(known.iter().map(|&address| read(&network, address))).await;
        let now: HashMap<_, _> = readings.into_iter().flatten().collect();
        let cores =
            now.iter().filter_map(|(address, now)| cores_between(before.get(address)?, now));
        let cores = Vec::from_iter(cores);
        let is_complete = !known.is_empty() && cores.len() == known.len();
        usage.send_replace(Some(Usage { cores: cores.iter().sum(), is_complete }));
        before = now;
        tokio::time::sleep(MEASURE_EVERY).await;
    }
}

async fn read(
    network: &watch::Receiver<Network>,
    address: SocketAddr,
) -> Option<(SocketAddr, UsageResponse)> {
    let mut client = CoordinatorClient::new(network.borrow().channel(address));
    let response = timeout(CONNECT_TIMEOUT, client.usage(UsageRequest {})).await.ok()?.ok()?;
    Some((address, response.into_inner()))
}

/// There is none if the process has been restarted in between.
fn cores_between(earlier: &UsageResponse, later: &UsageResponse) -> Option<f64> {
    let elapsed_us = later.uptime_us.checked_sub(earlier.uptime_us).filter(|&us| us > 0)?;
    Some(later.cpu_us.checked_sub(earlier.cpu_us)? as f64 / elapsed_us as f64)
}

pub struct Scaler {
    usage: watch::Receiver<Option<Usage>>,
    policy: CoordinatorPolicy,
    /// The number that the load last called for, if that was more than `replicas`.
    added: Option<usize>,
}

impl Scaler {
    pub fn new(usage: watch::Receiver<Option<Usage>>) -> Self {
        Self { usage, policy: CoordinatorPolicy::default(), added: None }
    }

    /// A restarted operator goes on from the number that the Deployment has.
    pub fn resume(&mut self, spec: &CacheClusterSpec, deployed: usize) {
        self.added = Some(deployed).filter(|&count| count > spec.coordinators.replicas as usize);
    }

    /// How many coordinators to run, and the reason if the load has changed that.
    pub fn decide(&mut self, spec: &CacheClusterSpec, now: Duration) -> (usize, Option<String>) {
        let fewest = spec.coordinators.replicas as usize;
        let running = self.added.unwrap_or(0).max(fewest);
        let most_cores = running as f64 * spec.coordinators.target_millicores as f64 / 1000.0;
        let usage = self.usage.borrow().filter(|it| it.is_complete || it.cores > most_cores);
        let cores = usage.map(|usage| usage.cores);
        let wanted = self.policy.decide(spec, self.added.unwrap_or(0), cores, now);
        self.resume(spec, wanted);
        let reason = cores.filter(|_| wanted != running).map(|cores| {
            format!(
                "running {wanted} coordinators, not {running}: they use {cores:.2} cores together"
            )
        });
        (wanted, reason)
    }
}
