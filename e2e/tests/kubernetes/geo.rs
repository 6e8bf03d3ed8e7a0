use serde_json::json;
use tidecache_e2e::{Namespace, Run, certificate, until};

#[test]
#[ignore = "needs Kubernetes and openssl: run e2e/run"]
fn three_sites_keep_every_acknowledged_write_across_a_restart_of_all_their_pods() {
    const NAMES: [&str; 3] = ["north", "south", "west"];
    let secret = certificate(tempfile::tempdir().unwrap().path());
    let namespaces = NAMES.map(Namespace::create);
    let sites =
        NAMES.map(|name| json!({"name": name, "endpoint": format!("demo-geo.{name}.svc:7404")}));
    let groups = ["Abd", "Cas"]
        .map(|protocol| json!({"prefix": format!("{protocol}$(POD_NAME)/"), "protocol": protocol}));
    for (name, namespace) in NAMES.iter().zip(&namespaces) {
        namespace.provide_disks(1);
        let geo = json!({"site": name, "planner": "north", "sites": sites, "groups": groups, "tlsSecret": "tls", "disk": {"storageClassName": name}});
        namespace.apply(
            &(json!({"coordinators": {"replicas": 1}, "cohorts": {"capacity": "4Mi"}, "geo": geo})
                .to_string()
                + &secret),
        );
    }
    namespaces.iter().for_each(|namespace| namespace.wait_for("GeoReady"));
    assert!(namespaces[0].get("configmap demo-site", ".data").contains(r#"epoch\":1"#));
    let endpoints = namespaces
        .each_ref()
        .map(|namespace| (namespace.expose("demo", 7400).to_string(), namespace.password()));
    let geo = |site: usize, words: &[&str]| {
        let mut command = std::process::Command::new(tidecache_e2e::binary());
        let (endpoint, password) = &endpoints[site % 3];
        command
            .arg("geo")
            .args(words)
            .args(["--endpoint", endpoint])
            .env("TIDECACHE_PASSWORD", password)
            .attempt("")
    };
    let keys: Vec<_> =
        (0..30).map(|n| format!("{}{n}", groups[n % 2]["prefix"].as_str().unwrap())).collect();
    keys.iter().enumerate().for_each(|(n, key)| _ = geo(n, &["put", key, key]).unwrap());
    geo(1, &["delete", &keys[0]]).unwrap();

    namespaces.iter().for_each(|namespace| {
        _ = namespace.kubectl("delete pods --all --grace-period=0 --force").succeed()
    });
    for site in 0..3 {
        until("it serves again", || {
            geo(site, &["get", &keys[0]]).is_err_and(|said| said == "not found\n").then_some(())
        });
    }
    for (n, key) in keys.iter().enumerate().skip(1) {
        assert_eq!(
            until("it is read", || geo(n + 1, &["get", key])
                .map_err(|said| assert_ne!(said, "not found\n"))
                .ok()),
            *key
        );
    }
}
