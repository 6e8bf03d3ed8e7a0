use serde_json::{Value, json};
use tidecache_e2e::{Namespace, Origins, Run, edge_cohorts, is_full_run, s3_client, until};

#[test]
#[ignore = "needs Kubernetes, SeaweedFS and S3 clients: run e2e/run"]
fn three_clients_round_trip_through_far_origins_while_the_pool_grows_and_three_go_down() {
    let namespace = Namespace::create("objects");
    let origins = Origins::start(tidecache_e2e::host_address());
    namespace.apply(&Origins::with_secrets(&json!({
        "coordinators": {"replicas": 1},
        "security": {"credentialsSecret": "clients"},
        "edge": {
            "cohorts": {"max": 3, "capacity": "16Mi"},
            "buckets": [origins.bucket("media")],
        },
    })));
    namespace.wait_for("Ready");
    let endpoint = format!("http://{}", namespace.expose("demo-s3", 9000));
    let sizes = ["0", "1", "6291457", if is_full_run() { "1073741824" } else { "30000001" }];
    let transfer = |action: &str| {
        let mut script = s3_client("s3_transfers.py", &endpoint);
        print!("{}", script.current_dir(&origins.folder).arg(action).args(sizes).succeed());
    };
    transfer("make");
    transfer("upload");
    [3, 12, 15].iter().for_each(|&n| origins.proxies[n].set_down(true));
    transfer("download");
    namespace.wait_for("Degraded");

    let status = namespace.until_size(|cohorts| cohorts == 4);
    assert_eq!(edge_cohorts(&status).len(), 3);
    let resource: Value =
        namespace.kubectl("get cachecluster demo -o json").succeed().parse().unwrap();
    assert_eq!(resource["status"]["s3Endpoint"], "http://demo-s3.objects.svc:9000");
    let restarts = "get pods -o jsonpath={..restartCount}";
    assert!(namespace.kubectl(restarts).succeed().split(' ').all(|count| count == "0"));

    namespace.apply("{coordinators: {replicas: 1}}");
    until("the edge pool is gone", || {
        let names = namespace.kubectl("get pods,services -o name").succeed();
        (!names.contains("demo-edge") && !names.contains("demo-s3\n")).then_some(())
    });
}
