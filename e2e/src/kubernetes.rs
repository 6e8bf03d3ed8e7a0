//! The cluster that `KUBECONFIG` names, through `kubectl` and `helm`. Its nodes must have the
//! image `tidecache:e2e`.

use std::{
    net::{IpAddr, SocketAddr, TcpListener, TcpStream},
    process::Command,
    sync::Once,
    time::Duration,
};

use serde_json::{Value, json};

use crate::{Checker, Run, manifest, repository, steady_size, until};

/// `kubectl` with these arguments, split at spaces.
pub fn kubectl(args: &str) -> Command {
    let mut command = Command::new("kubectl");
    command.args(args.split_whitespace());
    command
}

/// `helm` with these arguments, in the repository's root and the operator's namespace.
pub fn helm(args: &str) -> Command {
    let mut command = Command::new("helm");
    command.current_dir(repository("")).arg("--namespace=tidecache").args(args.split_whitespace());
    command
}

/// This process's address on the nodes' network.
pub fn host_address() -> IpAddr {
    let address = std::env::var("E2E_HOST_ADDRESS").expect("e2e/run sets it").parse().unwrap();
    TcpListener::bind((address, 0)).expect("the tests run on the nodes' network");
    address
}

fn install_chart() {
    assert!(
        std::env::var_os("KUBECONFIG").is_some(),
        "KUBECONFIG must name a cluster made for tests; run e2e/run"
    );
    helm("upgrade --install tidecache charts/tidecache --create-namespace --wait")
        .arg("--set=image.tag=e2e,image.pullPolicy=Never,replicas=2,monitoring.grafana=true")
        .succeed();
    kubectl("wait --for=condition=Established crd/cacheclusters.tidecache.dev").succeed();
}

/// A namespace that enforces the `restricted` pod standard, with the operator installed. It is
/// deleted when this is dropped.
pub struct Namespace(&'static str);

impl Namespace {
    pub fn create(name: &'static str) -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(install_chart);
        kubectl(&format!("create namespace {name}")).succeed();
        kubectl(&format!("label namespace {name} pod-security.kubernetes.io/enforce=restricted"))
            .succeed();
        Self(name)
    }

    pub fn kubectl(&self, args: &str) -> Command {
        kubectl(&format!("--namespace={} {args}", self.0))
    }

    /// Makes persistent volumes of a class with the namespace's name, in folders of the last node.
    pub fn provide_disks(&self, count: usize) {
        let node = self.get("nodes", ".items[-1:].metadata.name");
        let on_node = serde_json::json!({"key": "kubernetes.io/hostname", "operator": "In", "values": [node]});
        for n in 0..count {
            let path =
                format!("{}/{}-{n}", std::env::var("E2E_DISKS").expect("e2e/run sets it"), self.0);
            std::fs::create_dir_all(&path).unwrap();
            let volume = serde_json::json!({
                "apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": format!("{}-{n}", self.0)},
                "spec": {
                    "storageClassName": self.0, "capacity": {"storage": "10Gi"}, "accessModes": ["ReadWriteOnce"],
                    "local": {"path": path},
                    "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [on_node]}]}},
                },
            });
            kubectl("create -f -").attempt(&volume.to_string()).unwrap();
        }
    }

    /// Applies the cluster `demo`, with CPU requests that let several clusters share small nodes.
    /// Other documents may follow its spec, each after a line `---`.
    pub fn apply(&self, documents: &str) {
        let (spec, others) = documents.split_once("\n---").unwrap_or((documents, ""));
        let small = json!({"resources": {"requests": {"cpu": "100m"}}});
        let roles = json!({"cohorts": small, "coordinators": small, "edge": {"cohorts": small}});
        let patch = json!({"spec": roles});
        let mut shrink = kubectl(&format!("patch --local -f - -o yaml --type=merge -p {patch}"));
        let cluster = shrink.attempt(&manifest(spec)).unwrap();
        self.kubectl("apply -f -").attempt(&format!("{cluster}\n---{others}")).unwrap();
    }

    pub fn wait_for(&self, condition: &str) {
        self.kubectl(&format!("wait --for=condition={condition} cachecluster/demo --timeout=120s"))
            .succeed();
    }

    /// A part of some objects, by its JSONPath.
    pub fn get(&self, objects: &str, path: &str) -> String {
        self.kubectl(&format!("get {objects} -o jsonpath={{{path}}}")).succeed()
    }

    pub fn condition(&self, type_: &str, field: &str) -> String {
        self.get(
            "cachecluster demo",
            &format!(r#".status.conditions[?(@.type=="{type_}")].{field}"#),
        )
    }

    /// The one that the operator has made.
    pub fn password(&self) -> String {
        self.kubectl("get secret demo-credentials -o go-template={{.data.password|base64decode}}")
            .succeed()
    }

    /// Starts checked load through the coordinators.
    pub fn checker(&self) -> Checker {
        Checker::start(self.expose("demo", 6379), Some(self.password()))
    }

    /// Where this process reaches a port of the pods that a Service selects.
    pub fn expose(&self, service: &str, port: u16) -> SocketAddr {
        host_address();
        let expose = format!(
            "expose service {service} --name={service}-{port} --type=NodePort --port={port} \
             --cluster-ip= --labels=exposed=yes -o jsonpath={{.spec.ports[0].nodePort}}"
        );
        let node = "get nodes -o jsonpath={.items[0].status.addresses[0].address}";
        let [node, port] = [node, &expose].map(|args| self.kubectl(args).succeed());
        let address = SocketAddr::new(node.parse().unwrap(), port.parse().unwrap());
        until("the port opens", || {
            TcpStream::connect_timeout(&address, Duration::from_secs(1)).ok()
        });
        address
    }

    /// The coordinators' `/api/status`, or null if none answers.
    pub fn status(&self) -> Value {
        let path = format!("/api/v1/namespaces/{}/services/demo:admin/proxy/api/status", self.0);
        let text = kubectl(&format!("get --request-timeout=3s --raw {path}")).attempt("");
        text.map_or(Value::Null, |text| serde_json::from_str(&text).unwrap())
    }

    /// The first steady status whose number of cohorts passes `wanted`.
    #[track_caller]
    pub fn until_size(&self, wanted: impl Fn(usize) -> bool) -> Value {
        until("the cluster has its size", || {
            Some(self.status()).filter(|status| steady_size(status).is_some_and(&wanted))
        })
    }

    /// Starts a pod that runs `tidecache ARGS` against the coordinators' Service. It waits for its
    /// node to learn of the Service's pods, which the API server lists a moment sooner.
    pub fn start_client(&self, pod: &str, args: &str) {
        let pod = serde_json::json!({
            "apiVersion": "v1", "kind": "Pod", "metadata": {"name": pod},
            "spec": {
                "restartPolicy": "Never",
                "automountServiceAccountToken": false,
                "securityContext": {"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}},
                "containers": [{
                    "name": "client", "image": "tidecache:e2e", "imagePullPolicy": "Never",
                    "args": args.split_whitespace().chain(["--endpoint=http://demo:7400", "--wait=60s"]).collect::<Vec<_>>(),
                    "env": [{"name": "TIDECACHE_PASSWORD", "valueFrom": {"secretKeyRef": {"name": "demo-credentials", "key": "password"}}}],
                    "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
                }],
            },
        });
        self.kubectl("create -f -").attempt(&pod.to_string()).unwrap();
    }

    /// The pod's output, once it has ended. It must succeed.
    #[track_caller]
    pub fn client_output(&self, pod: &str) -> Option<String> {
        let phase = self.kubectl(&format!("get pod {pod} -o jsonpath={{.status.phase}}")).succeed();
        let output = matches!(&*phase, "Succeeded" | "Failed")
            .then(|| self.kubectl(&format!("logs {pod}")).succeed())?;
        assert_eq!(phase, "Succeeded", "{pod} said: {output}");
        println!("{pod}: {}", output.trim());
        self.kubectl(&format!("delete pod {pod}")).succeed();
        Some(output)
    }

    #[track_caller]
    pub fn finish_client(&self, pod: &str) -> String {
        until("the client ends", || self.client_output(pod))
    }

    #[track_caller]
    pub fn run_client(&self, pod: &str, args: &str) -> String {
        self.start_client(pod, args);
        self.finish_client(pod)
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for mut command in [
                self.kubectl("get cacheclusters -o yaml"),
                self.kubectl("get pods,events"),
                self.kubectl(
                    "logs --prefix --tail=40 --max-log-requests=20 -l tidecache.dev/cluster",
                ),
                kubectl("--namespace=tidecache logs --tail=40 deployment/tidecache-operator"),
            ] {
                eprintln!("{}", command.attempt("").unwrap_or_else(|error| error));
            }
        }
        let _ = kubectl(&format!("delete namespace {} --wait=false", self.0)).attempt("");
    }
}
