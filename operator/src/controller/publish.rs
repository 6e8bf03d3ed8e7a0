//! Writes a cluster's status, at once for news and now and then for figures alone.

use std::time::Duration;

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use kube::{ResourceExt, runtime::events::EventType};
use tidecache_api::v1::{ClusterStatus, Pool};
use tidecache_crds::{CacheCluster, CacheClusterStatus, pods};
use tokio::time::Instant;

use super::Controller;
use crate::{
    apply::Error,
    objects::{Objects, Role},
    status::Observed,
};

/// How often figures alone are worth a status write.
const WRITE_FIGURES_EVERY: Duration = Duration::from_secs(10);
/// Nodes update their Service rules about once a second, and refuse connections until they have.
const SERVICE_LAG: Duration = Duration::from_secs(2);

impl Controller {
    pub(super) async fn write_status(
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

/// The condition of this type, if it is true.
fn holding<'s>(status: &'s CacheClusterStatus, type_: &str) -> Option<&'s Condition> {
    status
        .conditions
        .iter()
        .find(|condition| condition.type_ == type_ && condition.status == "True")
}
