//! Faults under checked load. `Checker::take` fails on any stale read.

use std::time::{Duration, Instant};

use serde_json::Value;
use tidecache_e2e::{Namespace, Process, Run, cohorts, http, is_full_run, kubectl, total, until};

/// A fixed number of cohorts with two copies, and more of the spec.
fn replicated(count: usize, more: &str) -> String {
    format!("{{cohorts: {{min: {count}, max: {count}, copies: 2}}, {more}}}")
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Phase {
    Copying,
    Held,
    Committed,
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn killing_the_source_the_target_or_the_leader_in_each_phase_of_a_migration_loses_no_write() {
    kubectl("apply -f -").attempt(include_str!("hold-ring.yaml")).unwrap();
    let namespace = Namespace::create("kills");
    namespace.apply(&replicated(3, ""));
    namespace.until_size(|cohorts| cohorts == 3);
    // So that a copy lasts long enough to be caught.
    namespace.run_client("ballast", "load fill --keys=200000 --value-size=32 --rate=50000");
    let checker = namespace.checker();
    let admin = namespace.expose("demo", 7401).to_string();
    let cluster_id =
        format!("--cluster-id={}", namespace.get("cachecluster demo", ".metadata.uid"));
    let process = |cohort: &Value| {
        Process::with(&[&cluster_id, &format!("--name={}", cohort["name"].as_str().unwrap())])
            .unwrap()
    };
    let status = || {
        serde_json::from_slice::<Value>(&http::call(&admin, "GET /api/status", b"").body).unwrap()
    };
    let watch = |what: &str, holds: &dyn Fn(&Value) -> bool| {
        let started = Instant::now();
        let seen = std::iter::repeat_with(status)
            .take_while(|_| started.elapsed().as_secs() < 60)
            .find(|status| {
                std::thread::sleep(Duration::from_millis(3));
                holds(status)
            });
        seen.unwrap_or_else(|| panic!("it never came to pass that {what}"))
    };

    let victims = ["source", "target", "leader"];
    let phases = [(Phase::Held, 4), (Phase::Copying, 5), (Phase::Committed, 3)];
    for (round, (victim, (phase, size))) in
        victims.into_iter().flat_map(|v| phases.map(|p| (v, p))).enumerate()
    {
        // Otherwise each phase and each victim comes once.
        if !is_full_run() && round % 4 != 0 {
            continue;
        }
        if phase == Phase::Held {
            namespace.kubectl("label configmap demo-ring held=yes").succeed();
        }
        namespace.apply(&replicated(size, ""));
        let parts = [if phase == Phase::Held { "Holding" } else { "Sending" }, "Receiving"];
        let find =
            |status: &Value, part| cohorts(status).iter().find(|c| c["migration"] == part).cloned();
        let seen = watch("a migration is under way", &|status| {
            parts.iter().all(|part| find(status, *part).is_some())
        });
        let [source, target] = parts.map(|part| process(&find(&seen, part).unwrap()));
        let paused = source.pause();
        let leader = namespace.get("lease demo-ring", ".spec.holderIdentity");
        let doomed =
            [source, target, Process::with(&[&format!("POD_NAME={leader}")]).unwrap()][round / 3];
        if phase == Phase::Committed {
            drop(paused);
            watch("the ring changes", &|status| status["epoch"].as_u64() > seen["epoch"].as_u64());
            doomed.kill();
        } else {
            doomed.kill();
            drop(paused);
        }
        namespace.kubectl("label configmap demo-ring held-").succeed();
        if victim == "leader" {
            // A new pod does not wait as a restarted container does.
            namespace.kubectl(&format!("delete pod {leader} --wait=false")).succeed();
            namespace.kubectl("rollout status deployment/demo-coordinator").succeed();
        }
        // A leader's death leaves the ring as it is, and the migration may have been the last.
        let changes = if victim == "leader" { 1 } else { 2 };
        until("it has been noticed", || {
            (namespace.status()["epoch"].as_u64() >= seen["epoch"].as_u64().map(|e| e + changes))
                .then_some(())
        });
        until("every entry is counted", || {
            (total(&namespace.until_size(|n| n == size), "entries") == 201_000).then_some(())
        });
        assert_eq!(checker.take(&format!("the {victim} dies, {phase:?}")).lost, 0);
    }
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn evicting_every_pod_in_turn_gives_each_a_new_address_and_loses_nothing_with_one_copy() {
    let namespace = Namespace::create("drains");
    namespace.apply("{cohorts: {min: 3, max: 3}}");
    namespace.until_size(|cohorts| cohorts == 3);
    let checker = namespace.checker();
    let addresses = || namespace.get("pods", "..podIP");
    let before = addresses();
    until("the budget counts all three", || {
        (namespace.get("pdb demo-cohort", ".spec.minAvailable") == "2").then_some(())
    });
    // What `kubectl drain` does, to this namespace alone.
    let evict = |pod: &str| {
        let eviction = format!(
            r#"{{"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {{"name": "{pod}"}}}}"#
        );
        kubectl(&format!("create --raw /api/v1/namespaces/drains/pods/{pod}/eviction -f -"))
            .attempt(&eviction)
    };
    for pod in namespace.get("pods", ".items[*].metadata.name").split(' ') {
        until("the budget allows it", || evict(pod).ok());
    }
    until("every address is new", || {
        addresses().split(' ').all(|new| !before.split(' ').any(|old| old == new)).then_some(())
    });
    namespace.until_size(|cohorts| cohorts == 3);
    let tally = checker.take("every pod is evicted");
    assert_eq!((tally.lost, tally.failed), (0, 0));
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn a_rolling_upgrade_from_the_last_release_loses_nothing_and_a_bad_image_or_placement_harms_nobody()
{
    let namespace = Namespace::create("upgrade");
    let spec = |more: &str| namespace.apply(&replicated(3, more));
    spec("image: 'tidecache:released'");
    namespace.until_size(|cohorts| cohorts == 3);
    let checker = namespace.checker();
    for (more, reason) in [
        ("image: 'tidecache:absent'", "BadImage"),
        ("pods: {nodeSelector: {pool: none}}", "Unschedulable"),
    ] {
        spec(more);
        until(reason, || (namespace.condition("Stalled", "reason") == reason).then_some(()));
        assert_eq!(namespace.condition("Ready", "status"), "True");
    }
    spec("image: 'tidecache:next'");
    until("every pod runs the new image", || {
        let images = namespace.get(
            "pods",
            ".items[?(@.status.containerStatuses[0].ready==true)].spec.containers[0].image",
        );
        (images == ["tidecache:next"; 5].join(" ")).then_some(())
    });
    namespace.wait_for("Stalled=false");
    namespace.until_size(|cohorts| cohorts == 3);
    let tally = checker.take("a rolling upgrade");
    assert_eq!((tally.lost, tally.failed), (0, 0));

    let ring: Value = namespace.get("configmap demo-ring", r".data.ring\.json").parse().unwrap();
    let zone = |place: &Value| {
        let pod = format!(
            "pod {}",
            ring["members"][place.as_u64().unwrap() as usize]["name"].as_str().unwrap()
        );
        namespace.get(&pod, r".metadata.labels.topology\.kubernetes\.io/zone")
    };
    assert_ne!(zone(&0.into()), "", "the nodes have zones, and Kubernetes copies them to pods");
    assert!(
        ring["ranges"].as_array().unwrap().iter().all(|range| zone(&range[1]) != zone(&range[2]))
    );
}

/// It runs alone, after the others.
#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn no_request_fails_in_a_minute_without_the_api_server() {
    let marks = ["kube-apiserver", &format!("KUBECONFIG={}", std::env::var("KUBECONFIG").unwrap())];
    let Some(api_server) = Process::with(&marks) else {
        return eprintln!(
            "\n*** SKIPPED: only the native provider's API server can be stopped ***\n"
        );
    };
    let namespace = Namespace::create("outage");
    namespace.apply(&replicated(3, ""));
    namespace.until_size(|cohorts| cohorts == 3);
    let checker = namespace.checker();
    let paused = api_server.pause();
    std::thread::sleep(Duration::from_secs(if is_full_run() { 60 } else { 15 }));
    let tally = checker.take("no API server");
    drop(paused);
    assert_eq!((tally.lost, tally.failed, tally.disconnects), (0, 0, 0));
    namespace.apply(&replicated(4, ""));
    namespace.until_size(|cohorts| cohorts == 4);
    assert_eq!(checker.take("the API server is back").lost, 0);
}
