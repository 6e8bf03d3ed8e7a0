//! What the pods of every role have in common.

use serde_json::{Value, json};
use tidecache_api::v1::Pool;
use tidecache_crds::{LogFormat, Opaque, pods};

use super::{Objects, Role, overlay};

/// The user that the image runs as.
const USER: u32 = 65532;
/// Without this, cluster-autoscaler removes no node with a pod whose owner is of a kind that it does
/// not know. It still keeps to the disruption budgets.
const SAFE_TO_EVICT: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict";

impl Objects<'_> {
    pub(super) fn pod_metadata(self, role: Role) -> Value {
        let pods = &self.cluster.spec.pods;
        let mut labels = json!(pods.labels);
        overlay(&mut labels, &self.labels(role));
        let mut annotations = json!({});
        if let Role::Cohort(_) = role {
            annotations[SAFE_TO_EVICT] = "true".into();
        }
        overlay(&mut annotations, &json!(pods.annotations));
        json!({"labels": labels, "annotations": annotations})
    }

    /// What a pod needs at its usual load, so that the scheduler leaves it that much.
    pub(super) fn cpu_request(self, role: Role) -> String {
        let spec = &self.cluster.spec;
        let millicores = match role {
            // A core answers some 200,000 requests a second from clients with no pipeline.
            Role::Cohort(Pool::Keys) => spec.scaling.target_rate_per_cohort / 200,
            // It checksums, and may decode, every byte that it serves.
            Role::Cohort(Pool::Edge) => 500,
            // The `replicas` that always run are seldom near the target at which more are added.
            Role::Coordinator => spec.coordinators.target_millicores / 4,
            // It mostly waits for other sites.
            Role::Site => 100,
        };
        format!("{}m", millicores.clamp(50, 4000))
    }

    /// A pod that meets the `restricted` standard.
    pub(super) fn pod_spec(self, role: Role, mut container: Value, resources: &Opaque) -> Value {
        let spec = &self.cluster.spec;
        let observability = &self.cluster.spec.observability;
        let format = if observability.log_format == LogFormat::Json { "json" } else { "text" };
        let own = [
            json!({"name": "POD_NAME", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}),
            json!({"name": "TIDECACHE_LOG_FORMAT", "value": format}),
            json!({"name": "OTEL_EXPORTER_OTLP_ENDPOINT", "value": observability.otlp_endpoint}),
            json!({"name": "OTEL_SERVICE_NAME", "value": format!("{}-{}", self.name(), role.name())}),
        ];
        // The API server refuses a Deployment that is applied with one name twice.
        let is_kept =
            |own: &Value| spec.pods.env.iter().all(|it| it.0.get("name") != own.get("name"));
        let given = spec.pods.env.iter().map(|variable| json!(variable));
        container["env"] = own.into_iter().filter(is_kept).chain(given).collect();
        overlay(&mut container["resources"], &json!(resources));
        container["name"] = pods::CONTAINER.into();
        container["image"] = json!(if spec.image.is_empty() {
            &self.operator.installation.image
        } else {
            &spec.image
        });
        container["imagePullPolicy"] = self.operator.installation.pull_policy.clone().into();
        container["terminationMessagePolicy"] = "FallbackToLogsOnError".into();
        container["securityContext"] = json!({
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        });
        let mut security =
            json!({"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}});
        if !self.operator.is_given_ids {
            overlay(&mut security, &json!({"runAsUser": USER, "runAsGroup": USER}));
        }
        overlay(&mut security, &json!(spec.pods.security_context));
        let mut pod = json!({
            "containers": [container],
            "priorityClassName": spec.pods.priority_class_name,
            "imagePullSecrets": spec.pods.image_pull_secrets,
            "enableServiceLinks": false,
            "securityContext": security,
        });
        overlay(&mut pod, &self.placement(role));
        pod
    }

    /// Makes a pod's volumes writable by its user, unless the spec or the platform sees to that.
    pub(super) fn own_volumes(self, pod: &mut Value) {
        let group = Some(USER).filter(|_| !self.operator.is_given_ids);
        let mut security = json!({"fsGroup": group, "fsGroupChangePolicy": "OnRootMismatch"});
        overlay(&mut security, &pod["securityContext"]);
        pod["securityContext"] = security;
    }

    /// The fields of a pod's spec that say where it may run.
    fn placement(self, role: Role) -> Value {
        let pods = &self.cluster.spec.pods;
        let own = match role {
            Role::Cohort(Pool::Keys) => &pods.roles.cohorts,
            Role::Cohort(Pool::Edge) => &pods.roles.edge,
            Role::Coordinator => &pods.roles.coordinators,
            Role::Site => &pods.roles.site,
        };
        let given =
            own.topology_spread_constraints.as_ref().unwrap_or(&pods.topology_spread_constraints);
        let mut spread = Vec::from_iter(given.iter().map(|rule| json!(rule)));
        if spread.is_empty() {
            spread.extend(["topology.kubernetes.io/zone", "kubernetes.io/hostname"].map(|key| {
                json!({"maxSkew": 1, "topologyKey": key, "whenUnsatisfiable": "ScheduleAnyway"})
            }));
        }
        for rule in spread.iter_mut().filter(|rule| rule["labelSelector"].is_null()) {
            rule["labelSelector"] = json!({"matchLabels": self.selector(role)});
        }
        json!({
            "nodeSelector": own.node_selector.as_ref().unwrap_or(&pods.node_selector),
            "affinity": own.affinity.as_ref().unwrap_or(&pods.affinity),
            "tolerations": own.tolerations.as_ref().unwrap_or(&pods.tolerations),
            "topologySpreadConstraints": spread,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::tests::{operator, with_spec},
        *,
    };
    use crate::objects::Operator;

    /// The templates of a key cohort, an edge cohort with a disk, a coordinator and a site.
    fn pods_of(spec: &str, operator: &Operator) -> [Value; 4] {
        let cluster = with_spec(spec);
        let objects = Objects { cluster: &cluster, operator };
        let site = objects.site_deployment(&cluster.spec.geo.clone().unwrap_or_default());
        [
            json!(objects.cohort_pod(Pool::Keys, "c", false)),
            json!(objects.cohort_pod(Pool::Edge, "e", true)),
            json!(objects.deployment(2))["spec"]["template"].take(),
            json!(site)["spec"]["template"].take(),
        ]
    }

    /// Each pod's value at a JSON pointer.
    fn each(pods: &[Value], pointer: &str) -> Value {
        pods.iter().map(|pod| pod.pointer(pointer).cloned().unwrap_or_default()).collect()
    }

    #[test]
    fn under_openshifts_restricted_v2_no_pod_names_a_user_or_a_group() {
        let usual = pods_of("{}", &operator());
        assert_eq!(each(&usual, "/spec/securityContext/fsGroup"), json!([null, USER, null, USER]));
        let text = json!(pods_of("{}", &Operator { is_given_ids: true, ..operator() })).to_string();
        assert!(["runAsUser", "runAsGroup", "\"fsGroup\""].iter().all(|id| !text.contains(id)));
    }

    #[test]
    fn the_specs_security_context_account_and_variables_replace_the_operators() {
        let spec = r#"{"pods": {"securityContext": {"runAsUser": 7, "fsGroup": 8}, "serviceAccountName": "app",
            "env": [{"name": "OTEL_SERVICE_NAME", "value": "mine"}]}}"#;
        let pods = pods_of(spec, &operator());
        assert_eq!(each(&pods, "/spec/securityContext/runAsUser"), json!([7, 7, 7, 7]));
        assert_eq!(each(&pods, "/spec/securityContext/fsGroup"), json!([8, 8, 8, 8]));
        assert_eq!(
            each(&pods, "/spec/serviceAccountName"),
            json!(["app", "app", "demo-coordinator", "demo-site"])
        );
        for pod in pods {
            assert_eq!(pod.to_string().matches("OTEL_SERVICE_NAME").count(), 1);
            assert_eq!(pod["spec"]["containers"][0]["env"][3]["value"], "mine");
        }
    }

    #[test]
    fn a_role_has_its_own_placement_and_a_spread_rule_selects_its_role() {
        let rule = r#"{"maxSkew": 2, "topologyKey": "rack", "whenUnsatisfiable": "DoNotSchedule"}"#;
        let spec = format!(
            r#"{{"pods": {{"nodeSelector": {{"pool": "all"}}, "topologySpreadConstraints": [{rule}],
            "roles": {{"edge": {{"nodeSelector": {{"pool": "disks"}}}}}}}}}}"#
        );
        let pods = pods_of(&spec, &operator());
        assert_eq!(each(&pods, "/spec/nodeSelector/pool"), json!(["all", "disks", "all", "all"]));
        let selected =
            "/spec/topologySpreadConstraints/0/labelSelector/matchLabels/tidecache.dev~1role";
        assert_eq!(each(&pods, selected), json!(["cohort", "edge", "coordinator", "site"]));
        assert_eq!(each(&pods[..1], "/spec/topologySpreadConstraints/1"), json!([null]));
    }

    #[test]
    fn cluster_autoscaler_may_evict_cohorts_unless_the_spec_says_not() {
        let safe = |spec: &str| {
            let pointer = format!("/metadata/annotations/{}", SAFE_TO_EVICT.replace('/', "~1"));
            each(&pods_of(spec, &operator())[..2], &pointer)
        };
        assert_eq!(safe("{}"), json!(["true", "true"]));
        let pinned = format!(r#"{{"pods": {{"annotations": {{"{SAFE_TO_EVICT}": "false"}}}}}}"#);
        assert_eq!(safe(&pinned), json!(["false", "false"]));
    }

    #[test]
    fn an_edge_pod_requests_what_it_uses_and_a_site_takes_limits() {
        let spec = r#"{"geo": {"resources": {"limits": {"memory": "1Gi"}}}, "edge": {"cohorts": {"capacity": "32Mi"},
            "buckets": [{"name": "a", "volumes": {"cache": "64Mi"}, "origins": [{"url": "s3://a"}]}]}}"#;
        let [_, edge, _, site] = pods_of(spec, &operator())
            .map(|mut pod| pod["spec"]["containers"][0]["resources"].take());
        assert_eq!(edge["requests"]["memory"], "256Mi");
        assert_eq!([&site["limits"]["memory"], &site["requests"]["memory"]], ["1Gi", "128Mi"]);
    }

    #[test]
    fn each_audience_of_a_web_identity_gets_one_projected_token() {
        let origin = |audience| json!({"url": "s3://a", "webIdentity": {"roleArn": "arn:a", "audience": audience}});
        let origins = ["https://a/b", "sts", "sts"].map(origin);
        let spec = json!({"edge": {"buckets": [{"name": "a", "origins": origins}]}});
        let [_, edge, ..] = pods_of(&spec.to_string(), &operator());
        let mut volumes = edge["spec"]["volumes"].as_array().unwrap().iter();
        let sources = volumes.find_map(|it| it.pointer("/projected/sources")?.as_array()).unwrap();
        assert_eq!(each(sources, "/serviceAccountToken/path"), json!(["https:%%a%b", "sts"]));
        assert_eq!(each(sources, "/serviceAccountToken/audience"), json!(["https://a/b", "sts"]));
    }
}
