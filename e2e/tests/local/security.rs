use std::process::Command;

use serde_json::json;
use tidecache_e2e::{Run, certificate, cohorts, repository, secret, until};

#[test]
#[ignore = "needs Python's clients and openssl: run e2e/run"]
fn every_client_port_takes_tls_and_a_password_and_both_can_be_rotated() {
    let folder = tempfile::tempdir().unwrap();
    let spec = |passwords| {
        let spec = "{cohorts: {min: 2}, security: {credentialsSecret: clients, tlsSecret: tls}}";
        [spec, &secret("clients", passwords), &certificate(folder.path())].concat()
    };
    let dev = crate::dev(&spec(json!({"username": "shop", "password": "first"})));
    let tidecache = |args: &[&str], password: &str| {
        let mut command = dev.command(args);
        command
            .env("TIDECACHE_ENDPOINT", format!("https://{}", dev.address("grpc")))
            .env("TIDECACHE_PASSWORD", password);
        command.env("TIDECACHE_CA", folder.path().join("ca.crt")).attempt("")
    };
    let status = until("both serve", || {
        let status: serde_json::Value =
            tidecache(&["status", "--json"], "first").unwrap().parse().unwrap();
        (tidecache_e2e::steady_size(&status) == Some(2)).then_some(status)
    });
    let clients = |password: &str| {
        let direct = ["grpcAddress", "respAddress", "memcachedAddress"]
            .map(|name| cohorts(&status)[0][name].as_str().unwrap());
        Command::new("python3")
            .arg(repository("e2e/python/secured.py"))
            .arg(folder.path().join("ca.crt"))
            .arg(password)
            .args(["grpc", "resp", "memcached"].map(|name| dev.address(name)))
            .args(direct)
            .attempt("")
    };
    clients("first").unwrap();
    assert!(tidecache(&["get", "key"], "second").unwrap_err().contains("password is wrong"));
    assert!(dev.command(&["status"]).attempt("").is_err());

    dev.edit(&spec(json!({"username": "shop", "password": "second", "previousPassword": "first"})));
    until("the new certificate and password are in use", || clients("second").ok());
    assert_eq!(tidecache(&["get", "large"], "first").unwrap().len(), 5 << 20);
    dev.edit(&spec(json!({"username": "shop", "password": "second"})));
    until("they are rotated again", || tidecache(&["status"], "second").ok());
    until("the old password is refused", || tidecache(&["status"], "first").err());
    assert!(!dev.log().contains("second"));
}
