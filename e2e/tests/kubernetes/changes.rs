use tidecache_e2e::{Namespace, Run, cohorts, kubectl, total, until};

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn new_cohort_settings_and_restarts_of_the_other_parts_lose_nothing() {
    let namespace = Namespace::create("changes");
    namespace.apply("{cohorts: {min: 2, capacity: 32Mi}}");
    namespace.wait_for("Ready");
    namespace.run_client("fill", "load fill --keys=2000 --rate=2000");

    namespace.start_client("read", "load read --keys=2000 --rate=500 --duration=30s");
    namespace.apply("{cohorts: {min: 2, capacity: 48Mi, index: BPlusTree}}");
    namespace.kubectl("rollout restart deployment/demo-coordinator").succeed();
    kubectl("--namespace=tidecache rollout restart deployment/tidecache-operator").succeed();
    until("both cohorts are replaced", || {
        (total(&namespace.until_size(|n| n == 2), "capacityBytes") == 96 << 20).then_some(())
    });
    namespace.finish_client("read");
    namespace.run_client("read-again", "load read --keys=2000 --rate=2000");

    let victim = cohorts(&namespace.until_size(|n| n == 2))[0].clone();
    namespace.kubectl(&format!("delete pod {}", victim["name"].as_str().unwrap())).succeed();
    namespace.kubectl("delete service demo-cohorts").succeed();
    namespace.until_size(|cohorts| cohorts == 2);
    until("the Service is back", || namespace.kubectl("get service demo-cohorts").attempt("").ok());
    namespace.run_client("read-at-last", "load read --keys=2000 --rate=2000");
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn at_max_it_evicts_and_says_so() {
    let namespace = Namespace::create("saturated");
    namespace.apply("{cohorts: {max: 1, capacity: 4Mi}, coordinators: {replicas: 1}}");
    namespace.wait_for("Ready");
    namespace.start_client("overfill", "load fill --keys=8000 --rate=8000");
    namespace.wait_for("Saturated");
    let evictions =
        || namespace.kubectl("get cachecluster demo -o jsonpath={.status.evictions}").succeed();
    until("evictions are counted", || (evictions().parse::<u32>().unwrap() > 4000).then_some(()));
    assert_eq!(cohorts(&namespace.status()).len(), 1);
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn somebody_elses_service_of_the_same_name_is_left_alone() {
    let namespace = Namespace::create("taken");
    namespace.kubectl("create service clusterip demo --tcp=80").succeed();
    namespace.apply("{coordinators: {replicas: 1}}");
    namespace.wait_for("Reconciled=false");
    assert!(
        namespace
            .kubectl("get cachecluster demo -o json")
            .succeed()
            .contains("Service demo exists and is not this CacheCluster's")
    );
    assert_eq!(
        namespace.kubectl("get service demo -o jsonpath={.spec.ports[*].port}").succeed(),
        "80"
    );

    namespace.kubectl("delete service demo").succeed();
    namespace.wait_for("Ready");
}
