//! Keeps the objects that a cluster owns as its spec has them.

use k8s_openapi::api::apps::v1::Deployment;
use kube::{ResourceExt, api::ObjectMeta};
use serde_json::json;
use tidecache_api::v1::Pool;
use tidecache_crds::pods;

use super::{Error, Owned, Writer, failed};
use crate::{
    objects::{Objects, Rights, Role},
    secrets,
};

/// How many pods there should be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Sizes {
    /// Each pool's cohorts.
    pub cohorts: [usize; 2],
    pub coordinators: usize,
}

impl Writer {
    /// The replicas of the coordinators' Deployment, or 0 if there is none yet.
    pub async fn deployed_coordinators(&self, objects: Objects<'_>) -> Result<usize, Error> {
        let name = objects.coordinator_name();
        let found = self.api::<Deployment>().get_opt(&name).await;
        let spec = found.map_err(failed::<Deployment>(&name))?.and_then(|found| found.spec);
        Ok(spec.and_then(|spec| spec.replicas).unwrap_or(0) as usize)
    }

    /// Creates or repairs everything but the cohort pods, each before what depends on it.
    pub async fn ensure_objects(
        &mut self,
        objects: Objects<'_>,
        sizes: Sizes,
    ) -> Result<(), Error> {
        let uid = &objects.cluster.uid().unwrap_or_default();
        let spec = &objects.cluster.spec;
        if spec.security.credentials_secret.is_empty() && !spec.security.allow_anonymous {
            let credentials = secrets::new_credentials("default");
            self.ensure_exists(objects.secret(objects.credentials_name(), credentials), uid)
                .await?;
        }
        // One tenant's trouble must not keep the rest from being served.
        let tenants = self.ensure_tenants_secrets(objects, uid).await;
        self.ensure_if(spec.security.network_policy.enabled, objects.network_policy(), uid).await?;
        self.ensure(objects.budget(Role::Coordinator, 0), uid).await?;
        for (pool, size) in Pool::ALL.into_iter().zip(sizes.cohorts) {
            let is_wanted = tidecache_scaling::spec_of(pool, spec).max > 0;
            self.ensure_if(is_wanted, objects.budget(Role::Cohort(pool), size), uid).await?;
        }
        self.ensure(objects.service(), uid).await?;
        self.ensure(objects.cohort_service(), uid).await?;
        self.ensure_rights(objects.coordinator_rights(), uid).await?;
        self.ensure_if(!spec.edge.buckets.is_empty(), objects.edge_service(), uid).await?;
        // Coordinators write these, so their changes are no drift.
        for pool in Pool::ALL {
            self.ensure_exists(objects.ring_map(pool), uid).await?;
        }
        self.ensure_exists(objects.lease(), uid).await?;
        self.ensure(objects.deployment(sizes.coordinators), uid).await?;
        let internal = self.ensure(objects.internal_service(), uid).await;
        self.ensure_site(objects, uid).await.and(tenants).and(internal)
    }

    pub(super) async fn ensure_rights(
        &mut self,
        (account, role, binding): Rights,
        owner: &str,
    ) -> Result<(), Error> {
        self.ensure(account, owner).await?;
        self.ensure(role, owner).await?;
        self.ensure(binding, owner).await
    }

    /// Removes the object while it is not wanted.
    pub(super) async fn ensure_if<K: Owned>(
        &mut self,
        is_wanted: bool,
        object: K,
        owner: &str,
    ) -> Result<(), Error> {
        if is_wanted {
            self.ensure(object, owner).await
        } else {
            self.ensure_absent::<K>(&object.name_any(), owner).await
        }
    }

    /// Writes only if the object is missing, or if it or what is wanted has changed.
    async fn ensure<K: Owned>(&mut self, wanted: K, owner: &str) -> Result<(), Error> {
        let found = self.find_owned::<K>(&wanted.name_any(), owner).await?;
        let id = (K::kind(&()).into_owned(), wanted.name_any());
        let content = json!(wanted).to_string();
        let is_current =
            found.zip(self.applied.get(&id)).is_some_and(|(found, (last, version))| {
                *last == content && *version == version_of(&found)
            });
        if !is_current {
            let written = self.apply(&wanted).await?;
            self.applied.insert(id, (content, version_of(written.meta())));
        }
        Ok(())
    }

    /// Writes only if the object is missing.
    pub(super) async fn ensure_exists<K: Owned>(
        &self,
        wanted: K,
        owner: &str,
    ) -> Result<(), Error> {
        if self.find_owned::<K>(&wanted.name_any(), owner).await?.is_none() {
            self.apply(&wanted).await?;
        }
        Ok(())
    }

    /// Removes the object, unless it is somebody else's.
    pub(super) async fn ensure_absent<K: Owned>(
        &self,
        name: &str,
        owner: &str,
    ) -> Result<(), Error> {
        let is_due = |found: ObjectMeta| {
            pods::is_owned_by(&found, owner) && found.deletion_timestamp.is_none()
        };
        if self.find::<K>(name).await?.is_some_and(is_due) {
            self.delete::<K>(name).await?;
        }
        Ok(())
    }

    /// Fails if the object is somebody else's.
    async fn find_owned<K: Owned>(
        &self,
        name: &str,
        owner: &str,
    ) -> Result<Option<ObjectMeta>, Error> {
        match self.find::<K>(name).await? {
            Some(found) if !pods::is_owned_by(&found, owner) => {
                Err(Error::Taken { kind: K::kind(&()).into(), name: name.to_owned() })
            }
            found => Ok(found),
        }
    }

    async fn find<K: Owned>(&self, name: &str) -> Result<Option<ObjectMeta>, Error> {
        let found = self.api::<K>().get_metadata_opt(name).await.map_err(failed::<K>(name))?;
        Ok(found.map(|found| found.metadata))
    }
}

/// Where there is a generation, a change of status or of labels is no drift.
fn version_of(object: &ObjectMeta) -> Option<String> {
    object.generation.map(|generation| generation.to_string()).or(object.resource_version.clone())
}
