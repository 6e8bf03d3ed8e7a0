//! Every feature at once, under random faults. With `E2E_FULL`, for half an hour.

use std::{
    collections::BTreeMap,
    fs,
    process::Stdio,
    thread::sleep,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};
use serde_json::{Value, json};
use tidecache_e2e::{
    Dev, Origins, Process, Run, certificate, cohorts, http, is_full_run, s3_client, secret,
    spare_port, until,
};

const ROLES: [&str; 4] = ["coordinator", "keys", "edge", "site"];
/// The run is judged in this many parts. In the first ones, caches fill.
const PARTS: usize = 6;
/// Of the origins, those with the least delay, which the erasure-coded bucket uses.
const NEAREST: usize = 12;
const MAX_COHORTS: u32 = 6;
const MAX_GROWTH: f64 = 1.1;
const NOISE_MIB: f64 = 4.0;

fn spec(origins: &Origins, plain: &Value, service_port: u16, min: u32, share_mib: u32) -> Value {
    let mut coded = origins.bucket("coded");
    let mut plain = plain.clone();
    coded["origins"].as_array_mut().unwrap().drain(..NEAREST);
    coded["erasure"] = json!({"data": 3, "parity": 2});
    plain["writePolicy"] = "WriteBack".into();
    plain["writeBack"] = json!({"maxDirty": "64Mi"});
    plain["volumes"] = json!({"cache": "16Mi"});
    let tenant = |name, space| json!({"name": name, "share": format!("{share_mib}Mi"), "keySpace": space, "credentialsSecret": name});
    json!({
        "cohorts": {"min": min, "max": MAX_COHORTS, "copies": 2, "capacity": "16Mi"},
        "scaling": {"policy": "Forecast", "scaleInAfter": "3s"},
        "readThrough": {"url": format!("http://127.0.0.1:{service_port}/{{key}}"), "ttl": "20s"},
        "tenants": [tenant("search", "pages"), tenant("ads", "pages"), tenant("batch", "jobs")],
        "edge": {
            "cohorts": {"min": 3, "max": 3, "capacity": "32Mi", "disk": {"size": "256Mi"}},
            "buckets": [coded, plain],
            "repairEvery": "2m",
        },
        "geo": {
            "site": "a", "tlsSecret": "tls", "reviewEvery": "20s", "collectEvery": "20s",
            "sites": [{"name": "a", "roundTripsMs": {"b": 10, "c": 20}}, {"name": "b"}, {"name": "c"}],
            "groups": [{"prefix": ""}],
        },
        "security": {"credentialsSecret": "clients", "tlsSecret": "tls"},
    })
}

/// From the oldest.
fn processes(dev: &Dev, status: &Value, role: &str) -> Vec<Process> {
    let mut all = match role {
        "coordinator" => vec![json!({"pid": dev.pid()})],
        "site" => status["geo"]["sites"].as_array().cloned().unwrap_or_default(),
        pool => {
            Vec::from_iter(cohorts(status).iter().filter(|cohort| cohort["pool"] == pool).cloned())
        }
    };
    all.retain(|process| process["pid"].is_u64());
    let mut all = Vec::from_iter(all.iter().map(Process::of));
    all.sort_by_cached_key(|process| process.started_at_ticks());
    all
}

fn is_whole(status: &Value) -> bool {
    let sites = status["geo"]["sites"].as_array();
    ["ready", "edgeReady"].iter().all(|field| status[field] == true)
        && status["unprotectedSlots"] == 0
        && sites
            .is_some_and(|sites| sites.len() == 3 && sites.iter().all(|site| site["up"] == true))
}

/// Prints each role's median memory in each part, and whether it is flat after the first third.
fn is_flat(role: &str, parts: &mut [Vec<f64>; PARTS]) -> bool {
    let medians = parts.each_mut().map(|part| {
        part.sort_by(f64::total_cmp);
        part.get(part.len() / 2).copied().unwrap_or(f64::NAN)
    });
    println!("{role}: {medians:.1?} MiB");
    medians[PARTS - 1] <= MAX_GROWTH * medians[2].max(medians[3]) + NOISE_MIB
}

#[test]
#[ignore = "needs SeaweedFS and Python's clients: run e2e/run"]
fn a_soak_of_every_feature_under_random_faults_gives_no_wrong_value_and_flat_memory() {
    let length = Duration::from_secs(if is_full_run() { 1800 } else { 20 });
    let origins = Origins::start([127, 0, 0, 1].into());
    let folder = tempfile::tempdir().unwrap();
    let (link, plain) = origins.plain_bucket(Duration::from_millis(10));
    let service_port = spare_port().local_addr().unwrap().port();
    let tenants = ["search", "ads", "batch"].map(|name| secret(name, json!({"password": name})));
    let secrets = certificate(folder.path()) + &tenants.concat();
    let manifest = |min, share| {
        Origins::with_secrets(&spec(&origins, &plain, service_port, min, share)) + &secrets
    };
    let dev = Dev::start_with(crate::binary(), &manifest(3, 3), |dev| {
        dev.arg("--internal-tls").arg(folder.path())
    });
    let authority = folder.path().join("ca.crt");
    dev.command(&["volume", "create", "media/disk", "--size=64Mi"])
        .env("TIDECACHE_ENDPOINT", format!("https://{}", dev.address("grpc")))
        .env("TIDECACHE_CA", &authority)
        .succeed();
    let failures = folder.path().join("failures");
    let clients = s3_client("soak.py", &format!("https://{}", dev.address("s3")))
        .arg(&authority)
        .arg(service_port.to_string())
        .args(["grpc", "resp", "memcached", "nbd", "admin"].map(|name| dev.address(name)))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(fs::File::create(&failures).unwrap())
        .spawn()
        .unwrap();

    let status = || {
        http::call(dev.address("admin"), "GET /api/status", b"").text().parse::<Value>().unwrap()
    };
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let started = Instant::now();
    let mut faults = BTreeMap::<_, u32>::new();
    let mut memory = ROLES.map(|_| [const { Vec::new() }; PARTS]);
    while started.elapsed() < length {
        sleep(Duration::from_secs(3));
        let whole = until("it has recovered", || Some(status()).filter(is_whole));
        let part = (PARTS as f64 * started.elapsed().div_duration_f64(length)) as usize;
        for (role, parts) in ROLES.iter().zip(&mut memory) {
            let largest =
                processes(&dev, &whole, role).into_iter().filter_map(Process::heap_bytes).max();
            parts[part.min(PARTS - 1)]
                .extend(largest.map(|bytes| bytes as f64 / f64::from(1 << 20)));
        }
        let role = ROLES[random.random_range(1..4)];
        let lasts = Duration::from_millis(random.random_range(500..6000));
        // A restart would hide a leak, so the oldest of each role is left alone.
        let victim = processes(&dev, &whole, role)[1..].choose(&mut random).copied();
        let origin = if random.random() {
            &link
        } else {
            origins.proxies[NEAREST..].choose(&mut random).unwrap()
        };
        let fault = match random.random_range(0..8) {
            0..3 => victim.filter(|victim| victim.try_kill()).map(|_| format!("{role} killed")),
            3..5 => victim.and_then(Process::try_pause).map(|_paused| {
                sleep(lasts);
                format!("{role} paused")
            }),
            kind @ (5 | 6) => {
                let set = |is_on| {
                    if kind == 5 { origin.set_down(is_on) } else { origin.set_stalled(is_on) }
                };
                set(true);
                sleep(lasts);
                set(false);
                Some(format!("origin {}", if kind == 5 { "down" } else { "stalled" }))
            }
            _ => {
                // Scaling in may end the oldest cohort, so it stops before memory is judged.
                let min = if part < PARTS / 3 {
                    random.random_range(3..MAX_COHORTS)
                } else {
                    MAX_COHORTS
                };
                dev.edit(&manifest(min, random.random_range(2..=6)));
                Some("spec edited".to_owned())
            }
        };
        *faults.entry(fault.unwrap_or("none".to_owned())).or_default() += 1;
    }

    let whole = until("it has recovered", || Some(status()).filter(is_whole));
    let output = clients.wait_with_output().unwrap();
    let failures = fs::read_to_string(failures).unwrap();
    assert!(output.status.success() && !failures.contains("Traceback"), "{failures}");
    let tallies: BTreeMap<String, BTreeMap<String, u64>> =
        serde_json::from_slice(&output.stdout).unwrap();
    println!("{faults:?}, epoch {}\n{tallies:?}", whole["epoch"]);
    for (name, tally) in &tallies {
        let count = |outcome| tally.get(outcome).copied().unwrap_or(0);
        let answered = count("right") + count("writes");
        assert!(count("wrong") == 0 && answered > 0, "{name}: {tally:?}\n{failures}");
        assert!(
            !is_full_run() || count("right") > 4 * count("failed"),
            "{name}: {tally:?}\n{failures}"
        );
    }
    assert!(!dev.log().contains("panicked"));
    if !is_full_run() {
        return eprintln!("\n*** SKIPPED: the soak's memory is judged only with E2E_FULL ***\n");
    }
    let flat =
        Vec::from_iter(ROLES.iter().zip(&mut memory).map(|(role, parts)| is_flat(role, parts)));
    assert_eq!(flat, [true; 4]);
}
