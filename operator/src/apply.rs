//! The operator's writes to the API server.

use std::{
    collections::{BTreeSet, HashMap},
    fmt::Debug,
};

use k8s_openapi::{
    NamespaceResourceScope,
    api::core::v1::{PersistentVolumeClaim, Pod, Secret},
    jiff::Timestamp,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{DeleteParams, ListParams, ObjectMeta, Patch, PatchParams, PostParams, Preconditions},
    runtime::events::{Event, EventType, Recorder},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use tidecache_api::{labels, v1::Pool};
use tidecache_crds::{CacheCluster, CacheClusterStatus, Tenant, pods};
use tidecache_frontend::net::Network;
use tidecache_scaling::Action;

use crate::{
    disks::Disks,
    objects::{FINALIZER, Objects, Rights, Role},
    observe::Pods,
    secrets,
};

const MANAGER: &str = "tidecache-operator";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot write {kind} {name}: {}", reason_of(.error))]
    Api { kind: String, name: String, error: Box<kube::Error> },
    #[error(
        "{kind} {name} exists and is not this CacheCluster's; remove it, or rename the CacheCluster"
    )]
    Taken { kind: String, name: String },
    #[error("{0}")]
    Invalid(String),
}

fn reason_of(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

fn failed<K: Resource<DynamicType = ()>>(name: &str) -> impl Fn(kube::Error) -> Error {
    move |error| Error::Api {
        kind: K::kind(&()).into(),
        name: name.to_owned(),
        error: Box::new(error),
    }
}

/// Where there is a generation, a change of status or of labels is no drift.
fn version_of(object: &ObjectMeta) -> Option<String> {
    object.generation.map(|generation| generation.to_string()).or(object.resource_version.clone())
}

/// A kind of object that a cluster can own.
pub trait Owned:
    Resource<DynamicType = (), Scope = NamespaceResourceScope>
    + Clone
    + Debug
    + Serialize
    + DeserializeOwned
{
}

impl<K> Owned for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + Serialize
        + DeserializeOwned
{
}

/// Writes on behalf of one cluster.
pub struct Writer {
    client: Client,
    namespace: String,
    recorder: Recorder,
    /// For each owned object, what was last applied and the version that gave.
    applied: HashMap<(String, String), (String, Option<String>)>,
    /// Those for which it may have made a Secret.
    tenants: BTreeSet<String>,
}

impl Writer {
    pub fn new(client: Client, namespace: String) -> Self {
        Self {
            recorder: Recorder::new(client.clone(), MANAGER.into()),
            client,
            namespace,
            applied: HashMap::new(),
            tenants: BTreeSet::new(),
        }
    }

    pub fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    /// Creates or repairs everything but the cohort pods, each before what depends on it. `sizes`
    /// has the cohorts that each pool should have.
    pub async fn ensure_objects(
        &mut self,
        objects: Objects<'_>,
        sizes: [usize; 2],
    ) -> Result<(), Error> {
        let (uid, security) =
            (&objects.cluster.uid().unwrap_or_default(), &objects.cluster.spec.security);
        if security.credentials_secret.is_empty() && !security.allow_anonymous {
            self.ensure(
                objects.secret(objects.credentials_name(), secrets::new_credentials("default")),
                uid,
                false,
            )
            .await?;
        }
        // One tenant's trouble must not keep the rest from being served.
        let tenants = self.ensure_tenants_secrets(objects, uid).await;
        self.ensure_if(security.network_policy.enabled, objects.network_policy(), uid).await?;
        self.ensure(objects.budget(Role::Coordinator, 0), uid, true).await?;
        for (pool, size) in Pool::ALL.into_iter().zip(sizes) {
            let is_wanted = tidecache_scaling::spec_of(pool, &objects.cluster.spec).max > 0;
            self.ensure_if(is_wanted, objects.budget(Role::Cohort(pool), size), uid).await?;
        }
        self.ensure(objects.service(), uid, true).await?;
        self.ensure(objects.cohort_service(), uid, true).await?;
        self.ensure_rights(objects.coordinator_rights(), uid).await?;
        let has_buckets = !objects.cluster.spec.edge.buckets.is_empty();
        self.ensure_if(has_buckets, objects.edge_service(), uid).await?;
        // Coordinators write these, so their changes are no drift.
        for pool in Pool::ALL {
            self.ensure(objects.ring_map(pool), uid, false).await?;
        }
        self.ensure(objects.lease(), uid, false).await?;
        self.ensure(objects.deployment(), uid, true).await?;
        self.ensure_site(objects, uid).await.and(tenants)
    }

    async fn ensure_rights(
        &mut self,
        (account, role, binding): Rights,
        uid: &str,
    ) -> Result<(), Error> {
        self.ensure(account, uid, true).await?;
        self.ensure(role, uid, true).await?;
        self.ensure(binding, uid, true).await
    }

    /// Its claim is never changed or removed: other sites count on what it holds.
    async fn ensure_site(&mut self, objects: Objects<'_>, uid: &str) -> Result<(), Error> {
        let is_wanted = objects.cluster.spec.geo.is_some();
        let geo = &objects.cluster.spec.geo.clone().unwrap_or_default();
        if is_wanted {
            self.ensure_rights(objects.site_rights(), uid).await?;
            self.ensure(objects.plans_map(), uid, false).await?;
            if self
                .list::<PersistentVolumeClaim>(&objects.label_selector(Role::Site))
                .await?
                .is_empty()
            {
                self.create(&objects.site_claim(geo)).await?;
            }
        }
        for service in objects.site_services(geo) {
            self.ensure_if(is_wanted, service, uid).await?;
        }
        self.ensure_if(is_wanted, objects.site_deployment(geo), uid).await
    }

    /// A former tenant's Secret is removed, so that a later one of that name has another password.
    async fn ensure_tenants_secrets(
        &mut self,
        objects: Objects<'_>,
        uid: &str,
    ) -> Result<(), Error> {
        let (cluster, name) = (objects.cluster, objects.cluster.name_any());
        let listed =
            cluster.status.iter().flat_map(|status| &status.tenants).map(|tenant| &tenant.name);
        self.tenants
            .extend(listed.chain(cluster.spec.tenants.iter().map(|tenant| &tenant.name)).cloned());
        let mut result = Ok(());
        for tenant in self.tenants.clone() {
            let usual = Tenant::usual_secret_name(&name, &tenant);
            let is_named =
                cluster.spec.tenants.iter().any(|other| other.credentials_secret == usual);
            let secret = objects.secret(usual, secrets::new_credentials(&tenant));
            result = result.and(
                match cluster.spec.tenants.iter().find(|wanted| wanted.name == tenant) {
                    Some(wanted) if wanted.credentials_secret.is_empty() => {
                        self.ensure(secret, uid, false).await
                    }
                    None if !is_named => self
                        .ensure_if(false, secret, uid)
                        .await
                        .inspect(|()| _ = self.tenants.remove(&tenant)),
                    _ => Ok(()),
                },
            );
        }
        result
    }

    /// Makes or renews the certificates of mutual TLS, unless it is paused. Returns how to reach
    /// the coordinators.
    pub async fn ensure_network(&self, objects: Objects<'_>) -> Result<Network, Error> {
        let (api, name, spec) =
            (self.api::<Secret>(), objects.internal_secret_name(), &objects.cluster.spec);
        if !spec.security.mutual_tls {
            return Ok(Network::default());
        }
        let mut found = api.get_opt(&name).await.map_err(failed::<Secret>(&name))?;
        if found.as_ref().is_some_and(|found| {
            !pods::is_owned_by(&found.metadata, &objects.cluster.uid().unwrap_or_default())
        }) {
            return Err(Error::Taken { kind: "Secret".to_owned(), name });
        }
        let now = Timestamp::now();
        if !spec.paused && found.as_ref().is_none_or(|found| secrets::is_due(found, now)) {
            let made = secrets::new_certificates(found.as_ref(), now);
            let (keys, due) =
                made.map_err(|error| Error::Invalid(format!("cannot make certificates: {error}")))?;
            let mut secret = objects.secret(name.clone(), keys);
            secret
                .annotations_mut()
                .insert(secrets::RENEW_AT_ANNOTATION.to_owned(), due.to_string());
            let (params, patch) = (PatchParams::apply(MANAGER).force(), Patch::Apply(secret));
            found = Some(api.patch(&name, &params, &patch).await.map_err(failed::<Secret>(&name))?);
        }
        let network = found.as_ref().map_or(Ok(Network::default()), secrets::network);
        network.map_err(|reason| Error::Invalid(format!("the Secret {name} {reason}; delete it")))
    }

    /// Removes the object while it is not wanted, unless it is somebody else's.
    async fn ensure_if<K: Owned>(
        &mut self,
        is_wanted: bool,
        object: K,
        owner: &str,
    ) -> Result<(), Error> {
        if is_wanted {
            return self.ensure(object, owner, true).await;
        }
        let (api, name) = (self.api::<K>(), object.name_any());
        let found = api.get_metadata_opt(&name).await.map_err(failed::<K>(&name))?;
        let is_due = |found: &ObjectMeta| {
            pods::is_owned_by(found, owner) && found.deletion_timestamp.is_none()
        };
        if found.is_some_and(|found| is_due(&found.metadata)) {
            self.delete::<K>(&name).await?;
        }
        Ok(())
    }

    /// Writes only if the object is missing or, with `repair`, if it or what is wanted has changed.
    async fn ensure<K: Owned>(
        &mut self,
        wanted: K,
        owner: &str,
        repair: bool,
    ) -> Result<(), Error> {
        let (api, kind, name) = (self.api::<K>(), K::kind(&()).into_owned(), wanted.name_any());
        let (id, content) = ((kind.clone(), name.clone()), json!(wanted).to_string());
        match api.get_metadata_opt(&name).await.map_err(failed::<K>(&name))? {
            Some(found) if !pods::is_owned_by(&found.metadata, owner) => {
                return Err(Error::Taken { kind, name });
            }
            Some(found)
                if !repair
                    || self.applied.get(&id)
                        == Some(&(content.clone(), version_of(&found.metadata))) => {}
            _ => {
                let params = PatchParams::apply(MANAGER).force();
                let written = api
                    .patch(&name, &params, &Patch::Apply(&wanted))
                    .await
                    .map_err(failed::<K>(&name))?;
                self.applied.insert(id, (content, version_of(written.meta())));
            }
        }
        Ok(())
    }

    pub async fn list<K: Owned>(&self, labels: &str) -> Result<Vec<K>, Error> {
        Ok(self
            .api::<K>()
            .list(&ListParams::default().labels(labels))
            .await
            .map_err(failed::<K>(labels))?
            .items)
    }

    pub async fn create<K: Owned>(&self, object: &K) -> Result<K, Error> {
        self.api::<K>()
            .create(&PostParams::default(), object)
            .await
            .map_err(failed::<K>(&object.name_any()))
    }

    pub async fn delete<K: Owned>(&self, name: &str) -> Result<(), Error> {
        match self.api::<K>().delete(name, &DeleteParams::default()).await {
            Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
            deleted => deleted.map(drop).map_err(failed::<K>(name)),
        }
    }

    /// With no value, it removes the annotation.
    pub async fn annotate<K: Owned>(
        &self,
        name: &str,
        key: &str,
        value: Option<&str>,
    ) -> Result<K, Error> {
        let patch = Patch::Merge(json!({"metadata": {"annotations": {key: value}}}));
        self.api::<K>()
            .patch(name, &PatchParams::default(), &patch)
            .await
            .map_err(failed::<K>(name))
    }

    /// Returns false if the object has changed since it was read, and so nothing was done.
    pub async fn set_finalizer<K: Owned>(
        &self,
        object: &K,
        is_wanted: bool,
    ) -> Result<bool, Error> {
        let (name, others) = (
            object.name_any(),
            object.finalizers().iter().map(String::as_str).filter(|&other| other != FINALIZER),
        );
        let finalizers: Vec<_> = others.chain(is_wanted.then_some(FINALIZER)).collect();
        let patch = Patch::Merge(
            json!({"metadata": {"resourceVersion": object.resource_version(), "finalizers": finalizers}}),
        );
        match self.api::<K>().patch(&name, &PatchParams::default(), &patch).await {
            Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => {
                Ok(status.code == 404 && !is_wanted)
            }
            patched => patched.map(|_| true).map_err(failed::<K>(&name)),
        }
    }

    /// Carries out one action of the policy, and records it as an event.
    pub async fn act(
        &self,
        objects: Objects<'_>,
        pods: &mut Pods,
        disks: &mut Disks,
        pool: Pool,
        action: Action,
    ) -> Result<(), Error> {
        let api = self.api::<Pod>();
        let (reason, note) = match action {
            Action::Launch(why) => {
                let name = disks.free_name(objects, pods, pool);
                disks.launch(self, objects, pods, pool, &name).await?;
                ("Launched", format!("launched {name}: {why}"))
            }
            Action::Drain(name, why) => {
                pods.update(self.annotate(&name, labels::DRAIN, Some(&why.to_string())).await?);
                ("Draining", format!("draining {name}: {why}"))
            }
            Action::Remove(name) => {
                // If the pod has changed since the decision, it may have become ready.
                let resource_version = pods.get(&name).and_then(ResourceExt::resource_version);
                let params = DeleteParams::default()
                    .preconditions(Preconditions { resource_version, uid: None });
                match api.delete(&name, &params).await {
                    Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => {
                        return Ok(());
                    }
                    deleted => deleted
                        .map_err(failed::<Pod>(&name))?
                        .left()
                        .into_iter()
                        .for_each(|pod| pods.update(pod)),
                }
                ("Removed", format!("removed {name}, which serves no range"))
            }
        };
        self.record(objects.cluster, EventType::Normal, reason, note).await;
        Ok(())
    }

    pub async fn record(
        &self,
        cluster: &CacheCluster,
        type_: EventType,
        reason: &str,
        mut note: String,
    ) {
        tracing::info!(namespace = self.namespace, cluster = cluster.name_any(), "{note}");
        note.truncate(note.floor_char_boundary(1024));
        // Events that differ only in their note would be merged, and all but the first note lost.
        let action = format!("{reason}-{:08x}", xxhash_rust::xxh3::xxh3_64(note.as_bytes()) as u32);
        let event =
            Event { type_, reason: reason.to_owned(), action, note: Some(note), secondary: None };
        if let Err(error) = self.recorder.publish(&event, &cluster.object_ref(&())).await {
            tracing::warn!(%error, "cannot record an event");
        }
    }

    pub async fn set_status(&self, name: &str, status: &CacheClusterStatus) -> Result<(), Error> {
        let patch = json!({"apiVersion": CacheCluster::api_version(&()), "kind": CacheCluster::kind(&()), "status": status});
        let params = PatchParams::apply(MANAGER).force();
        self.api::<CacheCluster>()
            .patch_status(name, &params, &Patch::Apply(patch))
            .await
            .map_err(failed::<CacheCluster>(name))?;
        Ok(())
    }
}
