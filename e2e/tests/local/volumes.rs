//! Volumes, with real NBD clients and a real block trace.

use std::{collections::HashMap, fs, process::Command};

use rand::{Rng, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde_json::json;
use tidecache_e2e::{Origins, Run, is_full_run, nbd};

const SECTOR_BYTES: usize = 512;

#[test]
#[ignore = "needs SeaweedFS, qemu-img and fio: run e2e/run"]
fn qemu_img_copies_and_compares_an_image_and_fio_verifies_random_writes_larger_than_the_pool() {
    let (_origins, _link, mut dev) =
        crate::existing::start(2, json!({"volumes": {"cache": "16Mi"}}));
    let folder = tempfile::tempdir().unwrap();
    let mut image = vec![0; 64 << 20];
    Xoshiro256PlusPlus::seed_from_u64(1).fill_bytes(&mut image[(9 << 20) + 100..60 << 20]);
    fs::write(folder.path().join("image"), image).unwrap();
    let run = |dev: &tidecache_e2e::Dev, line: &str| {
        let line = line.replace("URL", &format!("nbd://{}/media", dev.address("nbd")));
        let (program, words) = line.split_once(' ').unwrap();
        Command::new(program).args(words.split(' ')).current_dir(&folder).succeed()
    };
    dev.command(&["volume", "create", "media/disk", "--size=64Mi"]).succeed();
    run(&dev, "qemu-img convert -n -f raw -O raw image URL/disk");
    run(&dev, "qemu-img compare -f raw -F raw image URL/disk");
    dev.command(&["volume", "clone", "media/disk", "copy"]).succeed();
    let fio = "fio --name=v --ioengine=nbd --uri=URL/disk --rw=randwrite --bsrange=512-128k --size=64m --iodepth=8 --fsync=64 --verify=crc32c";
    run(&dev, fio);

    assert!(dev.stop());
    fs::remove_dir_all(dev.folder.path().join("state")).unwrap();
    dev.restart();
    run(&dev, &format!("{fio} --verify_only"));
    run(&dev, "qemu-img compare -f raw -F raw image URL/copy");
}

#[test]
#[ignore = "needs qemu-img and openssl: run e2e/run"]
fn nbd_needs_tls_and_the_password_where_the_cluster_does() {
    let folder = tempfile::tempdir().unwrap();
    let bucket = json!({"name": "media", "volumes": {}, "origins": [{"url": "file://o"}]});
    let spec = json!({"edge": {"buckets": [bucket]}, "security": {"tlsSecret": "tls", "credentialsSecret": "clients"}});
    let dev =
        crate::dev(&(Origins::with_secrets(&spec) + &tidecache_e2e::certificate(folder.path())));
    let authority = folder.path().join("ca-cert.pem");
    fs::copy(folder.path().join("ca.crt"), &authority).unwrap();
    let mut create = dev.command(&["volume", "create", "media/disk", "--size=1Mi"]);
    create
        .env("TIDECACHE_ENDPOINT", format!("https://{}", dev.address("grpc")))
        .env("TIDECACHE_CA", authority)
        .succeed();
    let info = |options: &str| {
        let (host, port) = dev.address("nbd").split_once(':').unwrap();
        let trust = format!(
            "--object=tls-creds-x509,id=tls,endpoint=client,dir={}",
            folder.path().display()
        );
        let image = format!("driver=nbd,host={host},port={port},export=media/disk{options}");
        Command::new("qemu-img").args(["info", &trust, "--image-opts", &image]).attempt("")
    };
    assert!(info(":the-clients-secret,tls-creds=tls").unwrap().contains("1 MiB"));
    assert!(info(":the-clients-secret").unwrap_err().contains("only TLS"));
    assert!(info(":wrong,tls-creds=tls").unwrap_err().contains("password"));
}

/// What a line of the trace writes to a sector. Line 0 is zeros.
fn sector(number: u64, line: u64) -> Vec<u8> {
    (line * (number | 1 << 33)).to_le_bytes().repeat(SECTOR_BYTES / 8)
}

#[test]
#[ignore = "needs a release build and the traces: run e2e/run"]
fn cloudphysics_replays_with_every_byte_checked() {
    let Some(trace) = crate::traces::trace("cloudphysics.csv") else { return };
    let bucket = json!({"name": "media", "volumes": {"cache": "256Mi"}, "writeBack": {"flushAfter": "1h"}, "origins": [{"url": "file://o"}]});
    let dev =
        crate::dev(&json!({"edge": {"cohorts": {"max": 1}, "buckets": [bucket]}}).to_string());
    dev.command(&["volume", "create", "media/disk", "--size=64Gi"]).succeed();
    let mut volume = nbd::Client::connect(dev.address("nbd"), "media/disk").unwrap();
    let mut lines = HashMap::new();
    let mut written = Vec::new();
    let expected = |lines: &HashMap<u64, u64>, sectors: std::ops::Range<u64>| {
        Vec::from_iter(
            sectors.map(|number| sector(number, lines.get(&number).copied().unwrap_or(0))),
        )
        .concat()
    };
    for (line, text) in
        (0..).zip(trace.lines()).skip(1).take(if is_full_run() { usize::MAX } else { 15_000 })
    {
        let [_, _, operation, size, first] = Vec::from_iter(text.split(','))[..] else {
            panic!("{text}")
        };
        let size = size.parse::<usize>().unwrap();
        let first = first.parse::<u64>().unwrap();
        let offset = first * SECTOR_BYTES as u64;
        let sectors = first..first + (size / SECTOR_BYTES) as u64;
        if operation == "2a" {
            lines.extend(sectors.clone().map(|number| (number, line)));
            volume.write(offset, &expected(&lines, sectors.clone()));
            written.push((offset, size, sectors));
        } else {
            assert!(volume.read(offset, size) == expected(&lines, sectors), "line {line}");
        }
    }
    dev.command(&["flush", "media"]).succeed();
    for (offset, size, sectors) in written {
        assert!(volume.read(offset, size) == expected(&lines, sectors), "at {offset}");
    }
}
