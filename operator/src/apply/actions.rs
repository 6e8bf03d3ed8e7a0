//! Carries out the scaling policy's actions on cohort pods.

use k8s_openapi::api::core::v1::Pod;
use kube::{
    ResourceExt,
    api::{DeleteParams, Preconditions},
    runtime::events::EventType,
};
use tidecache_api::{labels, v1::Pool};
use tidecache_scaling::Action;

use super::{Error, Writer, failed};
use crate::{disks::Disks, objects::Objects, observe::Pods};

impl Writer {
    /// Carries out one action of the policy, and records it as an event, whose note it returns.
    pub async fn act(
        &self,
        objects: Objects<'_>,
        pods: &mut Pods,
        disks: &mut Disks,
        pool: Pool,
        action: Action,
    ) -> Result<Option<String>, Error> {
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
                        return Ok(None);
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
        self.record(objects.cluster, EventType::Normal, reason, note.clone()).await;
        Ok(Some(note))
    }
}
