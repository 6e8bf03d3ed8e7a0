use std::{net::SocketAddr, process::Command};

use tidecache_e2e::{Namespace, Run, manifest, until};

fn redis(address: SocketAddr, password: &str, words: &str) -> String {
    let mut command = Command::new("redis-cli");
    command.env("REDISCLI_AUTH", password).args(["-u", &format!("redis://{address}")]);
    command.args(words.split(' ')).attempt("").unwrap_or_else(|error| error)
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn tenants_come_and_go_with_their_secrets_and_no_pod_is_replaced() {
    let namespace = Namespace::create("tenants");
    let spec = |tenants: &str| {
        format!(
            "{{cohorts: {{max: 2, capacity: 32Mi}}, coordinators: {{replicas: 1}}, tenants: [{tenants}]}}"
        )
    };
    namespace.apply(&spec(""));
    namespace.wait_for("Ready");
    let pods = namespace.get("pods", ".items[*].metadata.uid");
    let resp = namespace.expose("demo", 6379);
    let refusal = namespace
        .kubectl("apply -f -")
        .attempt(&manifest(&spec("{name: a, share: 1.5Gi}")))
        .unwrap_err();
    assert!(refusal.contains("add up to 1572864Ki, and 2 cohorts can hold 59392Ki"), "{refusal}");

    namespace.apply(&spec("{name: a, memcachedPort: 11212}, {name: b, credentialsSecret: theirs}"));
    let read = "get secret demo-tenant-a -o go-template={{.data.password|base64decode}}";
    let password =
        until("the operator has made a Secret", || namespace.kubectl(read).attempt("").ok());
    until("it can write", || (redis(resp, &password, "set key a") == "OK\n").then_some(()));
    let problem = || namespace.get("cachecluster demo", ".status.tenants[1].problem");
    until("the missing Secret is named", || {
        (problem() == "the Secret theirs does not exist").then_some(())
    });
    namespace.kubectl("create secret generic theirs --from-literal=password=second").succeed();
    until("the other has no key", || (redis(resp, "second", "dbsize") == "0\n").then_some(()));
    let server = format!("--servers={}", namespace.expose("demo", 11212));
    assert_eq!(Command::new("memccat").args([&server, "key"]).succeed(), "a\n");
    let charged = || namespace.get("cachecluster demo", ".status.tenants[0].chargedBytes");
    until("its charge is in the status", || (charged() != "0").then_some(()));

    namespace.apply(&spec(""));
    until("its Secret is gone", || namespace.kubectl(read).attempt("").err());
    until("it is refused", || redis(resp, &password, "get key").contains("NOAUTH").then_some(()));
    namespace.kubectl("get secret theirs").succeed();
    // The operator narrows the Role after it has removed the Secret.
    let rights = || namespace.get("role demo-coordinator", ".rules[*].resources");
    until("coordinators may read no Secret", || (!rights().contains("secrets")).then_some(()));
    assert_eq!(namespace.get("pods", ".items[*].metadata.uid"), pods);
}
