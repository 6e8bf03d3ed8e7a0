//! Edge cohorts' disks. A claim has its pod's name and outlives it. No owner removes it: the
//! operator does, once it is known to hold no dirty data, and a finalizer keeps the resource until then.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use k8s_openapi::api::core::v1::{PersistentVolumeClaim as Claim, Pod};
use kube::{ResourceExt, runtime::events::EventType};
use tidecache_api::{
    names,
    v1::{ClusterStatus, CohortStatus, Pool},
};
use tidecache_crds::{CacheCluster, pods};
use tidecache_scaling::Action;
use tokio::time::Instant;

use crate::{
    apply::{Error, Writer},
    objects::{FINALIZER, Objects, Role},
    observe::Pods,
};

/// This goes on a claim that was last seen with no dirty data and no bucket to keep.
const CLEAN_ANNOTATION: &str = "tidecache.dev/clean";
const LIST_EVERY: Duration = Duration::from_secs(15);
/// Until this has passed, a new cohort starts warm on a claim. After it, a claim on a lost node
/// holds up no launch.
const KEEP_UNUSED: Duration = Duration::from_secs(600);
/// After this long the coordinators know of a deletion, and appoint no keeper.
const SETTLE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Disks {
    claims: BTreeMap<String, Claim>,
    listed_at: Option<Instant>,
    unused_since: BTreeMap<String, Instant>,
    /// The claims whose last pod ended with nothing dirty.
    left_clean: BTreeSet<String>,
    all_clean_since: Option<Instant>,
}

pub fn is_held(cluster: &CacheCluster) -> bool {
    cluster.finalizers().iter().any(|finalizer| finalizer == FINALIZER)
}

/// One that is not has never been written to.
fn is_bound(claim: &Claim) -> bool {
    claim.spec.as_ref().is_some_and(|spec| spec.volume_name.is_some())
}

impl Disks {
    /// Call it with every version of every pod. An edge cohort exits with 0 only if its disk is clean.
    pub fn notice(&mut self, pod: &Pod) {
        let status = pod.status.as_ref().filter(|_| self.claims.contains_key(&pod.name_any()));
        match status.and_then(|status| status.phase.as_deref()) {
            Some("Succeeded") => self.left_clean.insert(pod.name_any()),
            _ => self.left_clean.remove(&pod.name_any()),
        };
    }

    /// The name of a new cohort. An edge cohort's is one with no claim, or with one that suits it.
    pub fn free_name(&self, objects: Objects, pods: &Pods, pool: Pool) -> String {
        let suits = |claim: &Claim| {
            claim.metadata.deletion_timestamp.is_none() && objects.is_current(claim)
        };
        let mut all =
            (0..).map(|ordinal| names::cohort(&objects.cluster.name_any(), pool, ordinal));
        all.find(|name| pods.get(name).is_none() && self.claims.get(name).is_none_or(suits))
            .unwrap_or_default()
    }

    /// Creates a cohort's pod, and its claim if it is to have one.
    pub async fn launch(
        &mut self,
        writer: &Writer,
        objects: Objects<'_>,
        pods: &mut Pods,
        pool: Pool,
        name: &str,
    ) -> Result<(), Error> {
        if pool == Pool::Edge
            && !self.claims.contains_key(name)
            && let Some(claim) = objects.claim(name)
        {
            self.listed_at = None;
            self.claims.insert(name.to_owned(), writer.create(&claim).await?);
        }
        // In a namespace that is being deleted this fails, and the disk must still count as clean.
        let pod = objects.cohort_pod(pool, name, self.claims.contains_key(name));
        pods.update(writer.create(&pod).await?);
        self.left_clean.remove(name);
        Ok(())
    }

    async fn restore(
        &mut self,
        writer: &Writer,
        objects: Objects<'_>,
        pods: &mut Pods,
        name: &str,
    ) -> Result<(), Error> {
        if pods.get(name).is_none()
            && self.claims.get(name).is_none_or(|claim| claim.metadata.deletion_timestamp.is_none())
        {
            self.launch(writer, objects, pods, Pool::Edge, name).await?;
            writer
                .record(
                    objects.cluster,
                    EventType::Normal,
                    "Launched",
                    format!("launched {name}: its disk may have dirty data"),
                )
                .await;
        }
        Ok(())
    }

    async fn list(&mut self, writer: &Writer, objects: Objects<'_>) -> Result<(), Error> {
        // What a claim holds is recorded only once it is seen to be bound.
        let every = if self.claims.values().all(is_bound) { LIST_EVERY } else { SETTLE / 2 };
        if self.listed_at.is_none_or(|at| at.elapsed() > every) {
            let claims =
                writer.list_claims(&objects.label_selector(Role::Cohort(Pool::Edge))).await?;
            self.claims = claims.into_iter().map(|claim| (claim.name_any(), claim)).collect();
            self.listed_at = Some(Instant::now());
        }
        Ok(())
    }

    /// Returns whether it is gone, or will be with its pod.
    async fn release(&mut self, writer: &Writer, claim: &Claim) -> Result<bool, Error> {
        self.listed_at = None;
        let is_free = writer.set_finalizer(claim, false).await?;
        if is_free {
            writer.delete::<Claim>(&claim.name_any()).await?;
            self.claims.remove(&claim.name_any());
        }
        Ok(is_free)
    }

    /// Brings back keepers, and removes claims that have long had no use. Returns whether edge
    /// cohorts may be launched.
    pub async fn tend(
        &mut self,
        writer: &Writer,
        objects: Objects<'_>,
        pods: &mut Pods,
        load: Option<&ClusterStatus>,
    ) -> Result<bool, Error> {
        let cluster = objects.cluster;
        let wants_disks = objects.cluster.spec.edge.disk().is_some();
        if !(is_held(cluster) || wants_disks && writer.set_finalizer(cluster, true).await?) {
            return Ok(!wants_disks);
        }
        self.list(writer, objects).await?;
        let load = load.filter(|load| load.edge_epoch > 0);
        self.mark(writer, load).await?;
        let Some(load) = load else { return Ok(true) };
        let doubtful = self.doubtful(Some(load));
        for name in load.keepers.iter().map(|keeper| &keeper.cohort).chain(&doubtful) {
            self.restore(writer, objects, pods, name).await?;
        }
        self.release_unused(writer, objects, pods, &doubtful).await?;
        if !wants_disks && self.claims.is_empty() {
            writer.set_finalizer(cluster, false).await?;
        }
        Ok(true)
    }

    /// A claim is in use while it is `doubtful`, or its pod has a node.
    async fn release_unused(
        &mut self,
        writer: &Writer,
        objects: Objects<'_>,
        pods: &mut Pods,
        doubtful: &[String],
    ) -> Result<(), Error> {
        let is_placed = |pod: &Pod| pods::node(pod).is_some();
        let unused = self
            .claims
            .keys()
            .filter(|name| !doubtful.contains(name) && !pods.get(name).is_some_and(is_placed));
        let since = |name: &String| {
            (name.clone(), self.unused_since.get(name).copied().unwrap_or_else(Instant::now))
        };
        self.unused_since = unused.map(since).collect();
        let is_due = |claim: &&Claim| {
            let is_unwanted =
                claim.metadata.deletion_timestamp.is_some() || !objects.is_current(claim);
            self.unused_since
                .get(&claim.name_any())
                .is_some_and(|since| is_unwanted || since.elapsed() > KEEP_UNUSED)
        };
        for claim in Vec::from_iter(self.claims.values().filter(is_due).cloned()) {
            if self.release(writer, &claim).await? && pods.get(&claim.name_any()).is_some() {
                writer
                    .act(objects, pods, self, Pool::Edge, Action::Remove(claim.name_any()))
                    .await?;
            }
        }
        Ok(())
    }

    fn is_clean(&self, claim: &Claim, load: Option<&ClusterStatus>) -> bool {
        let name = &claim.name_any();
        let seen = load.and_then(|load| {
            if load.is_keeper(name) {
                Some(false)
            } else {
                load.reporting(name).map(CohortStatus::is_clean)
            }
        });
        !is_bound(claim)
            || self.left_clean.contains(name)
            || seen.unwrap_or_else(|| claim.annotations().contains_key(CLEAN_ANNOTATION))
    }

    /// The claims that are not known to be clean.
    pub fn doubtful(&self, load: Option<&ClusterStatus>) -> Vec<String> {
        self.claims
            .values()
            .filter(|claim| !self.is_clean(claim, load))
            .map(Claim::name_any)
            .collect()
    }

    /// Records what is known of each claim, for when it has no pod and the operator has restarted.
    async fn mark(&mut self, writer: &Writer, load: Option<&ClusterStatus>) -> Result<(), Error> {
        let verdicts = self
            .claims
            .values()
            .filter(|claim| is_bound(claim))
            .map(|claim| (claim, self.is_clean(claim, load)));
        let changed = verdicts.filter(|(claim, is_clean)| {
            *is_clean != claim.annotations().contains_key(CLEAN_ANNOTATION)
        });
        for (name, is_clean) in
            Vec::from_iter(changed.map(|(claim, is_clean)| (claim.name_any(), is_clean)))
        {
            let claim =
                writer.annotate(&name, CLEAN_ANNOTATION, is_clean.then_some("true")).await?;
            self.claims.insert(name, claim);
        }
        Ok(())
    }

    /// For a resource that has been deleted: lets it go once every disk is clean, and until then
    /// gives each doubtful one a cohort if it `may_launch`.
    pub async fn wind_down(
        &mut self,
        writer: &Writer,
        objects: Objects<'_>,
        pods: &mut Pods,
        load: Option<&ClusterStatus>,
        may_launch: bool,
    ) -> Result<(), Error> {
        self.listed_at = self.listed_at.filter(|at| at.elapsed() < SETTLE / 2);
        self.list(writer, objects).await?;
        self.mark(writer, load).await?;
        let doubtful = self.doubtful(load);
        self.all_clean_since =
            doubtful.is_empty().then(|| self.all_clean_since.unwrap_or_else(Instant::now));
        for name in doubtful.iter().filter(|_| may_launch) {
            self.restore(writer, objects, pods, name).await?;
        }
        if self.all_clean_since.is_some_and(|since| since.elapsed() > SETTLE) {
            let mut are_gone = true;
            for claim in Vec::from_iter(self.claims.values().cloned()) {
                are_gone &= self.release(writer, &claim).await?;
            }
            if are_gone {
                writer.set_finalizer(objects.cluster, false).await?;
            }
        }
        Ok(())
    }
}
