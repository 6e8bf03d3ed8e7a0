//! How the archives were made. To add those of a later release, which are named by its version:
//!
//! ```sh
//! RELEASE_BINARY=/path/to/tidecache cargo test --workspace --test edge release::write -- --ignored
//! ```

use tidecache_e2e::{Process, cohorts, nbd::TRIM, until};

use super::*;
use crate::files_in;

fn start(spec: &str) -> Dev {
    Dev::start(std::env::var_os("RELEASE_BINARY").expect("RELEASE_BINARY names a binary"), spec)
}

/// Kills the cluster, so that nothing is flushed or tidied, and packs its folder.
fn kill_and_pack(mut dev: Dev, children: Vec<Process>, name: &str) {
    let version = dev.command(&["--version"]).succeed().replace("tidecache ", "");
    dev.kill();
    for child in children {
        child.try_kill();
        until("a child has ended", || child.heap_bytes().is_none().then_some(()));
    }
    archive::pack(dev.folder.path(), &format!("{}-{name}", version.trim()));
}

impl Edge {
    fn begin_upload(&self, key: &str) -> String {
        self.call(&format!("POST /media/{key}?uploads{HEADERS}"), b"")
            .ok()
            .elements("UploadId")
            .concat()
    }

    fn write_volume(&self, name: &str, writes: &Writes) {
        let mut volume = self.lake_volume(name);
        for (label, place) in writes {
            match *label {
                "" => drop(volume.call(TRIM, place.start as u64, place.len(), b"").unwrap()),
                _ => volume.write(place.start as u64, &text(label, place.len())),
            }
        }
        volume.flush();
    }
}

#[test]
#[ignore = "writes a fixture, with the binary that RELEASE_BINARY names"]
fn buckets_volumes_a_disk_and_rings() {
    let spec = edge_spec();
    let edge = Edge { dev: start(&spec.to_string()), spec };
    let status = edge.dev.until_steady("both pools serve", |status| cohorts(status).len() == 3);
    let blocks = edge.dev.folder.path().join("state/disks/demo-edge-0/blocks");

    // A chunk reaches the disk only when a read has missed it.
    let around = "\nx-tidecache-write-policy: around";
    edge.call(&format!("PUT /media/striped{HEADERS}{around}"), &text("striped", STRIPED_BYTES))
        .ok();
    edge.call(&format!("PUT /lake/cached{HEADERS}"), &text("cached", CACHED_BYTES)).ok();
    until("the disk has four chunks and two blocks", || {
        edge.call("GET /media/striped", b"").ok();
        edge.call("GET /lake/cached", b"").ok();
        (files_in(&blocks).len() == 6).then_some(())
    });

    let upload = edge.begin_upload("parts");
    let parts = (1..).zip(PART_BYTES);
    let etags =
        parts.map(|(number, bytes)| edge.put_part("parts", &upload, number, &text("part", bytes)));
    edge.complete("parts", &upload, &Vec::from_iter(etags));
    edge.put_part("open", &edge.begin_upload("open"), 1, &text("open", 1001));

    edge.volume("create lake/disk --size=16Mi").unwrap();
    edge.write_volume("disk", BEFORE_CLONE);
    edge.volume("clone lake/disk copy").unwrap();
    edge.volume("set lake/copy --write-policy=through").unwrap();
    edge.write_volume("copy", IN_CLONE);
    edge.write_volume("disk", AFTER_CLONE);
    edge.call("PUT /lake/deleted", b"stored").ok();
    edge.dev.command(&["flush", "lake"]).succeed();

    edge.write_volume("disk", UNSTORED);
    let back = "\nx-tidecache-write-policy: back";
    edge.call(&format!("PUT /lake/dirty{HEADERS}{back}"), &text("dirty", DIRTY_BYTES)).ok();
    edge.call(&format!("DELETE /lake/deleted{back}"), b"").ok();

    // These come last, so that the origins still have the older versions and the tombstone.
    for (key, data) in [("empty", ""), ("replaced", "first"), ("replaced", "second"), ("gone", "x")]
    {
        edge.put(key, data.as_bytes());
    }
    edge.call("DELETE /media/gone", b"").ok();
    assert!(edge.origin(3).join("deleted").exists() && !edge.origin(3).join("dirty").exists());
    kill_and_pack(edge.dev, cohorts(&status).iter().map(Process::of).collect(), "edge");
}

#[test]
#[ignore = "writes a fixture, with the binary that RELEASE_BINARY names"]
fn geo_sites() {
    let dev = start(&geo_spec());
    for group in ["abd", "cas"] {
        let change = |verb, key, value: &[u8]| {
            let mut command = dev.command(&["geo", verb, &format!("{group}/{key}")]);
            assert!(command.args((verb == "put").then_some("-")).feed(value).status.success());
        };
        change("put", "key", b"older");
        change("put", "key", &text(group, GEO_BYTES));
        change("put", "deleted", b"older");
        change("delete", "deleted", b"");
    }
    // Every answer followed a sync, and the sites end with `dev`.
    kill_and_pack(dev, Vec::new(), "geo");
}
