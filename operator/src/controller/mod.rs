//! The loop that manages one cluster.

mod publish;
mod scale;

use std::time::Duration;

use futures::StreamExt;
use kube::{
    Client, ResourceExt,
    runtime::{events::EventType, watcher::Event},
};
use tidecache_api::{labels, v1::ClusterStatus};
use tidecache_crds::{CacheCluster, CacheClusterStatus, Decision, reading};
use tidecache_frontend::net::Network;
use tidecache_scaling::Policy;
use tokio::{sync::watch, time::Instant};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    apply::{Error, Sizes, Writer},
    coordinators::{self, Scaler},
    disks::Disks,
    load,
    objects::{Objects, Operator},
    observe::Pods,
};

const TICK: Duration = Duration::from_secs(1);
/// How often owned objects are checked for drift.
const CHECK_OBJECTS_EVERY: Duration = Duration::from_secs(15);
const MAX_BACKOFF: Duration = Duration::from_secs(15);

struct Controller {
    writer: Writer,
    operator: Operator,
    network: watch::Sender<Network>,
    pods: Pods,
    disks: Disks,
    /// Each pool's policy.
    policies: [Policy; 2],
    coordinators: Scaler,
    decisions: Vec<Decision>,
    started: Instant,
    /// For which generation and sizes the objects were last ensured, and when.
    ensured: Option<(Option<i64>, Sizes, Instant)>,
    /// The controller has read how many coordinators an earlier operator left.
    has_resumed: bool,
    /// Since when each Service has had a ready pod.
    listed_since: Option<Instant>,
    failure: Option<Failure>,
    status: CacheClusterStatus,
    status_written: Instant,
}

struct Failure {
    message: String,
    generation: Option<i64>,
    at: Instant,
    backoff: Duration,
}

/// Runs until it is dropped.
pub async fn run(client: Client, operator: Operator, mut clusters: watch::Receiver<CacheCluster>) {
    let first = clusters.borrow().clone();
    let writer = Writer::new(client, first.namespace().unwrap_or_default());
    let selector = format!("{}={}", labels::CLUSTER, first.name_any());
    let mut pod_events = reading::watch_pods(writer.api(), &selector);
    let (coordinators, addresses) = watch::channel(Vec::new());
    let (report, mut loads) = watch::channel(None);
    let network = watch::Sender::default();
    let (measured, usage) = watch::channel(None);
    let measuring = coordinators::measure(addresses.clone(), network.subscribe(), measured);
    let _measure = AbortOnDropHandle::new(tokio::spawn(measuring));
    let _follow =
        AbortOnDropHandle::new(tokio::spawn(load::follow(addresses, network.subscribe(), report)));
    let status = first.status.unwrap_or_default();
    let mut controller = Controller {
        writer,
        operator,
        network,
        pods: Pods::default(),
        disks: Disks::default(),
        policies: Default::default(),
        coordinators: Scaler::new(usage),
        has_resumed: false,
        decisions: status.decisions.clone(),
        started: Instant::now(),
        ensured: None,
        listed_since: None,
        failure: None,
        status,
        status_written: Instant::now(),
    };
    loop {
        tokio::select! {
            Some(event) = pod_events.next() => match event {
                Ok(event) => {
                    if let Event::Apply(pod) | Event::InitApply(pod) | Event::Delete(pod) = &event {
                        controller.disks.notice(pod);
                    }
                    controller.pods.handle(event);
                    coordinators.send_replace(controller.pods.coordinator_addresses());
                }
                Err(error) => tracing::warn!(%error, "cannot watch pods"),
            },
            Ok(()) = clusters.changed() => {}
            Ok(()) = loads.changed() => {}
            () = tokio::time::sleep(TICK) => {}
        }
        if controller.pods.is_listed() {
            let cluster = clusters.borrow().clone();
            let load = loads.borrow().clone();
            controller.reconcile(&cluster, load.as_ref()).await;
        }
    }
}

fn is_deleted(cluster: &CacheCluster) -> bool {
    cluster.metadata.deletion_timestamp.is_some()
}

/// A deletion overrides `spec.paused`, since dirty data must still be flushed.
fn is_paused(cluster: &CacheCluster) -> bool {
    cluster.spec.paused && !is_deleted(cluster)
}

impl Controller {
    async fn reconcile(&mut self, cluster: &CacheCluster, load: Option<&ClusterStatus>) {
        let is_due = |failure: &Failure| {
            failure.at.elapsed() >= failure.backoff
                || failure.generation != cluster.metadata.generation
        };
        if self.failure.as_ref().is_none_or(is_due) {
            let result = self.converge(cluster, load).await;
            self.note(cluster, result).await;
        }
        // A restarted operator has no report yet, which says nothing about the cluster.
        let is_settling_in = load.is_none()
            && self.started.elapsed() < 3 * TICK
            && !self.status.conditions.is_empty();
        if !is_settling_in && let Err(error) = self.write_status(cluster, load).await {
            tracing::warn!(%error, "cannot write the status");
            tokio::time::sleep(TICK).await;
        }
    }

    /// Takes each step towards the spec, in order. It goes on past most failures and returns the
    /// first, so that one object that cannot be written keeps no lost cohort from being replaced.
    async fn converge(
        &mut self,
        cluster: &CacheCluster,
        load: Option<&ClusterStatus>,
    ) -> Result<(), Error> {
        let sizes = self.wanted_sizes(cluster).await?;
        let mut result = Ok(());
        if is_deleted(cluster) {
            result = self.wind_down(cluster, load).await;
            // A deleted cluster runs on only to flush its dirty data.
            if !self.may_make_objects(cluster) || self.disks.doubtful(load).is_empty() {
                return result;
            }
        }
        if self.are_objects_due(cluster, sizes) {
            self.prepare(cluster).await?;
            result = result.and(self.ensure_objects(cluster, sizes).await);
            self.ensured =
                result.is_ok().then(|| (cluster.metadata.generation, sizes, Instant::now()));
        }
        if is_paused(cluster) {
            self.policies = Default::default();
            return result;
        }
        result.and(self.scale_pools(cluster, load).await)
    }

    async fn wind_down(
        &mut self,
        cluster: &CacheCluster,
        load: Option<&ClusterStatus>,
    ) -> Result<(), Error> {
        let may_make = self.may_make_objects(cluster);
        let objects = Objects { cluster, operator: &self.operator };
        self.disks.wind_down(&self.writer, objects, &mut self.pods, load, may_make).await
    }

    /// Until a foreground deletion is over, Kubernetes would remove whatever is made.
    fn may_make_objects(&self, cluster: &CacheCluster) -> bool {
        Objects { cluster, operator: &self.operator }.check().is_ok()
            && cluster.finalizers().iter().all(|finalizer| finalizer != "foregroundDeletion")
    }

    fn are_objects_due(&self, cluster: &CacheCluster, sizes: Sizes) -> bool {
        self.ensured.is_none_or(|(last_generation, last_sizes, at)| {
            (last_generation, last_sizes) != (cluster.metadata.generation, sizes)
                || at.elapsed() > CHECK_OBJECTS_EVERY
        })
    }

    /// Sets up the way to the cluster's pods, and refuses a spec that is not valid.
    async fn prepare(&mut self, cluster: &CacheCluster) -> Result<(), Error> {
        let objects = Objects { cluster, operator: &self.operator };
        self.network.send_replace(self.writer.ensure_network(objects).await?);
        objects.check().map_err(Error::Invalid)
    }

    async fn ensure_objects(&mut self, cluster: &CacheCluster, sizes: Sizes) -> Result<(), Error> {
        if is_paused(cluster) {
            return Ok(());
        }
        self.writer.ensure_objects(Objects { cluster, operator: &self.operator }, sizes).await
    }

    async fn note(&mut self, cluster: &CacheCluster, result: Result<(), Error>) {
        let last = self.failure.take();
        let Err(message) = result.map_err(|error| error.to_string()) else { return };
        if last.as_ref().is_none_or(|last| last.message != message) {
            self.writer.record(cluster, EventType::Warning, "ApplyFailed", message.clone()).await;
        }
        let backoff = last.map_or(TICK, |last| (last.backoff * 2).min(MAX_BACKOFF));
        self.failure = Some(Failure {
            message,
            generation: cluster.metadata.generation,
            at: Instant::now(),
            backoff,
        });
    }
}
