use std::time::Duration;

use serde_json::json;
use tidecache_e2e::{Namespace, Origins, Run, http, keeper, nbd, until};

#[test]
#[ignore = "needs Kubernetes and SeaweedFS: run e2e/run"]
fn dirty_data_outlives_its_pod_and_holds_up_the_deletion_of_the_resource() {
    let namespace = Namespace::create("disks");
    let origins = Origins::start(tidecache_e2e::host_address());
    let (link, mut bucket) = origins.plain_bucket(Duration::ZERO);
    bucket["writePolicy"] = "WriteBack".into();
    bucket["volumes"] = json!({});
    namespace.provide_disks(3);
    let cohorts =
        json!({"min": 2, "max": 3, "capacity": "16Mi", "disk": {"storageClassName": "disks"}});
    namespace.apply(&Origins::with_secrets(&json!({
        "coordinators": {"replicas": 1},
        "security": {"allowAnonymous": true},
        "edge": {"cohorts": cohorts, "buckets": [bucket]},
    })));
    namespace.wait_for("Ready");
    assert!(namespace.get("service demo-s3", ".spec.trafficDistribution").starts_with("Prefer"));
    let [s3, volumes, grpc] = [("demo-s3", 9000), ("demo-s3", 10809), ("demo", 7400)]
        .map(|(service, port)| namespace.expose(service, port).to_string());
    let mut create = std::process::Command::new(tidecache_e2e::binary());
    create.args(["volume", "create", "media/disk", "--size=1Gi", "--endpoint", &grpc]).succeed();
    let mut volume = nbd::Client::connect(&volumes, "media/disk").unwrap();

    link.set_down(true);
    http::call(&s3, "PUT /media/kept", b"dirty").ok();
    volume.write(0, &[7; 4096]);
    volume.flush();
    let name = keeper(&namespace.status()).unwrap()["name"].as_str().unwrap().to_owned();
    let uid = namespace.get(&format!("pod {name}"), ".metadata.uid");
    namespace.kubectl(&format!("delete pod {name} --grace-period=1")).succeed();
    until("it has a new pod", || {
        namespace
            .kubectl(&format!("get pod {name} -o jsonpath={{.metadata.uid}}"))
            .attempt("")
            .ok()
            .filter(|new| *new != uid)
    });
    until("it keeps the bucket again", || {
        keeper(&namespace.status()).filter(|keeper| keeper["state"] == "Serving").map(drop)
    });
    assert_eq!(http::call(&s3, "GET /media/kept", b"").ok().text(), "dirty");
    assert!(nbd::Client::connect(&volumes, "media/disk").unwrap().read(0, 4096) == [7; 4096]);

    namespace.kubectl("delete cachecluster demo --wait=false").succeed();
    until("it says what it waits for", || {
        (namespace.condition("Flushing", "reason") == "DeletionWaits").then_some(())
    });
    // A flush fails only once its retries have.
    until("it says why", || {
        let message = namespace.condition("Flushing", "message");
        message.contains(&format!("{name} cannot flush media")).then_some(())
    });
    std::thread::sleep(Duration::from_secs(5));
    assert_eq!(
        namespace.get(&format!("pod/{name} pvc/{name}"), ".items[*].metadata.deletionTimestamp"),
        ""
    );

    link.set_down(false);
    until("all is gone", || {
        namespace.kubectl("get cacheclusters,pods,pvc -o name").succeed().is_empty().then_some(())
    });
    assert!(origins.script("describe").arg("kept").succeed().starts_with("kept 5 "));
    assert!(
        origins
            .script("describe")
            .arg("tidecache-volumes-v1/layers/")
            .succeed()
            .contains("/00000000 4096 ")
    );
}
