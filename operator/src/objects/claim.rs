//! The claims for the disks of edge cohorts and of a site. They have no owner, so Kubernetes
//! removes them with neither their pods nor the resource.

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use serde_json::{Value, json};
use tidecache_api::v1::Pool;
use tidecache_crds::Disk;

use super::{Objects, Role, USER};

/// This goes on a claim, and on a resource that has any.
pub const FINALIZER: &str = "tidecache.dev/dirty-data";
/// This goes on a claim and its pod, and has the size and class that the spec asked for.
pub const DISK_ANNOTATION: &str = "tidecache.dev/disk";
const DISK_FOLDER: &str = "/disk";

pub(super) fn mount_claim(pod: &mut Value, name: &str) {
    let push = |list: &mut Value, entry: Value| list.as_array_mut().map(|list| list.push(entry));
    push(
        &mut pod["volumes"],
        json!({"name": "disk", "persistentVolumeClaim": {"claimName": name}}),
    );
    push(
        &mut pod["containers"][0]["volumeMounts"],
        json!({"name": "disk", "mountPath": DISK_FOLDER}),
    );
    push(&mut pod["containers"][0]["args"], format!("--disk={DISK_FOLDER}").into());
    pod["securityContext"]["fsGroup"] = USER.into();
    pod["securityContext"]["fsGroupChangePolicy"] = "OnRootMismatch".into();
}

impl Objects<'_> {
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
        claim
    }

    /// Whether a claim is what today's spec asks for.
    pub fn is_current(self, claim: &PersistentVolumeClaim) -> bool {
        claim.annotations().get(DISK_ANNOTATION) == self.disk_label().as_ref()
    }
}
