//! The claims for the disks of edge cohorts and of a site. They have no owner, so Kubernetes
//! removes them with neither their pods nor the resource.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use serde_json::{Value, json};
use tidecache_api::v1::Pool;
use tidecache_crds::Disk;

use super::{Objects, Role, push};

/// This goes on a claim, and on a resource that has any.
pub const FINALIZER: &str = "tidecache.dev/dirty-data";
/// This goes on a claim and its pod, and has the size and class that the spec asked for.
pub const DISK_ANNOTATION: &str = "tidecache.dev/disk";
const DISK_FOLDER: &str = "/disk";
/// Argo CD takes an object with this label and no owner for one of an application's, and prunes it.
pub const INSTANCE_LABEL: &str = "app.kubernetes.io/instance";

impl Objects<'_> {
    pub(super) fn mount_claim(self, pod: &mut Value, name: &str) {
        let volume = json!({"name": "disk", "persistentVolumeClaim": {"claimName": name}});
        push(&mut pod["volumes"], volume);
        let container = &mut pod["containers"][0];
        push(&mut container["volumeMounts"], json!({"name": "disk", "mountPath": DISK_FOLDER}));
        push(&mut container["args"], format!("--disk={DISK_FOLDER}").into());
        self.own_volumes(pod);
    }

    pub(super) fn disk_label(self) -> Option<String> {
        self.cluster
            .spec
            .edge
            .disk()
            .map(|disk| format!("{} {}", disk.size, disk.storage_class_name).trim().to_owned())
    }

    /// `None` if edge cohorts are to have no disk.
    pub fn claim(self, name: &str) -> Option<PersistentVolumeClaim> {
        let mut claim = self.unowned_claim(
            name.to_owned(),
            Role::Cohort(Pool::Edge),
            &self.cluster.spec.edge.disk()?,
        );
        claim.annotations_mut().insert(DISK_ANNOTATION.to_owned(), self.disk_label()?);
        claim.finalizers_mut().push(FINALIZER.to_owned());
        Some(claim)
    }

    pub(super) fn unowned_claim(
        self,
        name: String,
        role: Role,
        disk: &Disk,
    ) -> PersistentVolumeClaim {
        let spec = json!({
            "accessModes": ["ReadWriteOnce"],
            "resources": {"requests": {"storage": disk.size}},
            "storageClassName": Some(&disk.storage_class_name).filter(|class| !class.is_empty()),
        });
        let mut claim: PersistentVolumeClaim = self.object(name, role, json!({"spec": spec}));
        claim.metadata.owner_references = None;
        claim.labels_mut().remove(INSTANCE_LABEL);
        claim
    }

    /// Whether a claim is what today's spec asks for.
    pub fn is_current(self, claim: &PersistentVolumeClaim) -> bool {
        claim.annotations().get(DISK_ANNOTATION) == self.disk_label().as_ref()
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::tests::{operator, with_spec},
        *,
    };

    #[test]
    fn a_claim_lacks_the_label_by_which_argo_cd_would_prune_it() {
        let spec = r#"{"edge": {"buckets": [{"name": "a", "volumes": {}, "origins": [{"url": "s3://a"}]}]}}"#;
        let objects = Objects { cluster: &with_spec(spec), operator: &operator() };
        for claim in [objects.claim("e").unwrap(), objects.site_claim(&Default::default())] {
            assert!(!claim.labels().contains_key("app.kubernetes.io/instance"));
        }
    }
}
