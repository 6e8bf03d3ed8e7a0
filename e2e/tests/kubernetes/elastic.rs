//! Scale: a large cohort's drain, more coordinators, and an upgrade from the last release.

use std::process::Command;

use serde_json::Value;
use tidecache_api::slot::{SLOT_COUNT, slot_of};
use tidecache_e2e::{
    Namespace, Process, Run, cohorts, helm, http, is_full_run, kubectl, repository, total, until,
};

/// `tidecache bench server` with these flags, through the coordinators.
fn bench(namespace: &Namespace, address: &str, flags: &str) -> Command {
    let mut command = Command::new(tidecache_e2e::binary());
    command.args(["bench", "server", address, "--passwords", &namespace.password()]);
    command.args(flags.split(' '));
    command
}

/// It runs alone.
#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn a_cohort_of_4_gib_drains_whole_and_killed_halfway_loses_only_what_it_still_had() {
    const KEYS: u64 = 29_000_000;
    if !is_full_run() {
        return eprintln!("\n*** SKIPPED: only E2E_FULL drains 4 GiB ***\n");
    }
    let namespace = Namespace::create("large");
    namespace.apply("{cohorts: {min: 1, max: 1, capacity: 6Gi}, coordinators: {replicas: 1}}");
    namespace.until_size(|cohorts| cohorts == 1);
    let checker = namespace.checker();
    let fill = format!("--operation=fill --keys={KEYS} --connections=8 --pipeline=256");
    bench(&namespace, checker.address(), &fill).succeed();
    let has_all = |status: &Value| total(status, "entries") == KEYS + 1000;
    let before = until("all are counted", || Some(namespace.status()).filter(has_all));
    assert!(total(&before, "entryBytes") >= 4 << 30, "{before}");
    let delete = |status: &Value| {
        let name = cohorts(status)[0]["name"].as_str().unwrap().to_owned();
        namespace.kubectl(&format!("delete pod {name} --wait=false")).succeed();
        name
    };
    let until_replaced = |name: &str| {
        until("another has all the slots", || {
            Some(namespace.until_size(|n| n == 1)).filter(|it| cohorts(it)[0]["name"] != name)
        })
    };

    let started = std::time::Instant::now();
    let drained = until_replaced(&delete(&before));
    let tally = checker.take(&format!("drained in {:.0?}", started.elapsed()));
    assert!(has_all(&drained) && (tally.lost, tally.failed) == (0, 0), "{drained}");

    let admin = namespace.expose("demo", 7401).to_string();
    let name = delete(&drained);
    let handed_over = || {
        let status: Value = http::call(&admin, "GET /api/status", b"").text().parse().unwrap();
        let others = cohorts(&status).iter().filter(|cohort| cohort["name"] != name);
        others.map(|cohort| cohort["slots"].as_u64().unwrap()).sum::<u64>()
    };
    until("half has moved", || (handed_over() >= SLOT_COUNT as u64 / 2).then_some(()));
    let uid = namespace.get("cachecluster demo", ".metadata.uid");
    Process::with(&[&format!("--cluster-id={uid}"), &format!("--name={name}")]).unwrap().kill();
    // A round that was open may still commit. The rest waits for the lease, which takes 2 s.
    std::thread::sleep(std::time::Duration::from_secs(1));
    let slots = handed_over();
    let is_moved = |n: &u64| u64::from(slot_of(format!("key:{n:012}").as_bytes())) < slots;
    let saved = (0..KEYS).filter(is_moved).count() as u64;
    let left = total(&until_replaced(&name), "entries");
    checker
        .take(&format!("killed after {slots} slots, which had {saved} entries; {left} are left"));
    assert!(slots < SLOT_COUNT as u64 && (saved..=saved + 1000).contains(&left));
}

#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn busy_coordinators_are_joined_by_more_up_to_their_maximum_and_idle_ones_leave() {
    let namespace = Namespace::create("routers");
    let coordinators = "{replicas: 1, maxReplicas: 2, targetMillicores: 40}";
    let pool = "cohorts: {max: 1}, scaling: {scaleInAfter: 1s}";
    namespace.apply(&format!("{{{pool}, coordinators: {coordinators}}}"));
    namespace.until_size(|cohorts| cohorts == 1);
    let until_there_are = |count: &str| {
        let ready = || namespace.get("deployment demo-coordinator", ".status.readyReplicas");
        until(&format!("{count} are ready"), || (ready() == count).then_some(()));
    };
    let address = namespace.expose("demo", 6379).to_string();
    let mut load = bench(&namespace, &address, "--connections=1 --duration=3m").spawn().unwrap();
    until_there_are("2");
    load.kill().unwrap();
    load.wait().unwrap();
    until_there_are("1");
    let events =
        namespace.kubectl("get events --field-selector=reason=ScaledCoordinators").succeed();
    assert!(events.contains("running 2 coordinators, not 1"), "{events}");
}

/// It runs alone. Every run upgrades the pods; this one begins with the operator and its chart.
#[test]
#[ignore = "needs Kubernetes: run e2e/run"]
fn the_last_release_with_two_copies_upgrades_in_place_under_load() {
    let Some(chart) = std::env::var("E2E_RELEASED_CHART").ok().filter(|_| is_full_run()) else {
        return eprintln!(
            "\n*** SKIPPED: only E2E_FULL installs the last release's operator ***\n"
        );
    };
    let namespace = Namespace::create("released");
    let install = |chart: &str, tag: &str| {
        kubectl(&format!("apply -f {chart}/crds")).current_dir(repository("")).succeed();
        helm(&format!("upgrade tidecache {chart} --wait"))
            .arg(format!("--set=image.tag={tag},image.pullPolicy=Never,replicas=2"))
            .succeed()
    };
    let until_all_run = |image: &str| {
        until(&format!("every pod runs {image}"), || {
            let images =
                namespace.get("pods -l tidecache.dev/cluster", "..spec.containers[0].image");
            (images == [image; 5].join(" ")).then_some(())
        });
        namespace.until_size(|cohorts| cohorts == 3)
    };
    install(&chart, "released");
    namespace.apply("{cohorts: {min: 3, max: 3, copies: 2}}");
    until_all_run("tidecache:released");
    namespace.run_client("ballast", "load fill --keys=200000 --value-size=500 --rate=50000");
    let checker = namespace.checker();

    install("charts/tidecache", "e2e");
    let status = until_all_run("tidecache:e2e");
    let tally = checker.take("an upgrade from the last release");
    assert_eq!((tally.lost, tally.failed, total(&status, "entries")), (0, 0, 201_000));
    namespace.run_client("read", "load read --keys=200000 --value-size=500 --rate=50000");
}
