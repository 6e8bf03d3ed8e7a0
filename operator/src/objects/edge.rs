//! What is particular to edge cohorts' pods.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tidecache_api::{ports, v1::Pool};
use tidecache_crds::WebIdentity;

use super::{EDGE_PORTS, Objects, cohort::Memory, mounts::SECRETS_FOLDER, push};

/// What a process that has had transfers keeps resident beside its cache. A node that is short of
/// memory first evicts the pods that use more than they request.
const USUAL_BYTES: u64 = 160 << 20;
/// Blocks on their way to and from the disk, and volumes' objects on their way to the origin.
const DISK_BYTES: u64 = 192 << 20;
/// The program, its connections, and the stripes on their way in and out.
const PROCESS_BYTES: u64 = 640 << 20;
/// The time for handing over its ranges, and then finishing the transfers in progress.
const STOP_SECONDS: u32 = 90;

/// The memory limit of an edge cohort's pod, with an allowance for heap fragmentation.
pub fn edge_memory_limit_bytes(capacity_bytes: u64) -> u64 {
    (capacity_bytes + capacity_bytes / 4 + PROCESS_BYTES).next_multiple_of(1 << 20)
}

impl Objects<'_> {
    pub(super) fn edge_spec(self) -> Value {
        let edge = &self.cluster.spec.edge;
        let flags = edge.flags().into_iter().chain([format!("--secrets={SECRETS_FOLDER}")]);
        let ports = [EDGE_PORTS, &[("control", ports::CONTROL)]].concat();
        let cache_bytes = edge.cohorts.capacity.0 + edge.page_bytes();
        let memory = Memory {
            request_bytes: cache_bytes + USUAL_BYTES,
            limit_bytes: edge_memory_limit_bytes(cache_bytes)
                + edge.disk().map_or(0, |_| DISK_BYTES),
        };
        let mut spec = self.cohort_spec(Pool::Edge, flags, &ports, memory, &edge.cohorts.resources);
        // This is no flag, since the image may be of a release that lacks it.
        if let Some(created) = &self.cluster.metadata.creation_timestamp {
            let seconds = created.0.as_second().to_string();
            let variable = json!({"name": "TIDECACHE_CREATED_AT", "value": seconds});
            push(&mut spec["containers"][0]["env"], variable);
        }
        self.mount_secrets(&mut spec, edge.secrets());
        self.mount_tokens(&mut spec);
        // A large upload to an existing bucket waits in a temporary file, and the root is read-only.
        push(&mut spec["volumes"], json!({"name": "spool", "emptyDir": {}}));
        push(
            &mut spec["containers"][0]["volumeMounts"],
            json!({"name": "spool", "mountPath": "/tmp"}),
        );
        spec["terminationGracePeriodSeconds"] = STOP_SECONDS.into();
        spec
    }

    /// Gives the pod a token of its service account for each audience that an origin names.
    fn mount_tokens(self, spec: &mut Value) {
        let identities = self.cluster.spec.edge.origins().flat_map(|origin| &origin.web_identity);
        let files = BTreeMap::from_iter(identities.map(|it| (it.file_name(), &it.audience)));
        let sources = Vec::from_iter(files.iter().map(
            |(path, audience)| json!({"serviceAccountToken": {"path": path, "audience": audience}}),
        ));
        if !sources.is_empty() {
            let path = format!("{SECRETS_FOLDER}/{}", WebIdentity::FOLDER);
            let mount = json!({"name": "tokens", "mountPath": path, "readOnly": true});
            push(
                &mut spec["volumes"],
                json!({"name": "tokens", "projected": {"sources": sources}}),
            );
            push(&mut spec["containers"][0]["volumeMounts"], mount);
        }
    }
}
