//! A disk that holds less than the spec says, and fills with cached blocks.

use std::{fs, io::Write, os::unix::fs::PermissionsExt, process::Command};

use serde_json::json;
use tidecache_e2e::{Dev, Run, edge_cohorts, http, nbd, until};

use crate::{BINARY, MIB, data, origins};

/// Runs a command in a mount namespace of its own, where the cohorts' disks share 40 MiB.
const ON_SMALL_DISK: &str = r#"unshare --map-root-user --mount sh -c \
    'mkdir -p state/disks && mount -t tmpfs -o size=40m tmpfs state/disks && exec "$@"' sh"#;

/// A cluster whose disk is full, unless this machine cannot mount a small one.
fn with_full_disk(test: impl FnOnce(&Dev)) {
    let folder = tempfile::tempdir().unwrap();
    let mut trial = Command::new("sh");
    if let Err(reason) =
        trial.arg("-c").arg(format!("{ON_SMALL_DISK} true")).current_dir(&folder).attempt("")
    {
        // Unlike `eprintln!`, this is not captured.
        let _ =
            writeln!(std::io::stderr(), "SKIPPED: a full disk needs a mount namespace: {reason}");
        return;
    }
    let program = folder.path().join("tidecache");
    let script = format!(
        "#!/bin/sh\n[ \"$1\" = dev ] || exec '{BINARY}' \"$@\"\nexec {ON_SMALL_DISK} '{BINARY}' \"$@\"\n"
    );
    // Another thread's child could inherit a file that this process has open, and keep it from running.
    Command::new("tee").arg(&program).attempt(&script).unwrap();
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    let bucket = json!({
        "name": "media", "origins": origins(0..1), "volumes": {},
        "writePolicy": "WriteBack", "writeBack": {"flushAfter": "1h"},
    });
    let cohorts = json!({"min": 1, "max": 1, "capacity": "4Mi"});
    let dev = Dev::start(
        &program,
        &json!({"edge": {"cohorts": cohorts, "buckets": [bucket]}}).to_string(),
    );
    dev.until_steady("the edge cohort serves", |status| edge_cohorts(status).len() == 1);
    fs::write(dev.folder.path().join("o0/table"), vec![1; 48 * MIB]).unwrap();
    for block in 0..12 {
        let request = format!("GET /media/table\nrange: bytes={0}-{0}", block * 4 * MIB);
        http::call(dev.address("s3"), &request, b"").ok();
    }
    until("the disk is full", || dev.log().contains("the disk fails").then_some(()));
    test(&dev);
}

#[test]
fn clean_blocks_make_way_for_a_write_back_put() {
    with_full_disk(|dev| {
        let object = data(1, 8 * MIB);
        for key in ["first", "second"] {
            http::call(dev.address("s3"), &format!("PUT /media/{key}"), &object).ok();
            assert!(
                http::call(dev.address("s3"), &format!("GET /media/{key}"), b"").body == object
            );
        }
        assert!(!dev.folder.path().join("o0/first").exists());
    });
}

#[test]
fn clean_blocks_make_way_for_a_volumes_log() {
    with_full_disk(|dev| {
        dev.command(&["volume", "create", "media/disk", "--size=16Mi"]).succeed();
        let mut volume = nbd::Client::connect(dev.address("nbd"), "media/disk").unwrap();
        (0..16).for_each(|mib| volume.write(mib << 20, &data(mib, MIB)));
        volume.flush();
    });
}
