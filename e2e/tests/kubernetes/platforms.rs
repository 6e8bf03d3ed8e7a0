//! What platforms do to a cluster: choose its user, delete its namespace, and lose a node.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use serde_json::json;
use tidecache_e2e::{Namespace, Origins, Resp, Run, http, is_full_run, keeper, kubectl, until};

#[test]
#[ignore = "needs Kubernetes and SeaweedFS: run e2e/run"]
fn under_an_arbitrary_user_a_deleted_namespace_ends_and_its_write_back_bucket_loses_nothing() {
    let origins = Origins::start(tidecache_e2e::host_address());
    for (name, flush_after) in [("ends-clean", "0s"), ("ends-dirty", "1h")] {
        let namespace = Namespace::create(name);
        let (_link, mut bucket) = origins.plain_bucket(Duration::ZERO);
        bucket["writePolicy"] = "WriteBack".into();
        bucket["writeBack"] = json!({"flushAfter": flush_after});
        namespace.provide_disks(1);
        let id = 1_000_730_000;
        let cohorts = json!({"max": 1, "capacity": "16Mi", "disk": {"storageClassName": name}});
        namespace.apply(&Origins::with_secrets(&json!({
            "coordinators": {"replicas": 1},
            "security": {"allowAnonymous": true},
            "pods": {"securityContext": {"runAsUser": id, "runAsGroup": 0, "fsGroup": id}},
            "edge": {"cohorts": cohorts, "buckets": [bucket]},
        })));
        namespace.wait_for("Ready");
        assert_eq!(namespace.get("pods", "..runAsUser"), vec![id.to_string(); 3].join(" "));
        until("it has a keeper", || keeper(&namespace.status()).map(drop));
        let s3 = namespace.expose("demo-s3", 9000).to_string();
        http::call(&s3, &format!("PUT /media/{name}"), b"value").ok();
        let is_at_origin =
            || origins.script("describe").arg(name).succeed().starts_with(&format!("{name} 5 "));
        match flush_after {
            "0s" => until("it has been flushed", || is_at_origin().then_some(())),
            _ => assert!(!is_at_origin()),
        }
        kubectl(&format!("delete namespace {name} --wait=false")).succeed();
        // Kubernetes deletes the pods first, and looks again only after half of their longest grace
        // period, or when the namespace changes.
        let mut looks = 0..;
        until("the namespace is gone", || {
            let touch = format!("annotate --overwrite namespace {name} look={}", looks.next()?);
            std::thread::sleep(Duration::from_secs(1));
            kubectl(&touch).attempt("").err().filter(|error| error.contains("NotFound"))
        });
        assert!(is_at_origin());
    }
}

/// Takes a node's link down until it is dropped. All that runs on the node goes on.
struct CutOff(String);

impl CutOff {
    fn set(&self, state: &str) -> Result<String, String> {
        Command::new("ip").args(["link", "set", &self.0, state]).attempt("")
    }
}

impl Drop for CutOff {
    fn drop(&mut self) {
        let _ = self.set("up");
    }
}

/// It runs alone, after the others.
#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn the_loss_of_the_only_cohorts_node_ends_within_90_seconds() {
    let is_native = std::env::var("E2E_HOST_ADDRESS").is_ok_and(|it| it == "10.200.0.1");
    if !is_full_run() || !is_native {
        return eprintln!(
            "\n*** SKIPPED: losing a node needs E2E_FULL and the native provider ***\n"
        );
    }
    let namespace = Namespace::create("lost-node");
    namespace.apply("{}");
    namespace.wait_for("Ready");
    let cut = CutOff(namespace.get("pod demo-cohort-0", ".spec.nodeName"));
    let elsewhere = format!(".items[?(@.spec.nodeName!=\"{}\")].status.podIP", cut.0);
    let coordinators = namespace.get("pods -l tidecache.dev/role=coordinator", &elsewhere);
    let address = format!("{}:6379", coordinators.split(' ').next().unwrap());
    let password = namespace.password();
    let ask = |request: &str| {
        let mut client = Resp::connect(&address).ok()?;
        client.ask(&format!("AUTH {password}")).ok()?;
        client.ask(request).ok()
    };
    assert_eq!(ask("SET key old").unwrap(), "+OK");
    // The operator counts only on a coordinator that is older than the silence by some seconds.
    std::thread::sleep(Duration::from_secs(20));
    cut.set("down").unwrap();
    let lost_at = Instant::now();
    until("a write is taken", || ask("SET key new").filter(|reply| reply == "+OK"));
    println!("the cache was back after {:?}", lost_at.elapsed());
    assert!(lost_at.elapsed() < Duration::from_secs(90));
    drop(cut);
    kubectl("wait --for=condition=Ready nodes --all --timeout=60s").succeed();
    assert!(ask("GET key").unwrap().contains("new"));
}
