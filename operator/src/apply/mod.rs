//! The operator's writes to the API server.

mod actions;
mod network;
mod owned;
mod site;
mod tenants;

use std::{
    collections::{BTreeSet, HashMap},
    fmt::Debug,
};

use k8s_openapi::{NamespaceResourceScope, api::core::v1::PersistentVolumeClaim};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{DeleteParams, ListParams, Patch, PatchParams, PostParams},
    runtime::events::{Event, EventType, Recorder},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tidecache_crds::{CacheCluster, CacheClusterStatus};

pub use self::owned::Sizes;
use crate::objects::{FINALIZER, INSTANCE_LABEL};

const MANAGER: &str = "tidecache-operator";
/// The API server refuses an event with a longer note.
const MAX_NOTE_BYTES: usize = 1024;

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
    /// By kind and name, for each object that it repairs: what was last applied, and the version
    /// that gave.
    applied: HashMap<(String, String), (String, Option<String>)>,
    /// The tenants for which the operator may have made a Secret.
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

    /// Writes the object by server-side apply, taking over the fields that others have set.
    async fn apply<K: Owned>(&self, object: &K) -> Result<K, Error> {
        let name = object.name_any();
        let params = PatchParams::apply(MANAGER).force();
        self.api::<K>()
            .patch(&name, &params, &Patch::Apply(object))
            .await
            .map_err(failed::<K>(&name))
    }

    async fn list<K: Owned>(&self, labels: &str) -> Result<Vec<K>, Error> {
        Ok(self
            .api::<K>()
            .list(&ListParams::default().labels(labels))
            .await
            .map_err(failed::<K>(labels))?
            .items)
    }

    /// Lists claims, and takes from those of release 0.1.0 the label by which Argo CD prunes them.
    pub async fn list_claims(&self, labels: &str) -> Result<Vec<PersistentVolumeClaim>, Error> {
        let mut claims = self.list::<PersistentVolumeClaim>(labels).await?;
        for claim in claims.iter_mut().filter(|it| it.labels().contains_key(INSTANCE_LABEL)) {
            let patch = json!({"labels": {INSTANCE_LABEL: null}});
            *claim = self.patch_metadata(&claim.name_any(), patch).await?;
        }
        Ok(claims)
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

    /// With no value, this removes the annotation.
    pub async fn annotate<K: Owned>(
        &self,
        name: &str,
        key: &str,
        value: Option<&str>,
    ) -> Result<K, Error> {
        self.patch_metadata(name, json!({"annotations": {key: value}})).await
    }

    async fn patch_metadata<K: Owned>(&self, name: &str, metadata: Value) -> Result<K, Error> {
        let patch = Patch::Merge(json!({"metadata": metadata}));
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
        let name = object.name_any();
        let others =
            object.finalizers().iter().map(String::as_str).filter(|&other| other != FINALIZER);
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

    pub async fn record(
        &self,
        cluster: &CacheCluster,
        type_: EventType,
        reason: &str,
        mut note: String,
    ) {
        tracing::info!(namespace = self.namespace, cluster = cluster.name_any(), "{note}");
        note.truncate(note.floor_char_boundary(MAX_NOTE_BYTES));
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
