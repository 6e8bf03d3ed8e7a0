use std::{
    fs,
    io::Write,
    process::{Child, Command, Stdio},
    time::Instant,
};

use serde_json::json;
use tidecache_e2e::{Dev, Run, certificate, cohorts, is_full_run, nbd, repository, secret, until};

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

/// Killed when it is dropped. A client that has lost its network would never end by itself.
struct Client(Child);

impl Drop for Client {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Runs `ip` in the network namespace of a process.
fn ip(pid: u32, words: &str) {
    let target = format!("--target={pid}");
    Command::new("nsenter").args(["--net", &target, "ip"]).args(words.split(' ')).succeed();
}

#[test]
#[ignore = "needs root, qemu-io and over a minute: run e2e/run with E2E_FULL"]
fn a_writer_whose_host_vanishes_loses_its_volume() {
    const IS_ISOLATED: &str = "E2E_IN_NAMESPACE";
    if !is_full_run() {
        return eprintln!("\n*** SKIPPED: the keepalive takes a minute; set E2E_FULL ***\n");
    }
    if std::env::var_os(IS_ISOLATED).is_none() {
        // The test runs again in a network namespace of its own, and so changes no real link.
        let name = std::thread::current().name().unwrap().to_owned();
        let mut again = Command::new("unshare");
        again.arg("--net").arg(std::env::current_exe().unwrap()).env(IS_ISOLATED, "1");
        let output = again.args(["--ignored", "--nocapture", "--exact", &name]).succeed();
        assert!(output.contains("1 passed"), "{output}");
        return print!("{output}");
    }
    let server = std::process::id();
    ip(server, "link set lo up");
    let bucket = json!({"name": "media", "volumes": {}, "origins": [{"url": "file://o"}]});
    let spec = json!({"edge": {"buckets": [bucket]}}).to_string();
    let dev = Dev::start_with(crate::binary(), &spec, |dev| dev.arg("--nbd=0.0.0.0:10809"));
    dev.command(&["volume", "create", "media/disk", "--size=1Mi"]).succeed();
    let has_writer = || dev.command(&["volume", "list", "media"]).succeed().contains("yes");

    let mut qemu = Command::new("unshare");
    let mut qemu = Client(qemu.args(["--net", "qemu-io"]).stdin(Stdio::piped()).spawn().unwrap());
    let client = qemu.0.id();
    let namespace = |pid| fs::read_link(format!("/proc/{pid}/ns/net")).unwrap();
    until("the client has its namespace", || {
        (namespace(client) != namespace(server)).then_some(())
    });
    ip(server, &format!("link add wire type veth peer name wire netns {client}"));
    for (pid, address) in [(server, "192.0.2.1"), (client, "192.0.2.2")] {
        ip(pid, &format!("address add {address}/24 dev wire"));
        ip(pid, "link set wire up");
    }
    let mut commands = qemu.0.stdin.take().unwrap();
    writeln!(commands, "open -o driver=raw nbd://192.0.2.1/media/disk").unwrap();
    until("it writes", || {
        writeln!(commands, "write 0 512").unwrap();
        has_writer().then_some(())
    });

    // With no address, its host answers nothing, not even with a reset.
    ip(client, "address flush dev wire");
    let vanished = Instant::now();
    assert!(has_writer());
    until("the volume has no writer", || (!has_writer()).then_some(()));
    println!("the writer lost the volume after {:.0?}", vanished.elapsed());
    nbd::Client::connect("127.0.0.1:10809", "media/disk").unwrap().write(0, b"the next writer");
}
