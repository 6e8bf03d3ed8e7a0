use std::process::Command;

use serde_json::json;
use tidecache_e2e::{Origins, Run, certificate, http, s3_client, secret};

#[test]
#[ignore = "needs Chromium: run e2e/run"]
fn chromium_signs_in_and_watches_a_split_appear() {
    let origins = ["a", "b", "c"].map(|name| json!({"url": format!("file://origins/{name}")}));
    let spec = json!({
        "cohorts": {"capacity": "16Mi"},
        "tenants": [{"name": "search", "share": "4Mi", "credentialsSecret": "search"}],
        "edge": {"buckets": [{"name": "media", "erasure": {"data": 2, "parity": 1}, "origins": origins}]},
        "security": {"credentialsSecret": "clients"},
    });
    let dev = crate::dev(
        &(Origins::with_secrets(&spec) + &secret("search", json!({"password": "searching"}))),
    );
    let mut browser = s3_client("console.py", &format!("http://{}", dev.address("s3")));
    browser.envs(std::env::var_os("E2E_SCREENSHOTS").map(|folder| ("E2E_SCREENSHOTS", folder)));
    browser.env("HOME", dev.folder.path());
    let url = format!("http://{}/", dev.address("admin"));
    assert_eq!(browser.args([&url, "the-clients-secret", dev.address("resp")]).succeed(), "ok\n");
    assert!(!http::call(dev.address("admin"), "GET /api/status", b"").ok().text().contains("<img"));
}

#[test]
#[ignore = "needs curl and openssl: run e2e/run"]
fn the_admin_port_of_a_cluster_with_tls_takes_both_https_and_plain_probes() {
    let folder = tempfile::tempdir().unwrap();
    let spec = json!({"security": {"credentialsSecret": "clients", "tlsSecret": "tls"}});
    let dev = crate::dev(&(Origins::with_secrets(&spec) + &certificate(folder.path())));
    let curl = |user: &str| {
        Command::new("curl")
            .current_dir(&folder)
            .args([
                "--silent",
                "--fail-with-body",
                "--noproxy",
                "*",
                "--cacert",
                "ca.crt",
                "--user",
                user,
            ])
            .arg(format!("https://{}/api/console", dev.address("admin")))
            .attempt("")
    };
    assert!(curl("client:the-clients-secret").unwrap().starts_with(r#"{"name":"demo""#));
    assert_eq!(curl("client:wrong").unwrap_err(), "The password is wrong.");
    assert_eq!(http::call(dev.address("admin"), "GET /readyz", b"").text(), "ready\n");
    assert_eq!(http::call(dev.address("admin"), "POST /api/console", b"").status, 405);
}
