//! Real clients, over SeaweedFS behind a link that fails a fifth of all requests.

use std::{net::Ipv4Addr, process::Command};

use serde_json::json;
use tidecache_e2e::{Dev, Flaky, Origins, Run, edge_cohorts, is_full_run, s3_client};

/// `media` is an existing bucket with volumes, and `coded` has no origin to spare. Neither caches a write.
fn start() -> (Origins, Flaky, Dev) {
    let origins = Origins::start(Ipv4Addr::LOCALHOST.into());
    let link = origins.flaky_link();
    let origin = |number: usize| {
        let endpoint = format!("http://{}", link.server.address);
        json!({"url": format!("s3://origin-{number}"), "endpoint": endpoint, "credentialsSecret": "store"})
    };
    let buckets = json!([
        {"name": "media", "writePolicy": "WriteAround", "volumes": {"cache": "16Mi"}, "origins": [origin(0)]},
        {
            "name": "coded", "writePolicy": "WriteAround", "erasure": {"data": 3, "parity": 2},
            "origins": Vec::from_iter((1..6).map(origin)),
        },
    ]);
    let cohorts = json!({"min": 2, "max": 2, "capacity": "64Mi"});
    let spec = json!({"edge": {"cohorts": cohorts, "buckets": buckets}});
    let dev = crate::dev(&Origins::with_secrets(&spec));
    dev.until_steady("the pool has its size", |status| edge_cohorts(status).len() == 2);
    (origins, link, dev)
}

fn check_tally(link: &Flaky) {
    let (faults, requests) = link.tally();
    println!("the origin failed {faults} of {requests} requests");
    assert!(faults > requests / 10);
}

#[test]
#[ignore = "needs SeaweedFS and fio: run e2e/run"]
fn fio_verifies_random_writes_on_a_through_volume_with_no_error() {
    let (_origins, link, mut dev) = start();
    let (size_mib, writes) = if is_full_run() { (64, 1000) } else { (8, 100) };
    let size = format!("--size={size_mib}Mi");
    dev.command(&["volume", "create", "media/disk", &size, "--write-policy=through"]).succeed();
    let fio = |dev: &Dev, mode: &str| {
        Command::new("fio")
            .current_dir(&dev.folder)
            .args(["--name=v", "--ioengine=nbd", "--rw=randwrite", "--bs=16k", "--iodepth=8"])
            .arg(format!("--uri=nbd://{}/media/disk", dev.address("nbd")))
            .args([format!("--size={size_mib}m"), format!("--io_size={}k", 16 * writes)])
            .args(["--verify=crc32c", mode])
            .succeed()
    };
    fio(&dev, "--do_verify=1");
    // Only the origin is left to read from.
    dev.kill();
    std::fs::remove_dir_all(dev.folder.path().join("state")).unwrap();
    dev.restart();
    fio(&dev, "--verify_only");
    check_tally(&link);
}

#[test]
#[ignore = "needs SeaweedFS and boto3: run e2e/run"]
fn boto3_round_trips_large_objects_with_its_own_retries_off() {
    let (_origins, link, dev) = start();
    let size_mib = if is_full_run() { "256" } else { "20" };
    s3_client("flaky_origin.py", &format!("http://{}", dev.address("s3"))).arg(size_mib).succeed();
    check_tally(&link);
}
