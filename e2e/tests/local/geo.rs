//! The geo store, with a process for each site.

use std::{
    fs,
    path::PathBuf,
    process::Command,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::{Duration, Instant},
};

use futures::future::join_all;
use serde_json::{Value, json};
use tidecache_client::{Access, Geo};
use tidecache_e2e::{Dev, Process, Run, certificate, is_full_run, repository, spare_port, until};

/// The prices, round trips and plans that were published with LEGOStore. They are not ours to ship.
fn published() -> Option<Value> {
    let path =
        std::env::var_os("TIDECACHE_GEO").map_or(repository("../shared/geo.json"), PathBuf::from);
    let text = fs::read_to_string(&path).inspect_err(|_| {
        eprintln!("\n*** SKIPPED: {} is missing; set TIDECACHE_GEO ***\n", path.display())
    });
    Some(text.ok()?.parse().unwrap())
}

fn sites(dev: &Dev) -> Vec<Value> {
    let all_up = |all: &Vec<Value>| !all.is_empty() && all.iter().all(|site| site["up"] == true);
    until("every site answers", || dev.status()["geo"]["sites"].as_array().cloned().filter(all_up))
}

async fn connect(address: &str) -> Geo {
    Geo::connect(address, &Access::default()).await.unwrap()
}

#[test]
#[ignore = "needs a release build and the published plans: run e2e/run"]
fn the_model_gives_the_published_costs_and_our_plans_cost_no_more() {
    let Some(mut input) = published() else { return };
    let file = tempfile::NamedTempFile::new().unwrap();
    let cases = input["published_plans"].take();
    for case in cases.as_array().unwrap() {
        input["workload"] = case["workload"].clone();
        input["plan"] = case["plan"].clone();
        fs::write(&file, input.to_string()).unwrap();
        let began = Instant::now();
        let ours: Value = Command::new(crate::binary())
            .args(["plan", "--json"])
            .arg(file.path())
            .succeed()
            .parse()
            .unwrap();
        for part in ["total", "get", "put", "storage", "vm"] {
            let [modelled, theirs] = [
                &ours["alternatives"]["given"][format!("{part}Cost")],
                &case["plan"][format!("{part}_cost")],
            ]
            .map(|cost| cost.as_f64().unwrap());
            assert!((modelled / theirs - 1.0).abs() < 1e-6, "{part}: {modelled}, {theirs}");
        }
        let ratio =
            ours["totalCost"].as_f64().unwrap() / case["plan"]["total_cost"].as_f64().unwrap();
        println!("ours costs {ratio:.3} of the published plan, and took {:.0?}", began.elapsed());
        assert!(ratio <= 1.0 + 1e-9 && ours["meetsGoals"] == true);
    }
}

/// Gets, puts and deletes at one site until it is told to stop. A write that fails never ends.
async fn record(address: &str, client: usize, began: Instant, is_over: &AtomicBool) -> Vec<Value> {
    let geo = connect(address).await;
    let mut history = Vec::new();
    let now = || began.elapsed().as_nanos() as i64;
    for step in (client..).take_while(|_| !is_over.load(SeqCst)) {
        let key = format!("g/{}", rand::random_range(0..3));
        let kind = rand::random_range(0..10);
        let start = now();
        let value = if kind == 0 { String::new() } else { format!("{client}.{step};").repeat(20) };
        let outcome = match kind {
            0 => geo.delete(key.clone()).await.map(|()| value.clone()),
            1..4 => geo.put(key.clone(), value.clone()).await.map(|()| value.clone()),
            _ => geo
                .get(key.clone())
                .await
                .map(|read| String::from_utf8_lossy(&read.unwrap_or_default()).into_owned()),
        };
        if outcome.is_ok() || kind < 4 {
            let ended = if outcome.is_ok() { now() } else { i64::MAX };
            history.push(json!({"key": key, "isWrite": kind < 4, "value": outcome.unwrap_or(value), "began": start, "ended": ended}));
        }
    }
    history
}

#[test]
#[ignore = "needs Go and openssl: run e2e/run"]
fn histories_pass_porcupine_while_f_sites_are_killed_or_cut_off_and_the_group_moves() {
    const STANDING: usize = 1500;
    let secret = certificate(tempfile::tempdir().unwrap().path());
    let names = ["a", "b", "c", "d", "e", "f", "g"];
    let spec = |protocol: &str| {
        let trips = Value::from_iter(names.map(|name| (name, 10)));
        let sites = names.map(|name| json!({"name": name, "roundTripsMs": trips}));
        let groups = [json!({"prefix": "g/", "failures": 2, "protocol": protocol})];
        json!({"geo": {"site": "a", "tlsSecret": "tls", "keepVersions": 1, "reviewEvery": "1h", "sites": sites, "groups": groups}}).to_string() + &secret
    };
    let dev = crate::dev(&spec("Abd"));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let addresses: Vec<_> =
        sites(&dev).iter().map(|site| site["address"].as_str().unwrap().to_owned()).collect();
    let geo = runtime.block_on(connect(dev.address("grpc")));
    let began = Instant::now();
    let is_over = AtomicBool::new(false);
    let standing = |is_write: bool| {
        let one = async |n: usize| match is_write {
            true => geo.put(format!("g/standing/{n}"), n.to_string()).await.unwrap(),
            false => assert_eq!(
                geo.get(format!("g/standing/{n}")).await.unwrap().unwrap(),
                n.to_string()
            ),
        };
        (0..STANDING)
            .step_by(100)
            .for_each(|first| _ = runtime.block_on(join_all((first..first + 100).map(one))));
    };
    standing(true);
    let clients =
        addresses.iter().enumerate().map(|(n, address)| record(address, n, began, &is_over));
    let history = std::thread::scope(|scope| {
        let recorded = scope.spawn(|| runtime.block_on(join_all(clients)).concat());
        let faults = scope.spawn(|| {
            for (epoch, protocol) in (2..).zip(["Cas", "Abd", "Cas", "Abd"]) {
                let group = |is_moving: bool| {
                    until("the group moves", || {
                        Some(dev.status()["geo"]["groups"][0].clone())
                            .filter(|group| group["epoch"] == epoch && group["moving"] == is_moving)
                    })
                };
                let all = sites(&dev);
                dev.edit(&spec(protocol));
                let members = group(true)["sites"].clone();
                let victim = |n: usize| {
                    Process::of(all.iter().find(|site| site["name"] == members[n]).unwrap())
                };
                let _cut_off = victim(2).pause();
                if epoch % 2 == 0 {
                    let _also = victim(1).pause();
                    assert_eq!(group(false)["protocol"], protocol.to_uppercase());
                } else {
                    victim(1).kill();
                    until("it is back", || {
                        dev.status()["geo"]["sites"]
                            .as_array()?
                            .iter()
                            .find(|site| {
                                site["name"] == members[1] && site["pid"] != victim(1).id()
                            })
                            .map(drop)
                    });
                    // The planner, which is carrying the keys over.
                    Process::of(&dev.status()["geo"]["sites"][0]).kill();
                    group(false);
                }
            }
        });
        let outcome = faults.join();
        is_over.store(true, SeqCst);
        outcome.and(recorded.join()).unwrap()
    });
    standing(false);

    let check = |history: &[Value]| {
        Command::new("go")
            .args(["run", "./linearizable"])
            .current_dir(repository("e2e/go"))
            .attempt(&json!(history).to_string())
            .unwrap()
    };
    println!(
        "{} requests, of which {} writes failed",
        history.len(),
        history.iter().filter(|one| one["ended"] == i64::MAX).count()
    );
    assert!(history.len() > 500 && check(&history) == "Ok\n");
    let mut spoilt: Vec<_> =
        history.into_iter().take(50).filter(|one| one["isWrite"] == true).collect();
    spoilt.push(json!({"key": "g/0", "value": "never written", "began": 1, "ended": 2}));
    assert_eq!(check(&spoilt), "Illegal\n");
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn a_group_moves_by_itself_to_where_its_clients_are() {
    let near = |others: [&str; 3]| {
        Value::from_iter(
            ["a", "b", "c", "x", "y", "z"]
                .map(|name| (name, if others.contains(&name) { 2 } else { 60 })),
        )
    };
    let sites_at = |names: [&'static str; 3], price: f64| {
        names.map(|name| json!({"name": name, "vmPrice": price, "roundTripsMs": near(names)}))
    };
    let all = [sites_at(["a", "b", "c"], 0.02), sites_at(["x", "y", "z"], 0.03)].concat();
    let group = json!({"readGoal": "50ms", "writeGoal": "50ms", "protocol": "Abd"});
    let dev = crate::dev(&json!({"geo": {"site": "z", "planner": "a", "reviewEvery": "1s", "sites": all, "groups": [group]}}).to_string());
    dev.command(&["geo", "put", "flag", "on"]).succeed();
    until("it is near", || {
        assert_eq!(dev.command(&["geo", "get", "flag"]).succeed(), "on");
        let group = dev.status()["geo"]["groups"][0].clone();
        (group["reason"] == "a latency goal was missed"
            && group["moving"] == false
            && group["expectedMs"][1] == 4.0)
            .then_some(())
    });
}

#[test]
#[ignore = "needs a release build and the published round trips: run e2e/run"]
fn on_nine_sites_latency_and_bytes_are_within_a_tenth_of_the_plans() {
    const VALUE_BYTES: usize = 30_000;
    const REQUESTS: usize = 50;
    // The plan has no queueing, so latency is held to it only under a load that one machine can
    // carry for all nine sites.
    let gap_ms = if is_full_run() { 250 } else { 50 };
    let Some(input) = published() else { return };
    let by_site = |matrix: &str, from: usize| {
        Value::from_iter((0..9).map(|to| (format!("s{to}"), input[matrix][from][to].clone())))
    };
    let site = |n: usize| {
        let prices = &input["datacenters"][n];
        json!({"name": format!("s{n}"), "storagePrice": prices["storage_price"], "vmPrice": prices["vm_price"], "networkPrices": by_site("network_price", n), "roundTripsMs": by_site("rtt_ms", n)})
    };
    let groups = ["Abd", "Cas"]
        .map(|protocol| json!({"prefix": protocol, "protocol": protocol, "readGoal": "700ms"}));
    let dev = crate::dev(&json!({"geo": {"site": "s0", "reviewEvery": "1h", "sites": Vec::from_iter((0..9).map(site)), "groups": groups}}).to_string());
    let status = |site: &Value| {
        dev.command(&["geo", "status", "--json", "--endpoint", site["address"].as_str().unwrap()])
            .succeed()
            .parse::<Value>()
            .unwrap()
    };
    let all = sites(&dev);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut worst = [0.0f64; 2];
    until("every site has both plans", || {
        all.iter().all(|site| status(site)["groups"][1]["epoch"] == 1).then_some(())
    });
    for (group, kind) in [(0, 1), (0, 0), (1, 1), (1, 0)] {
        let before: Vec<_> = all.iter().map(status).collect();
        let time = async |site: &Value| {
            let geo = &connect(site["address"].as_str().unwrap()).await;
            let mut times = join_all((0..REQUESTS).map(async |n| {
                tokio::time::sleep(Duration::from_millis(
                    gap_ms * n as u64 + rand::random_range(0..gap_ms),
                ))
                .await;
                let key = format!("{}{}{n}", ["Abd", "Cas"][group], site["name"]);
                let began = Instant::now();
                if kind == 1 {
                    geo.put(key, vec![7; VALUE_BYTES]).await.unwrap()
                } else {
                    assert!(geo.get(key).await.unwrap().is_some())
                }
                began.elapsed().as_secs_f64() * 1000.0
            }))
            .await;
            times.sort_by(f64::total_cmp);
            times[REQUESTS * 98 / 100 - 1]
        };
        for ((site, before), p98) in
            all.iter().zip(before).zip(runtime.block_on(join_all(all.iter().map(time))))
        {
            let after = status(site);
            let plan = &before["groups"][group];
            let sent = (after["messageBytes"].as_f64().unwrap()
                - before["messageBytes"].as_f64().unwrap())
                / (REQUESTS * VALUE_BYTES) as f64;
            let [ms, copies] =
                ["expectedMs", "expectedCopies"].map(|field| plan[field][kind].as_f64().unwrap());
            println!(
                "{} {} {}: p98 {p98:.0} ms for {ms:.0}, {sent:.2} copies for {copies:.2}",
                plan["protocol"],
                ["get", "put"][kind],
                site["name"]
            );
            worst =
                [worst[0].max((p98 / ms - 1.0).abs()), worst[1].max((sent / copies - 1.0).abs())];
            if (group, kind) == (0, 0) {
                let [asked, written] = [0, 1].map(|phase| plan["quorums"][phase].as_str().unwrap());
                let is_allowed = written.split(' ').all(|name| asked.contains(name));
                assert_eq!(
                    after["groups"][0]["oneRoundReads"],
                    if is_allowed { REQUESTS } else { 0 }
                );
            }
        }
    }
    println!(
        "at worst, latency is off by {:.1}% and bytes by {:.1}%",
        100.0 * worst[0],
        100.0 * worst[1]
    );
    assert!(worst[1] < 0.1 && (worst[0] < 0.1 || !is_full_run()));
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn a_site_that_is_given_a_cluster_id_serves_no_stranger() {
    let disk = tempfile::tempdir().unwrap();
    let address = spare_port().local_addr().unwrap().to_string();
    let mut site = Command::new(crate::binary())
        .args([
            "site",
            r#"--geo={"site": "a", "sites": [{"name": "a"}]}"#,
            "--cluster-id=ours",
            "--control",
            &address,
            "--disk",
        ])
        .arg(disk.path())
        .spawn()
        .unwrap();
    until("it listens", || std::net::TcpStream::connect(&address).ok());
    let said = Command::new(crate::binary())
        .args(["geo", "get", "key", "--endpoint", &address])
        .attempt("");
    site.kill().and(site.wait()).unwrap();
    assert!(said.unwrap_err().contains("another cluster"));
}
