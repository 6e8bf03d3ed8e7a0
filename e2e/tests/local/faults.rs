//! Faults under checked load. `Checker::take` fails on any stale read.

use std::process::{Command, Stdio};

use serde_json::Value;
use tidecache_e2e::{Checker, Dev, Process, Resp, Run, cohorts, total, until};

fn spec(count: usize, copies: usize, capacity: &str) -> String {
    format!("{{cohorts: {{min: {count}, max: {count}, copies: {copies}, capacity: {capacity}}}}}")
}

fn start(spec: &str, count: usize) -> (Dev, Checker, Value) {
    let dev = crate::dev(spec);
    let status = dev.until_steady("all serve", |status| cohorts(status).len() == count);
    let checker = Checker::start(dev.address("resp"), None);
    (dev, checker, status)
}

fn until_expelled(dev: &Dev, victim: &Value) {
    until("it has lost its ranges", || {
        let status = dev.status();
        let is_out = |cohort: &Value| cohort["name"] != victim["name"] || cohort["slots"] == 0;
        (status["ready"] == true && cohorts(&status).iter().all(is_out)).then_some(())
    });
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn a_cut_off_owner_that_returns_serves_nothing_old_even_to_clients_that_were_waiting_on_it() {
    for copies in [1, 2] {
        let (dev, checker, status) = start(&spec(2, copies, "64Mi"), 2);
        let victim = &cohorts(&status)[0];
        let [mut direct, mut routed] =
            [victim["respAddress"].as_str().unwrap(), dev.address("resp")]
                .map(|a| Resp::connect(a).unwrap());
        let key =
            (0..).find(|key| direct.ask(&format!("SET {key} old")).unwrap() == "+OK").unwrap();

        let paused = Process::of(victim).pause();
        until_expelled(&dev, victim);
        assert_eq!(
            routed.ask(&format!("GET {key}")).unwrap(),
            if copies == 2 { "old" } else { "$-1" }
        );
        assert_eq!(routed.ask(&format!("SET {key} new")).unwrap(), "+OK");
        // With no coordinator to tell it, only its lease keeps it from answering.
        let coordinator = Process::of(&serde_json::json!({"pid": dev.pid()})).pause();
        drop(paused);
        let reply = std::thread::scope(|scope| {
            let reply = scope.spawn(|| direct.ask(&format!("GET {key}")).unwrap());
            std::thread::sleep(std::time::Duration::from_millis(300));
            drop(coordinator);
            reply.join().unwrap()
        });
        assert!(reply.starts_with("-MOVED"), "{reply}");
        dev.until_steady("it serves again", |status| cohorts(status).len() == 2);
        assert_eq!(checker.take(&format!("cut off, {copies} copies")).lost == 0, copies == 2);
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn a_process_that_takes_a_dead_cohorts_address_at_once_is_not_taken_for_it() {
    for is_ours in [true, false] {
        let (dev, checker, status) = start(&spec(3, 2, "64Mi"), 3);
        let victim = &cohorts(&status)[0];
        let ring = std::fs::read(dev.folder.path().join("state/ring.json")).unwrap();
        let ring: Value = serde_json::from_slice(&ring).unwrap();
        let member = ring["members"]
            .as_array()
            .unwrap()
            .iter()
            .find(|member| member["name"] == victim["name"])
            .unwrap();
        let cluster_id = if is_ours { ring["clusterId"].as_str().unwrap() } else { "another" };
        let mut successor = Command::new(crate::binary());
        successor
            .args([
                "cohort",
                "--supervised",
                "--capacity=64Mi",
                "--index=BPlusTree",
                "--eviction=Lru",
                "--cluster-id",
                cluster_id,
            ])
            .args(["--name", victim["name"].as_str().unwrap()])
            .args(
                ["control", "hop", "grpc", "resp", "memcached"]
                    .map(|port| format!("--{port}=127.0.0.1:{}", member["ports"][port])),
            )
            .stdin(Stdio::piped())
            .stdout(Stdio::null());

        Process::of(victim).kill();
        let address = victim["respAddress"].as_str().unwrap();
        until("its ports are free", || Resp::connect(address).err());
        let mut successor = successor.spawn().unwrap();
        let mut direct = until("it listens", || Resp::connect(address).ok());
        until_expelled(&dev, victim);
        dev.until_steady("there are three again", |status| cohorts(status).len() == 3);
        assert_eq!(
            checker
                .take(if is_ours { "an empty restart" } else { "another cluster's cohort" })
                .lost,
            0
        );
        assert_eq!(direct.ask("DBSIZE").unwrap(), ":0");
        drop(successor.stdin.take());
        successor.wait().unwrap();
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn six_cohorts_at_40_percent_become_three_with_nothing_lost() {
    for copies in [1, 2] {
        let (dev, checker, _) = start(&spec(6, copies, "16Mi"), 6);
        let keys = format!("--keys={}", 33_000 / copies);
        dev.command(&["load", "fill", &keys, "--rate=50000"]).succeed();
        let before = dev.until_steady("all are counted", |status| {
            total(status, "entries") == 1000 + 33_000 / copies as u64
        });
        assert!(100 * total(&before, "usedBytes") >= 40 * total(&before, "capacityBytes"));
        dev.edit(&spec(3, copies, "16Mi"));
        let after = dev.until_steady("three are left", |status| cohorts(status).len() == 3);
        let tally = checker.take(&format!("6 to 3, {copies} copies"));
        assert_eq!((tally.lost, tally.failed, total(&after, "evictions")), (0, 0, 0));
        dev.command(&["load", "read", &keys, "--rate=50000"]).succeed();
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn a_target_with_too_little_room_takes_only_what_fits() {
    let (dev, checker, _) = start(&spec(2, 2, "64Mi"), 2);
    dev.command(&["load", "fill", "--keys=20000", "--rate=50000"]).succeed();
    dev.until_steady("all are counted", |status| total(status, "entries") == 21_000);
    dev.edit("{cohorts: {min: 2, max: 16, copies: 2, capacity: 8Mi}, scaling: {policy: Forecast}}");
    let status = dev.until_steady("all are small", |status| {
        cohorts(status).iter().all(|c| c["capacityBytes"] == 8 << 20)
    });
    let tally = checker.take("small targets");
    assert_eq!((tally.lost, tally.failed, total(&status, "evictions")), (0, 0, 0));
    dev.command(&["load", "read", "--keys=20000", "--rate=50000"]).succeed();
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn one_hot_key_is_named_and_launches_next_to_nothing() {
    let dev = crate::dev("{scaling: {policy: Forecast, targetRatePerCohort: 500}}");
    let mut client = Resp::connect(dev.address("resp")).unwrap();
    let started = std::time::Instant::now();
    while started.elapsed().as_secs() < 4 {
        client.ask("GET front-page").unwrap();
    }
    let status = dev.command(&["status"]).succeed();
    assert!(
        status.contains("\"front-page\" is a hot key") && cohorts(&dev.status()).len() <= 2,
        "{status}"
    );
}
