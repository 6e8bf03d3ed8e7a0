//! The binary, as a user runs it.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::{Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tidecache_e2e::{Dev, Resp, Run, cohorts, manifest, secret, spare_port, total, until};

const BINARY: &str = env!("CARGO_BIN_EXE_tidecache");

fn pids(status: &Value) -> Vec<i32> {
    cohorts(status).iter().map(|cohort| cohort["pid"].as_i64().unwrap() as i32).collect()
}

fn signal(pid: i32, signal: Signal) {
    kill_process(Pid::from_raw(pid).unwrap(), signal).unwrap();
}

fn until_ended(pids: &[i32]) {
    // A zombie has ended too; an init that reaps nothing leaves them.
    let state =
        |pid: &i32| Command::new("ps").args(["-o", "stat=", "-p", &pid.to_string()]).attempt("");
    until("the cohorts end", || {
        pids.iter()
            .all(|pid| !state(pid).is_ok_and(|state| !state.trim().starts_with('Z')))
            .then_some(())
    });
}

#[test]
fn the_demo_scales_out_and_in_with_nothing_lost() {
    let output = Command::new(BINARY).arg("demo").succeed();
    assert!(
        output.contains("and back to 1.")
            && output.contains("In the flood the cluster had 1 at most")
            && output.ends_with("0 failed, 0 entries lost, 0 wrong values.\n"),
        "{output}"
    );
}

#[test]
fn values_go_in_and_out_byte_for_byte_and_a_miss_has_its_own_exit_code() {
    let dev = Dev::start(BINARY, "{}");
    let value: Vec<u8> = (0..=255).cycle().take(5 << 20).collect();
    assert!(dev.command(&["put", "key", "-"]).feed(&value).status.success());
    assert!(dev.command(&["get", "key"]).feed(b"").stdout == value);
    dev.command(&["delete", "key"]).succeed();
    assert_eq!(dev.command(&["get", "key"]).feed(b"").status.code(), Some(1));

    dev.command(&["put", "brief", "-1", "--ttl=1ms"]).succeed();
    until("it expires", || dev.command(&["get", "brief"]).attempt("").err());
    let refused = dev.command(&["get", &"k".repeat(5000)]).feed(b"");
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("the limit is 4096 bytes"));
}

#[test]
fn the_admin_port_gives_the_same_status_as_the_command() {
    let dev = Dev::start(BINARY, "{cohorts: {capacity: 8Mi}}");
    let status = dev.until_steady("it has settled", |_| true);
    let fetch = |path: &str| {
        let mut socket = TcpStream::connect(dev.address("admin")).unwrap();
        let mut response = String::new();
        write!(socket, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        socket.read_to_string(&mut response).unwrap();
        response.split_once("\r\n\r\n").unwrap().1.to_owned()
    };
    assert_eq!(
        (fetch("/readyz"), fetch("/api/status").parse::<Value>().unwrap()),
        ("ready\n".into(), status.clone())
    );
    let cohort = &status["cohorts"][0];
    assert_eq!(
        [&cohort["name"], &cohort["pool"], &cohort["capacityBytes"]],
        [&json!("demo-cohort-0"), &json!("keys"), &json!(8 << 20)]
    );
}

#[test]
fn replay_counts_hits_misses_and_values_that_are_not_its_own() {
    let dev = Dev::start(BINARY, "{}");
    dev.command(&["put", "c", "foreign"]).succeed();
    let output = dev
        .command(&["replay", "-", "--key-column=id", "--json"])
        .feed(b"op,id\nr,a\nr,b\nr,a\nr,c\n");
    let expected = json!({"requests": 4, "hits": 2, "misses": 2, "errors": 0, "wrongValues": 1});
    assert_eq!(
        (serde_json::from_slice::<Value>(&output.stdout).unwrap(), output.status.code()),
        (expected, Some(2))
    );
}

#[test]
fn a_wrong_manifest_is_refused_with_its_path() {
    let refusal = Command::new(BINARY)
        .args(["dev", "-f", "/dev/stdin"])
        .attempt(&manifest("{cohorts: {min: 9}}"));
    assert_eq!(
        refusal.unwrap_err(),
        "error: /dev/stdin: spec.cohorts.min: must not be more than max (8)\n"
    );
}

#[test]
fn edits_are_followed_without_loss_and_a_wrong_one_is_ignored() {
    let dev = Dev::start(BINARY, "{}");
    dev.command(&["load", "fill", "--keys=500", "--rate=5000"]).succeed();
    dev.edit("{cohorts: {min: 3}}");
    let old = pids(&dev.until_steady("it grows", |status| cohorts(status).len() == 3));
    dev.edit("{cohorts: {min: three}}");
    until("the edit is refused", || dev.log().contains("spec.cohorts.min: ").then_some(()));
    dev.edit("{cohorts: {max: 1, capacity: 16Mi, index: CountingBloom, eviction: Lru}}");
    dev.until_steady("it is replaced", |status| total(status, "capacityBytes") == 16 << 20);
    dev.command(&["load", "read", "--keys=500", "--rate=5000"]).succeed();
    until_ended(&old);
}

#[test]
fn an_edit_that_breaks_a_secret_is_refused() {
    let spec =
        |keys| format!("{{security: {{credentialsSecret: users}}}}{}", secret("users", keys));
    let dev = Dev::start(BINARY, &spec(json!({"password": "first"})));
    dev.edit(&spec(json!({"pasword": "second"})));
    until("it is refused", || dev.log().contains("users has no key password").then_some(()));
    assert!(!dev.log().contains("applying"));
    dev.command(&["status", "--password=first"]).succeed();
}

#[test]
fn only_a_connection_that_signs_in_stays_open() {
    let users = secret("users", json!({"password": "first"}));
    let dev = Dev::start(BINARY, &format!("{{security: {{credentialsSecret: users}}}}{users}"));
    let mut known = Resp::connect(dev.address("resp")).unwrap();
    assert_eq!(known.ask("AUTH first").unwrap(), "+OK");
    for mut stranger in
        ["resp", "memcached"].map(|port| TcpStream::connect(dev.address(port)).unwrap())
    {
        stranger.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        assert_eq!(stranger.read(&mut [0]).unwrap(), 0);
    }
    assert_eq!(known.ask("PING").unwrap(), "+PONG");
}

#[test]
fn a_killed_cohort_is_replaced() {
    let dev = Dev::start(BINARY, "{}");
    let first = pids(&dev.status());
    signal(first[0], Signal::KILL);
    dev.until_steady("another serves", |status| pids(status) != first);
    dev.command(&["put", "key", "value"]).succeed();
}

#[test]
fn cohorts_never_outlive_dev_and_its_state_folder_can_be_used_again() {
    let mut dev = Dev::start(BINARY, "{cohorts: {min: 2}}");
    let before = dev.until_steady("both serve", |status| cohorts(status).len() == 2);
    dev.kill();
    until_ended(&pids(&before));

    dev.restart();
    let after = dev.until_steady("both serve", |status| cohorts(status).len() == 2);
    assert!(after["epoch"].as_u64() > before["epoch"].as_u64());
    signal(dev.pid() as i32, Signal::TERM);
    until_ended(&pids(&after));
}

#[test]
fn a_watch_shows_the_hits_of_each_second_and_why_a_cohort_came() {
    let dev = Dev::start(BINARY, "{}");
    let mut watch = dev.command(&["status", "--watch"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines =
        BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap).take(1000);
    let mut shows = |text| lines.any(|line| line.contains(text));
    let began = shows("keys: 0 requests a second, no reads");
    dev.command(&["load", "fill", "--keys=100"]).succeed();
    let has_hits = shows("100.0% hits");
    dev.edit("{cohorts: {min: 2}}");
    let has_reason = shows("ago  launched demo-cohort-1: there are fewer cohorts than min");
    watch.kill().and(watch.wait()).unwrap();
    assert_eq!([began, has_hits, has_reason], [true; 3]);
}

#[test]
fn with_wait_a_client_outlasts_a_refused_connection() {
    let address = spare_port().local_addr().unwrap();
    let dev = Dev::start(BINARY, "{}");
    let put = |wait| {
        dev.command(&["put", "key", "value", &format!("--endpoint={address}"), wait]).attempt("")
    };
    std::thread::scope(|scope| {
        let patient = scope.spawn(|| put("--wait=2m"));
        assert!(put("--wait=300ms").unwrap_err().contains("cannot connect"));
        let _later = Dev::start_with(BINARY, "{}", |dev| dev.arg(format!("--grpc={address}")));
        patient.join().unwrap().unwrap();
    });
}

#[test]
fn status_says_when_max_holds_a_cluster_back() {
    let dev = Dev::start(BINARY, "{cohorts: {max: 1, capacity: 4Mi}}");
    assert_eq!(dev.until_steady("it has settled", |_| true)["saturated"], false);
    dev.command(&["load", "fill", "--keys=150", "--value-size=10Ki"]).succeed();
    until("it says so", || {
        dev.command(&["status"]).succeed().find("more cohorts than spec.cohorts.max")
    });
}
