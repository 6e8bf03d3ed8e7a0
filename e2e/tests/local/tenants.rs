use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::{Command, Stdio},
};

use serde_json::Value;
use tidecache_e2e::{Dev, Run, cohorts, http, repository, spare_port, steady_size, total, until};

/// With tenants, a password that nobody has is refused, so this gives none.
fn status(dev: &Dev) -> Value {
    http::call(dev.address("admin"), "GET /api/status", b"").ok().text().parse().unwrap()
}

fn until_status(dev: &Dev, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
    until(what, || Some(status(dev)).filter(&holds))
}

fn start(spec: &str, size: usize) -> (Dev, String) {
    let dev = crate::dev(spec);
    let status = until_status(&dev, "all serve", |status| steady_size(status) == Some(size));
    (dev, cohorts(&status)[0]["respAddress"].as_str().unwrap().to_owned())
}

fn scene(dev: &Dev, name: &str) -> Command {
    let mut command = Command::new("python3");
    command.arg(repository("e2e/python/tenants.py")).arg(name);
    command.args(["grpc", "resp", "memcached"].map(|name| dev.address(name)));
    command
}

fn figure(status: &Value, tenant: usize, name: &str) -> u64 {
    status["tenants"][tenant][name].as_u64().unwrap_or_default()
}

#[test]
#[ignore = "needs Python's clients: run e2e/run"]
fn a_tenant_cannot_read_count_scan_or_flush_outside_its_key_space() {
    let dedicated = spare_port().local_addr().unwrap();
    let ads = format!("{{name: ads, share: 2Mi, memcachedPort: {}}}", dedicated.port());
    let (dev, cohort) =
        start(&format!("{{cohorts: {{min: 2}}, tenants: [{{name: search}}, {ads}]}}"), 2);
    scene(&dev, "isolation").args([dedicated.to_string(), cohort]).succeed();
}

#[test]
#[ignore = "needs Python's clients and promtool: run e2e/run"]
fn a_shared_entry_is_charged_once_a_free_rider_waits_and_a_rate_is_kept() {
    let tenants = "[{name: filler, keySpace: both}, {name: rider, keySpace: both, delaySharedHits: true}, {name: limited, requestsPerSecond: 100}]";
    let (dev, cohort) =
        start(&format!("{{cohorts: {{min: 2, copies: 2}}, tenants: {tenants}}}"), 2);
    until_status(&dev, "there are two copies", |status| status["unprotectedSlots"] == 0);
    scene(&dev, "sharing").arg(cohort).succeed();

    let status = until_status(&dev, "the figures are in", |status| {
        [0, 1].map(|tenant| figure(status, tenant, "entries")) == [8, 3]
            && figure(status, 1, "sharedHits") == 3
            && figure(status, 2, "refusedRequests") > 800
    });
    let [charged, saved] =
        ["chargedBytes", "savedBytes"].map(|name| [0, 1].map(|n| figure(&status, n, name)));
    assert!(
        (8 * 1000..8 * 1150).contains(&(charged[0] + charged[1])) && saved[0] == charged[1],
        "{status}"
    );
    let metrics = http::call(dev.address("admin"), "GET /metrics", b"").ok().text();
    Command::new("promtool").args(["check", "metrics"]).attempt(&metrics).unwrap();
    for line in
        ["shared_hits_total{tenant=\"rider\"} 3", "ripple_length_count{tenant=\"filler\"} 8"]
    {
        assert!(metrics.contains(&format!("\ntidecache_tenant_{line}\n")), "{metrics}");
    }
}

#[test]
#[ignore = "needs Python's clients: run e2e/run"]
fn a_tenant_that_floods_during_splits_and_a_merge_costs_its_neighbour_no_entry() {
    for (copies, eviction) in [(1, "S3Fifo"), (2, "SegmentedLru")] {
        let spec = |max: usize| {
            let cohorts =
                format!("{{max: {max}, capacity: 32Mi, copies: {copies}, eviction: {eviction}}}");
            format!(
                "{{cohorts: {cohorts}, tenants: [{{name: noisy, share: 14Mi}}, {{name: quiet, share: 14Mi}}]}}"
            )
        };
        let (dev, _) = start(&spec(copies), copies);
        let mut clients = scene(&dev, "flood");
        let mut clients = clients
            .arg((14 << 20).to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        BufReader::new(clients.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        until_status(&dev, "the cohorts are full", |status| figure(status, 0, "evictions") > 0);

        dev.edit(&spec(copies + 2));
        writeln!(clients.stdin.as_ref().unwrap()).unwrap();
        until_status(&dev, "they have split and are full again", |status| {
            steady_size(status) == Some(copies + 2)
                && total(status, "usedBytes") > total(status, "capacityBytes") / 10 * 9
        });
        dev.edit(&spec(copies));
        until_status(&dev, "they have merged", |status| steady_size(status) == Some(copies));
        assert!(clients.wait().unwrap().success());
        assert_eq!(figure(&status(&dev), 1, "evictions"), 0);
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn tenants_are_added_resized_and_removed_with_no_restart() {
    let dev = crate::dev("{}");
    let run = |password: &str, args: &[&str]| {
        dev.command(args).env("TIDECACHE_PASSWORD", password).attempt("")
    };
    run("", &["put", "key", "own"]).unwrap();
    let pid = cohorts(&status(&dev))[0]["pid"].clone();
    let apply = |tenant: &str, share_bytes: u64| {
        dev.edit(&format!("{{tenants: [{tenant}]}}"));
        until_status(&dev, "the edit is applied", |status| {
            figure(status, 0, "shareBytes") == share_bytes
        });
    };

    apply("{name: a, share: 4Mi, borrow: false}", 4 << 20);
    run("a", &["load", "fill", "--keys=3000", "--rate=20000"]).unwrap();
    until_status(&dev, "all are held", |status| figure(status, 0, "entries") == 3000);
    apply("{name: a, share: 1Mi, borrow: false}", 1 << 20);
    until_status(&dev, "it has shrunk", |status| {
        figure(status, 0, "chargedBytes").div_ceil(4096) == 256
    });

    let mut connection = TcpStream::connect(dev.address("resp")).unwrap();
    connection.write_all(b"AUTH a\r\n").unwrap();
    connection.read_exact(&mut [0; 5]).unwrap();
    apply("{name: b}", 16 << 20);
    assert_eq!(connection.read(&mut [0]).unwrap(), 0);
    assert!(run("a", &["get", "key"]).unwrap_err().contains("password is wrong"));
    let status = until_status(&dev, "its entries are gone", |status| total(status, "entries") == 1);
    let own = dev.command(&["get", "key"]).env_remove("TIDECACHE_PASSWORD").succeed();
    assert_eq!((&*own, &cohorts(&status)[0]["pid"]), ("own", &pid));
}
