use std::{
    collections::BTreeSet,
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use serde_json::json;
use tidecache_e2e::{Namespace, Run, certificate_for, host_address, http, repository, until};

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn an_edge_cohort_reads_over_a_private_authority_while_its_web_identitys_keys_rotate() {
    let namespace = Namespace::create("identity");
    let folder = tempfile::tempdir().unwrap();
    let host = host_address();
    let secret = certificate_for(folder.path(), host);
    let mut server = Command::new("python3");
    server.arg(repository("e2e/python/web_identity.py")).arg(host.to_string()).arg(folder.path());
    let mut server = server.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let port = BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let url = format!("https://{host}:{port}");

    namespace.kubectl("create serviceaccount cache").succeed();
    let identity =
        json!({"roleArn": "arn:a", "audience": "https://issuer.example/a", "stsEndpoint": url});
    let origin =
        json!({"url": "s3://lake", "endpoint": url, "caSecret": "tls", "webIdentity": identity});
    let spec = json!({
        "coordinators": {"replicas": 1},
        "security": {"allowAnonymous": true},
        "pods": {"serviceAccountName": "cache"},
        "edge": {"cohorts": {"capacity": "16Mi"}, "buckets": [{"name": "media", "origins": [origin]}]},
    });
    namespace.apply(&format!("{spec}{secret}"));
    namespace.wait_for("Ready");
    let s3 = namespace.expose("demo-s3", 9000).to_string();
    let mut sessions = BTreeSet::new();
    until("it has read with three sets of keys", || {
        sessions.insert(http::call(&s3, "GET /media/key", b"").ok().text());
        (sessions.len() == 3).then_some(())
    });
    drop(server.stdin.take());
    assert!(server.wait().unwrap().success());
}
