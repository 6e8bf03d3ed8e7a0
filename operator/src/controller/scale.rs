//! Decides how many cohorts and coordinators there should be, and launches or drains cohorts.

use kube::{ResourceExt, runtime::events::EventType};
use tidecache_api::v1::{ClusterStatus, Pool};
use tidecache_crds::{CacheCluster, Decision, pods};
use tidecache_scaling::{Action, spec_of};

use super::{Controller, is_deleted};
use crate::{
    apply::{Error, Sizes},
    lost_node,
    objects::Objects,
};

impl Controller {
    /// The sizes that the Deployment and the disruption budgets are written for.
    pub(super) async fn wanted_sizes(&mut self, cluster: &CacheCluster) -> Result<Sizes, Error> {
        let coordinators = self.count_coordinators(cluster).await?;
        let uid = cluster.uid().unwrap_or_default();
        // A cohort that is wanted and not yet running must not make room for the next eviction.
        let cohorts = Pool::ALL.map(|pool| {
            let members = [self.status.cohorts, self.status.edge_cohorts][pool as usize] as usize;
            members.max(self.pods.kept(&uid, pool)).max(spec_of(pool, &cluster.spec).min)
        });
        Ok(Sizes { cohorts, coordinators })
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

    /// Scales each pool, even if another fails. The edge pool waits until its disks are in order.
    pub(super) async fn scale_pools(
        &mut self,
        cluster: &CacheCluster,
        load: Option<&ClusterStatus>,
    ) -> Result<(), Error> {
        let objects = Objects { cluster, operator: &self.operator };
        let are_disks_ready = match is_deleted(cluster) {
            true => Ok(true),
            false => self.disks.tend(&self.writer, objects, &mut self.pods, load).await,
        };
        let pools =
            if matches!(are_disks_ready, Ok(true)) { &Pool::ALL[..] } else { &[Pool::Keys] };
        let mut result = are_disks_ready.map(drop);
        for &pool in pools {
            result = result.and(self.scale_pool(cluster, load, pool).await);
        }
        result
    }

    /// Removes a pool's ended pods, and does what its policy decides.
    async fn scale_pool(
        &mut self,
        cluster: &CacheCluster,
        load: Option<&ClusterStatus>,
        pool: Pool,
    ) -> Result<(), Error> {
        let objects = Objects { cluster, operator: &self.operator };
        let uid = cluster.uid().unwrap_or_default();
        let ended = self
            .pods
            .cohorts(&uid, pool)
            .filter(|pod| !pods::is_live(pod) && pod.metadata.deletion_timestamp.is_none());
        let mut actions: Vec<_> = ended.map(|pod| Action::Remove(pod.name_any())).collect();
        if let Some(load) = load.filter(|_| pool == Pool::Keys) {
            let abandoned = lost_node::abandoned(&self.pods, &uid, load);
            actions.extend(abandoned.into_iter().map(Action::Remove));
        }
        actions.extend(self.policies[pool as usize].decide(
            &spec_of(pool, &cluster.spec),
            &self.pods.launched(&uid, pool, &objects.cohort_template(pool)),
            load.map(|load| load.pool(pool)).as_ref(),
            self.started.elapsed(),
        ));
        for action in actions {
            let acted = self.writer.act(objects, &mut self.pods, &mut self.disks, pool, action);
            if let Some(note) = acted.await? {
                Decision::note(&mut self.decisions, note);
            }
        }
        Ok(())
    }
}
