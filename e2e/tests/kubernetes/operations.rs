use std::time::Duration;

use serde_json::Value;
use tidecache_e2e::{Namespace, Resp, Run, cohorts, http, kubectl, manifest, until};

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn it_scales_and_pauses_on_request_keeps_others_marks_and_writes_nothing_when_idle() {
    let namespace = Namespace::create("day-two");
    let broken = manifest("{pods: {tolerations: [{kye: a}]}}").replace("demo", "broken");
    namespace.kubectl("apply -f -").attempt(&broken).unwrap();
    // The status is read through the API server, which no pod selector admits.
    let policy = "{enabled: true, monitors: [{ipBlock: {cidr: 0.0.0.0/0}}]}";
    namespace.apply(&format!(
        "{{coordinators: {{replicas: 1}}, security: {{networkPolicy: {policy}}}}}"
    ));
    namespace.wait_for("Ready");
    assert!(
        namespace.get("cachecluster broken", ".status.conditions").contains("unknown field kye")
    );

    let marked = [
        "cachecluster/demo",
        "service/demo",
        "deployment/demo-coordinator",
        "configmap/demo-ring",
        "networkpolicy/demo",
    ];
    let mark = |finalizers: &str| {
        let patch =
            format!(r#"{{"metadata":{{"labels":{{"owner":"other"}},"finalizers":{finalizers}}}}}"#);
        marked.map(|object| {
            namespace.kubectl(&format!("patch {object} --type=merge -p {patch}")).succeed()
        })
    };
    mark(r#"["example.org/keep"]"#);
    namespace
        .kubectl(r#"patch cachecluster demo --type=merge -p {"spec":{"paused":true}}"#)
        .succeed();
    namespace.kubectl("scale cachecluster demo --replicas=2").succeed();
    until("the operator has seen both", || {
        (namespace.get("cachecluster demo", ".status.observedGeneration") == "3").then_some(())
    });
    assert_eq!(
        (namespace.condition("Scaling", "reason"), cohorts(&namespace.status()).len()),
        ("Paused".into(), 1)
    );
    namespace
        .kubectl(r#"patch cachecluster demo --type=merge -p {"spec":{"paused":false}}"#)
        .succeed();
    namespace.until_size(|cohorts| cohorts == 2);
    for object in marked {
        assert_eq!(
            [".metadata.labels.owner", ".metadata.finalizers[0]"]
                .map(|path| namespace.get(object, path)),
            ["other", "example.org/keep"]
        );
    }
    mark("[]");

    // Longer than the time between the operator's checks of its objects.
    let kinds = "cacheclusters,pods,services,deployments,configmaps,secrets,leases,pdb,networkpolicies,roles,events";
    let versions = || namespace.get(kinds, ".items[*].metadata.resourceVersion");
    until("nothing is written for 17 s", || {
        let before = versions();
        std::thread::sleep(Duration::from_secs(17));
        (versions() == before).then_some(())
    });
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn a_second_operator_takes_over_when_the_leader_goes() {
    let namespace = Namespace::create("operators");
    let operators = |args: &str| kubectl(&format!("--namespace=tidecache {args}")).succeed();
    let holder = || operators("get lease tidecache-operator -o jsonpath={.spec.holderIdentity}");
    let first = until("one leads", || Some(holder()).filter(|pod| !pod.is_empty()));
    operators(&format!("delete pod {first} --ignore-not-found"));
    until("another leads", || Some(holder()).filter(|pod| !pod.is_empty() && *pod != first));
    namespace.apply("{coordinators: {replicas: 1}}");
    namespace.wait_for("Ready");
    assert_eq!(
        namespace.get("pods -l tidecache.dev/role=cohort", ".items[*].metadata.name"),
        "demo-cohort-0"
    );
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn by_default_a_stranger_is_refused_on_every_port_and_no_secret_is_shown() {
    let namespace = Namespace::create("strangers");
    namespace.apply(r#"{coordinators: {replicas: 1}, readThrough: {url: "http://user:hunter2@127.0.0.1:1/{key}"}}"#);
    namespace.wait_for("Ready");
    let password = namespace.password();
    for service in ["demo", "demo-cohorts"] {
        let mut client = Resp::connect(&namespace.expose(service, 6379).to_string()).unwrap();
        let requests =
            ["SET key value", "AUTH wrong", &format!("AUTH {password}"), "SET key value"];
        let replies = requests
            .map(|request| client.ask(request).unwrap().split(' ').next().unwrap().to_owned());
        assert_eq!(replies, ["-NOAUTH", "-WRONGPASS", "+OK", "+OK"]);
        assert!(!client.ask("GET absent").unwrap().contains("hunter2"));
        let mut memcached = Resp::connect(&namespace.expose(service, 11211).to_string()).unwrap();
        assert_eq!(memcached.ask("get key").unwrap(), "CLIENT_ERROR unauthenticated");
    }
    let cohort = format!("http://{}", namespace.get("pod demo-cohort-0", ".status.podIP"));
    let coordinator =
        format!("http://{}", namespace.get("pods -l tidecache.dev/role=coordinator", "..podIP"));
    let call = |url: String| {
        namespace
            .kubectl(&format!("exec demo-cohort-0 -- /tidecache status --endpoint={url}"))
            .attempt("")
            .unwrap_err()
    };
    assert!(call(format!("{coordinator}:7400")).contains("Unauthenticated"));
    // In the clear, an internal port does not get as far as saying that it has no such call.
    for internal in [call(format!("{coordinator}:7402")), call(format!("{cohort}:7402"))] {
        assert!(
            internal.contains("exit code 2") && !internal.contains("Unimplemented"),
            "{internal}"
        );
    }

    let logs = namespace.kubectl("logs --tail=-1 -l tidecache.dev/cluster").succeed();
    assert!(
        logs.lines().count() > 0
            && logs
                .lines()
                .all(|line| line.parse::<Value>().is_ok_and(|line| line["level"].is_string())),
        "{logs}"
    );
    let admin = namespace.expose("demo", 7401).to_string();
    let shown = [
        logs,
        kubectl("--namespace=tidecache logs --tail=-1 -l app.kubernetes.io/component=operator")
            .succeed(),
        namespace.get("cachecluster demo", ".status"),
        namespace.kubectl("get pods,events -o yaml").succeed(),
        http::call(&admin, "GET /api/status", b"").ok().text(),
        http::call(&admin, "GET /metrics", b"").ok().text(),
    ];
    assert!(shown.iter().all(|text| !text.contains(&password) && !text.contains("hunter2")));
    let may = |who: &str, what: &str| {
        namespace
            .kubectl(&format!("auth can-i --as=system:serviceaccount:{who} {what}"))
            .attempt("")
            .is_ok()
    };
    assert!(
        !may("strangers:demo-coordinator", "get secrets")
            && !may("tidecache:tidecache-operator", "list secrets")
    );
}
