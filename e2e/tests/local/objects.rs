use std::{net::Ipv4Addr, process::Command};

use serde_json::{Value, json};
use tidecache_e2e::{
    Dev, Origins, Run, certificate, edge_cohorts, is_full_run, memory_of, repository, s3_client,
};
use tidecache_operator::edge_memory_limit_bytes;

use crate::traces::{simulated_latency_ms, zipf};

/// A cluster whose bucket is on three folders, and asks for the Secret `clients`.
pub fn on_folders(edge: Value, security: Value, secrets: &str) -> Dev {
    let origins = [0, 1, 2].map(|n| json!({"url": format!("file://o{n}")}));
    let bucket = json!({"name": "media", "erasure": {"data": 2, "parity": 1}, "origins": origins});
    let mut spec = json!({"edge": edge, "security": security});
    spec["edge"]["buckets"] = json!([bucket]);
    spec["security"]["credentialsSecret"] = "clients".into();
    crate::dev(&(Origins::with_secrets(&spec) + secrets))
}

#[test]
#[ignore = "needs SeaweedFS and S3 clients: run e2e/run"]
fn three_clients_round_trip_up_to_a_gibibyte_through_far_origins_of_which_three_go_down() {
    let origins = Origins::start(Ipv4Addr::LOCALHOST.into());
    let dev = crate::dev(&Origins::with_secrets(&json!({"edge": {
        "cohorts": {"max": 1, "capacity": "32Mi"},
        "buckets": [origins.bucket("media")],
    }, "security": {"credentialsSecret": "clients"}})));
    let transfer = |action: &str, sizes: &[&str]| {
        let mut script = s3_client("s3_transfers.py", &format!("http://{}", dev.address("s3")));
        print!("{}", script.current_dir(&origins.folder).arg(action).args(sizes).succeed());
    };
    let largest = if is_full_run() { "1073741824" } else { "134217728" };
    let all = ["0", "1", "65537", "6291456", "6291457", "20000003", largest];
    transfer("make", &all);
    transfer("upload", &all);
    // The nearest three, three at different sites, and the farthest three.
    for (down, sizes) in
        [([12, 13, 14], &all[..]), ([0, 5, 16], &all[5..6]), ([9, 10, 11], &all[5..6])]
    {
        down.iter().for_each(|&n| origins.proxies[n].set_down(true));
        transfer("download", sizes);
        down.iter().for_each(|&n| origins.proxies[n].set_down(false));
    }

    let status = dev.status();
    let cohort = edge_cohorts(&status)[0];
    let peak_bytes = memory_of(cohort, "VmHWM");
    let degraded_reads = cohort["edge"]["degradedReads"].as_u64().unwrap();
    println!("peak memory {} MiB; {degraded_reads} degraded reads", peak_bytes >> 20);
    assert!(degraded_reads > 0 && peak_bytes < edge_memory_limit_bytes(32 << 20));

    for size in ["1", "6291457", "20000003"] {
        let decoded = origins.script("decode").arg(format!("boto3/{size}")).succeed();
        let sent = Command::new("sha256sum").arg(origins.folder.path().join(size)).succeed();
        assert_eq!(decoded.trim(), &sent[..64], "zfec decodes other bytes");
    }
}

#[test]
#[ignore = "needs SeaweedFS: run e2e/run"]
fn a_live_run_through_far_origins_agrees_with_the_simulator() {
    const CHUNK_BYTES: usize = 32 << 10;
    let origins = Origins::start(Ipv4Addr::LOCALHOST.into());
    let mut bucket = origins.bucket("media");
    bucket["writePolicy"] = "WriteAround".into();
    let edge = json!({"cohorts": {"max": 1, "capacity": "8Mi"}, "buckets": [bucket]});
    let dev = crate::dev(&Origins::with_secrets(&json!({"edge": edge})));
    let keys = zipf(200, 1500);
    let live = Command::new("python3")
        .arg(repository("e2e/python/s3_replay.py"))
        .args([dev.address("s3"), &(6 * CHUNK_BYTES).to_string()])
        .attempt(&keys);
    let live: f64 = live.unwrap().trim().parse().unwrap();

    let chunks = format!("--chunks={}", edge_cohorts(&dev.status())[0]["entries"]);
    let placements =
        (0..10).map(|seed| simulated_latency_ms(&keys, &[&chunks, &format!("--seed={seed}")]));
    let simulated = placements.sum::<f64>() / 10.0;
    println!("with {chunks}: {live:.0} ms live, {simulated:.0} ms simulated");
    assert!((live / simulated - 1.0).abs() < 0.1);
}

#[test]
#[ignore = "needs boto3 and openssl: run e2e/run"]
fn boto3_can_use_the_whole_s3_api_over_tls() {
    let folder = tempfile::tempdir().unwrap();
    let edge = json!({"cohorts": {"min": 2}});
    let security = json!({"tlsSecret": "tls"});
    let dev = on_folders(edge, security, &certificate(folder.path()));
    let mut script = s3_client("s3_api.py", &format!("https://{}", dev.address("s3")));
    assert_eq!(script.env("AWS_CA_BUNDLE", folder.path().join("ca.crt")).succeed(), "ok\n");
}
