//! The loop that manages one cluster.

use std::{pin::pin, time::Duration};

use futures::StreamExt;
use k8s_openapi::{
    api::core::v1::Pod,
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use kube::{
    Client, ResourceExt,
    runtime::{
        WatchStreamExt,
        events::EventType,
        watcher::{self, Event, watcher},
    },
};
use tidecache_api::{
    labels,
    v1::{ClusterStatus, Pool},
};
use tidecache_crds::{CacheCluster, CacheClusterStatus, Decision, pods};
use tidecache_frontend::net::Network;
use tidecache_scaling::{Action, Launched, Policy, spec_of};
use tokio::{sync::watch, time::Instant};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    apply::{Error, Sizes, Writer},
    coordinators::{self, Scaler},
    disks::Disks,
    load,
    objects::{Installation, Objects, Role},
    observe::Pods,
    status::Observed,
};

const TICK: Duration = Duration::from_secs(1);
/// How often owned objects are checked for drift.
const CHECK_OBJECTS_EVERY: Duration = Duration::from_secs(15);
/// How often figures alone are worth a status write.
const WRITE_FIGURES_EVERY: Duration = Duration::from_secs(10);
/// Nodes update their Service rules about once a second, and refuse connections until they have.
const SERVICE_LAG: Duration = Duration::from_secs(2);
const MAX_BACKOFF: Duration = Duration::from_secs(15);

struct Controller {
    writer: Writer,
    operator: Installation,
    network: watch::Sender<Network>,
    pods: Pods,
    disks: Disks,
    /// By pool.
    policies: [Policy; 2],
    coordinators: Scaler,
    decisions: Vec<Decision>,
    started: Instant,
    /// For which generation and sizes the objects were last ensured, and when.
    ensured: Option<(Option<i64>, Sizes, Instant)>,
    /// It has read how many coordinators an earlier operator left.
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
pub async fn run(
    client: Client,
    operator: Installation,
    mut clusters: watch::Receiver<CacheCluster>,
) {
    let first = clusters.borrow().clone();
    let writer = Writer::new(client, first.namespace().unwrap_or_default());
    let selector =
        watcher::Config::default().labels(&format!("{}={}", labels::CLUSTER, first.name_any()));
    let mut pod_events = pin!(watcher(writer.api::<Pod>(), selector).default_backoff());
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

    async fn converge(
        &mut self,
        cluster: &CacheCluster,
        load: Option<&ClusterStatus>,
    ) -> Result<(), Error> {
        let coordinators = self.count_coordinators(cluster).await?;
        let objects = Objects { cluster, operator: &self.operator };
        let generation = cluster.metadata.generation;
        let uid = cluster.uid().unwrap_or_default();
        // A cohort that is wanted and not yet running must not make room for the next eviction.
        let cohorts = Pool::ALL.map(|pool| {
            let members = [self.status.cohorts, self.status.edge_cohorts][pool as usize] as usize;
            members.max(self.pods.kept(&uid, pool)).max(spec_of(pool, &cluster.spec).min)
        });
        let sizes = Sizes { cohorts, coordinators };
        let is_due = self.ensured.is_none_or(|(last_generation, last_sizes, at)| {
            (last_generation, last_sizes) != (generation, sizes)
                || at.elapsed() > CHECK_OBJECTS_EVERY
        });
        // One object that cannot be written does not keep a lost cohort from being replaced.
        let mut result = Ok(());
        let is_deleted = cluster.metadata.deletion_timestamp.is_some();
        if is_deleted {
            // Until a foreground deletion is over, Kubernetes would remove whatever is made.
            let may_make = objects.check().is_ok()
                && cluster.finalizers().iter().all(|finalizer| finalizer != "foregroundDeletion");
            result =
                self.disks.wind_down(&self.writer, objects, &mut self.pods, load, may_make).await;
            if !may_make || self.disks.doubtful(load).is_empty() {
                return result;
            }
        }
        if is_due {
            self.network.send_replace(self.writer.ensure_network(objects).await?);
            objects.check().map_err(Error::Invalid)?;
            if !cluster.spec.paused || is_deleted {
                result = result.and(self.writer.ensure_objects(objects, sizes).await);
            }
            self.ensured = result.is_ok().then(|| (generation, sizes, Instant::now()));
        }
        if cluster.spec.paused && !is_deleted {
            self.policies = Default::default();
            return result;
        }
        let tended = if is_deleted {
            Ok(true)
        } else {
            self.disks.tend(&self.writer, objects, &mut self.pods, load).await
        };
        let pools = if matches!(tended, Ok(true)) { &Pool::ALL[..] } else { &[Pool::Keys] };
        result = result.and(tended.map(drop));
        for (&pool, policy) in pools.iter().zip(&mut self.policies) {
            let decide = |launched: &[Launched]| {
                let load = load.map(|load| load.pool(pool));
                policy.decide(
                    &spec_of(pool, &cluster.spec),
                    launched,
                    load.as_ref(),
                    self.started.elapsed(),
                )
            };
            result = result.and(
                scale(
                    &self.writer,
                    &mut self.pods,
                    &mut self.disks,
                    &mut self.decisions,
                    objects,
                    pool,
                    decide,
                )
                .await,
            );
        }
        result
    }

    async fn count_coordinators(&mut self, cluster: &CacheCluster) -> Result<usize, Error> {
        if !self.has_resumed {
            let objects = Objects { cluster, operator: &self.operator };
            let deployed = self.writer.deployed_coordinators(objects).await?;
            self.coordinators.resume(&cluster.spec, deployed);
            self.has_resumed = true;
        }
        let (count, reason) = self.coordinators.decide(&cluster.spec, self.started.elapsed());
        if let Some(note) = reason.filter(|_| !cluster.spec.paused) {
            self.writer
                .record(cluster, EventType::Normal, "ScaledCoordinators", note.clone())
                .await;
            Decision::note(&mut self.decisions, note);
        }
        Ok(count)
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

    async fn write_status(
        &mut self,
        cluster: &CacheCluster,
        load: Option<&ClusterStatus>,
    ) -> Result<(), Error> {
        let uid = cluster.uid().unwrap_or_default();
        let is_listed = self.pods.coordinators().any(pods::is_ready)
            && (cluster.spec.edge.buckets.is_empty()
                || self.pods.cohorts(&uid, Pool::Edge).any(pods::is_ready));
        self.listed_since = is_listed.then(|| self.listed_since.unwrap_or_else(Instant::now));
        let was_ready = holding(&self.status, "Ready").is_some();
        let is_routable =
            self.listed_since.is_some_and(|since| was_ready || since.elapsed() > SERVICE_LAG);
        let observed = Observed {
            is_routable,
            cluster,
            pods: &self.pods,
            load,
            doubtful_disks: if cluster.metadata.deletion_timestamp.is_some() {
                self.disks.doubtful(load)
            } else {
                Vec::new()
            },
            failure: self.failure.as_ref().map(|f| f.message.as_str()),
        };
        let objects = Objects { cluster, operator: &self.operator };
        let status = CacheClusterStatus {
            endpoint: objects.endpoint(),
            s3_endpoint: objects.s3_endpoint(),
            credentials_secret: objects.credentials_name(),
            selector: objects.label_selector(Role::Cohort(Pool::Keys)),
            decisions: self.decisions.clone(),
            ..observed.status(&self.status, Time(Timestamp::now()))
        };
        // With no report, the sizes are unknown, and the disruption budgets must not open up.
        let status = match load {
            None => CacheClusterStatus {
                cohorts: self.status.cohorts,
                edge_cohorts: self.status.edge_cohorts,
                ..status
            },
            Some(_) => status,
        };
        let outline = |status: &CacheClusterStatus| {
            let secrets = status
                .tenants
                .iter()
                .map(|t| [&t.credentials_secret, &t.problem].map(String::clone));
            (status.cohorts, status.edge_cohorts, Vec::from_iter(secrets))
        };
        let is_news = status.conditions != self.status.conditions
            || status.decisions != self.status.decisions
            || outline(&status) != outline(&self.status);
        if !is_news
            && (status == self.status || self.status_written.elapsed() < WRITE_FIGURES_EVERY)
        {
            return Ok(());
        }
        self.writer.set_status(&cluster.name_any(), &status).await?;
        if let (None, Some(condition)) =
            (holding(&self.status, "Saturated"), holding(&status, "Saturated"))
        {
            self.writer
                .record(cluster, EventType::Warning, "Saturated", condition.message.clone())
                .await;
        }
        self.status = status;
        self.status_written = Instant::now();
        Ok(())
    }
}

/// Removes a pool's ended pods, and does what its policy decides.
async fn scale(
    writer: &Writer,
    known: &mut Pods,
    disks: &mut Disks,
    decisions: &mut Vec<Decision>,
    objects: Objects<'_>,
    pool: Pool,
    decide: impl FnOnce(&[Launched]) -> Vec<Action>,
) -> Result<(), Error> {
    let uid = objects.cluster.uid().unwrap_or_default();
    let ended = known
        .cohorts(&uid, pool)
        .filter(|pod| !pods::is_live(pod) && pod.metadata.deletion_timestamp.is_none());
    let mut actions: Vec<_> = ended.map(|pod| Action::Remove(pod.name_any())).collect();
    actions.extend(decide(&known.launched(&uid, pool, &objects.cohort_template(pool))));
    for action in actions {
        if let Some(note) = writer.act(objects, known, disks, pool, action).await? {
            Decision::note(decisions, note);
        }
    }
    Ok(())
}

/// The condition of this type, if it is true.
fn holding<'s>(status: &'s CacheClusterStatus, type_: &str) -> Option<&'s Condition> {
    status
        .conditions
        .iter()
        .find(|condition| condition.type_ == type_ && condition.status == "True")
}
