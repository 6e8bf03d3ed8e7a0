//! What release 0.1.0 stored, opened by the current code.
//!
//! Each archive is the folder of a `tidecache dev` of that release, which was killed. `write.rs`
//! made them, and says what is in them. They must never change.

mod archive;
mod write;

use std::{fs, ops::Range, path::Path};

use serde_json::{Value, json};
use tidecache_api::ring::Ring;
use tidecache_e2e::{Dev, Run, nbd::Client};

use crate::{BINARY, Edge, MIB, origins};

const EDGE: &str = "0.1.0-edge";
const GEO: &str = "0.1.0-geo";

/// The bucket `media` is coded 2 + 1 over `o0` to `o2`. The bucket `lake` is `o3` as it is.
fn edge_spec() -> Value {
    let media =
        json!({"name": "media", "erasure": {"data": 2, "parity": 1}, "origins": origins(0..3)});
    let lake = json!({
        "name": "lake", "origins": origins(3..4),
        "writeBack": {"flushAfter": "1h"}, "volumes": {"cache": "16Mi"},
    });
    json!({
        "cohorts": {"min": 2, "max": 2, "copies": 2, "capacity": "16Mi"},
        "edge": {"cohorts": crate::cohorts(1), "abandonAfter": "8760h", "buckets": [media, lake]},
    })
}

/// With four sites and a high price for storage, the group `cas/` is coded 2 + 2.
fn geo_spec() -> String {
    let sites = ["a", "b", "c", "d"]
        .map(|name| json!({"name": name, "storagePrice": 2000, "vmPrice": 0, "networkPrice": 0}));
    let groups = [("abd/", "Abd"), ("cas/", "Cas")]
        .map(|(prefix, protocol)| json!({"prefix": prefix, "protocol": protocol}));
    json!({"geo": {"site": "a", "planner": "a", "reviewEvery": "1h", "sites": sites, "groups": groups}}).to_string()
}

/// Text that packs well, and in which each 16 KiB says what it belongs to and where it lies.
fn text(label: &str, bytes: usize) -> Vec<u8> {
    let run =
        |number| format!("{label} {number}. ").into_bytes().into_iter().cycle().take(16 << 10);
    (0..).flat_map(run).take(bytes).collect()
}

const HEADERS: &str = "\ncontent-type: text/plain\nx-amz-meta-city: Zürich";
/// Two stripes, of which the second is short.
const STRIPED_BYTES: usize = 2 * MIB + 70_001;
const PART_BYTES: [usize; 2] = [5 * MIB, 1001];
/// Two blocks, of which the second is short.
const CACHED_BYTES: usize = 4 * MIB + 5001;
/// Two checksums' worth.
const DIRTY_BYTES: usize = MIB + 3;
const GEO_BYTES: usize = 10_001;

const VOLUME_BYTES: usize = 16 * MIB;
/// A volume's writes, by label and place. One with no label is a trim.
type Writes = [(&'static str, Range<usize>)];
const BEFORE_CLONE: &Writes =
    &[("shared", 4 * MIB - 5000..4 * MIB + 5000), ("far", 13 * MIB..13 * MIB + 512)];
const IN_CLONE: &Writes = &[("clone", 4 * MIB + 100..4 * MIB + 200)];
const AFTER_CLONE: &Writes = &[("source", 4 * MIB - 200..4 * MIB - 100)];
const UNSTORED: &Writes = &[("dirty", 4 * MIB - 150..4 * MIB + 9000), ("", 12 * MIB..16 * MIB)];

/// Starts the current code on the files whose paths `is_wanted` accepts.
fn open(archive: &str, spec: &str, is_wanted: impl Fn(&str) -> bool) -> Dev {
    Dev::start_with(BINARY, spec, |command| {
        archive::unpack(archive, command.get_current_dir().unwrap(), is_wanted);
        command
    })
}

fn open_edge(is_wanted: impl Fn(&str) -> bool) -> Edge {
    let spec = edge_spec();
    Edge { dev: open(EDGE, &spec.to_string(), is_wanted), spec }
}

impl Edge {
    #[track_caller]
    fn expect_with_headers(&self, path: &str, body: &[u8]) {
        let reply = self.call(&format!("GET {path}"), b"").ok();
        assert!(reply.body == body, "{path} differs");
        let headers = ["content-type", "x-amz-meta-city"].map(|name| reply.header(name));
        assert_eq!(headers, [Some("text/plain"), Some("Zürich")], "{path}");
    }

    fn keys(&self, query: &str) -> Vec<String> {
        self.call(&format!("GET {query}"), b"").ok().elements("Key")
    }

    fn lake_volume(&self, name: &str) -> Client {
        Client::connect(self.dev.address("nbd"), &format!("lake/{name}")).unwrap()
    }

    #[track_caller]
    fn expect_volume(&self, name: &str, writes: &[&Writes]) {
        let mut expected = vec![0; VOLUME_BYTES];
        for (label, place) in writes.concat() {
            match label {
                "" => expected[place].fill(0),
                _ => expected[place.clone()].copy_from_slice(&text(label, place.len())),
            }
        }
        let mut volume = self.lake_volume(name);
        assert_eq!(volume.size, VOLUME_BYTES as u64);
        for (offset, bytes) in (0..).step_by(MIB).zip(expected.chunks(MIB)) {
            assert!(volume.read(offset, MIB) == bytes, "{name} differs after {offset}");
        }
    }
}

#[test]
fn its_erasure_coded_objects_read_whole_without_any_one_origin() {
    for lost in ["o0/", "o1/", "o2/"] {
        let edge = open_edge(|path| path.starts_with('o') && !path.starts_with(lost));
        assert_eq!(edge.keys("/media"), ["empty", "parts", "replaced", "striped"]);
        edge.expect("empty", b"");
        edge.expect("replaced", b"second");
        edge.expect_with_headers("/media/striped", &text("striped", STRIPED_BYTES));
        let parts = PART_BYTES.map(|bytes| text("part", bytes));
        edge.expect_with_headers("/media/parts", &parts.concat());
        assert!(edge.call("GET /media/parts?partNumber=2", b"").ok().body == parts[1]);
    }
}

#[test]
fn its_open_upload_can_be_completed() {
    let edge = open_edge(|path| path.starts_with('o'));
    let upload = edge.call("GET /media?uploads", b"").ok().elements("UploadId").concat();
    let parts = edge.call(&format!("GET /media/open?uploadId={upload}"), b"").ok();
    edge.complete("open", &upload, &parts.elements("ETag"));
    edge.expect_with_headers("/media/open", &text("open", 1001));
}

#[test]
fn its_volume_and_the_clone_read_whole_from_their_origin() {
    let edge = open_edge(|path| path.starts_with('o'));
    edge.expect_volume("disk", &[BEFORE_CLONE, AFTER_CLONE]);
    edge.expect_volume("copy", &[BEFORE_CLONE, IN_CLONE]);
    let volume = |name, policy| json!({"name": name, "size": VOLUME_BYTES, "writePolicy": policy, "hasWriter": false});
    let listed: Value = edge.volume("list lake --json").unwrap().parse().unwrap();
    assert_eq!(listed, json!([volume("copy", "through"), volume("disk", "back")]));
}

#[test]
fn the_blocks_and_chunks_on_its_disk_are_still_hits() {
    // Only the disk can give these bytes: the origins lack the chunks, and the file is zeroed.
    let edge = open_edge(|path| !path.contains("/media/c/"));
    archive::zero_unnoticed(&edge.origin(3).join("cached"));
    edge.expect_with_headers("/lake/cached", &text("cached", CACHED_BYTES));
    edge.expect_with_headers("/media/striped", &text("striped", STRIPED_BYTES));
}

#[test]
fn the_dirty_objects_and_pages_on_its_disk_are_served_and_reach_the_origin() {
    let mut edge = open_edge(|_| true);
    let check = |edge: &Edge| {
        assert_eq!(edge.keys("/lake?delimiter=/"), ["cached", "dirty"]);
        edge.expect_with_headers("/lake/dirty", &text("dirty", DIRTY_BYTES));
        assert_eq!(edge.call("GET /lake/deleted", b"").status, 404);
        edge.expect_volume("disk", &[BEFORE_CLONE, AFTER_CLONE, UNSTORED]);
        edge.expect_volume("copy", &[BEFORE_CLONE, IN_CLONE]);
    };
    check(&edge);
    assert!(edge.dev.stop());
    fs::remove_dir_all(edge.dev.folder.path().join("state")).unwrap();
    edge.dev.restart();
    check(&edge);
}

fn ring_in(folder: &Path, name: &str) -> Ring {
    Ring::decode(&fs::read_to_string(folder.join("state").join(name)).unwrap()).unwrap()
}

#[test]
fn both_of_its_rings_keep_every_field_and_a_cluster_goes_on_from_them() {
    let edge = open_edge(|_| true);
    for (name, members, keepers) in [("ring.json", 2, 0), ("edge-ring.json", 1, 1)] {
        let stored = archive::read(EDGE, &format!("state/{name}"));
        let ring = Ring::decode(&stored).unwrap();
        assert_eq!([ring.members().len(), ring.keepers().len()], [members, keepers]);
        let [stored, written]: [Value; 2] =
            [stored, ring.encode()].map(|text| text.parse().unwrap());
        for (field, value) in stored.as_object().unwrap() {
            assert_eq!(&written[field], value, "{field} of {name}");
        }
        let next = ring_in(edge.dev.folder.path(), name);
        assert!(next.cluster_id() == ring.cluster_id() && next.epoch() > ring.epoch());
        let disk = |ring: &Ring| ring.keeper("lake").map(|keeper| keeper.disk.clone());
        assert_eq!(disk(&next), disk(&ring));
    }
}

#[test]
fn its_geo_sites_keep_their_plans_and_their_replicated_and_coded_values() {
    let dev = open(GEO, &geo_spec(), |_| true);
    for group in ["abd", "cas"] {
        let get = |key| dev.command(&["geo", "get", &format!("{group}/{key}")]).feed(b"");
        assert!(get("key").stdout == text(group, GEO_BYTES), "{group}");
        let deleted = get("deleted");
        assert_eq!((deleted.status.code(), deleted.stdout), (Some(1), Vec::new()));
    }
    let plans: Value = archive::read(GEO, "state/sites/a/plans.json").parse().unwrap();
    assert_eq!(plans["plans"][1]["layout"]["k"], 2);
    // A planner that could not read its plans would have replaced them.
    let now = fs::read_to_string(dev.folder.path().join("state/sites/a/plans.json")).unwrap();
    assert_eq!(now.parse::<Value>().unwrap(), plans);
}
