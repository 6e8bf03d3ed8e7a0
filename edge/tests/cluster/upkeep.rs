//! Garbage and repair.

use std::fs;

use tidecache_e2e::{Run, until};

use crate::{Edge, MIB, data, origins};

fn begin_upload(edge: &Edge, key: &str) -> String {
    let id = edge.call(&format!("POST /media/{key}?uploads"), b"").ok().elements("UploadId");
    format!("/media/{key}?uploadId={}", id[0])
}

#[test]
fn overwrites_deletes_and_ended_uploads_leave_nothing() {
    let edge = Edge::start(|_| ());
    (0..3).for_each(|n| edge.put("replaced", &data(n, 4 * MIB)));
    let [aborted, completed] = ["aborted", "completed"].map(|key| begin_upload(&edge, key));
    let part = |upload: &str, number: u32, body: &[u8]| {
        let reply = edge.call(&format!("PUT {upload}&partNumber={number}"), body).ok();
        let etag = reply.header("etag").unwrap();
        format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")
    };
    part(&aborted, 1, b"part");
    edge.call(&format!("DELETE {aborted}"), b"").ok();
    part(&completed, 1, b"sent twice");
    let left_out = part(&completed, 2, b"left out");
    let parts = part(&completed, 1, b"chosen");
    let parts = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
    let complete = |parts: &str| edge.call(&format!("POST {completed}"), parts.as_bytes());
    assert_eq!([complete(&parts).status, complete(&parts).status], [200, 200]);
    let other = format!("<CompleteMultipartUpload>{left_out}</CompleteMultipartUpload>");
    assert_eq!(complete(&other).elements("Code"), ["NoSuchUpload"]);

    until("only the two objects are left", || (edge.counts() == [15, 10, 0]).then_some(()));
    edge.expect("completed", b"chosen");
    edge.expect("replaced", &data(2, 4 * MIB));
    edge.call("DELETE /media/completed", b"").ok();
    edge.call("DELETE /media/replaced", b"").ok();
    until("nothing is left", || (edge.counts() == [0; 3]).then_some(()));
}

#[test]
fn scheduled_passes_remove_abandoned_uploads_and_what_a_crash_left() {
    let edge = Edge::start(|edge| {
        edge["repairEvery"] = "1s".into();
        edge["abandonAfter"] = "2s".into();
    });
    edge.put("kept", b"kept");
    let upload = begin_upload(&edge, "abandoned");
    edge.call(&format!("PUT {upload}&partNumber=1"), b"part").ok();
    // Its id says that it was written in 1970.
    let stray = edge.origin(0).join(format!("tidecache-v1/media/c/{:032x}!", 7));
    fs::create_dir(&stray).unwrap();
    fs::write(stray.join("00000000.00-05"), "chunk").unwrap();

    until("only the object is left", || (edge.counts() == [5, 5, 0]).then_some(()));
    assert_eq!(edge.call(&format!("GET {upload}"), b"").elements("Code"), ["NoSuchUpload"]);
    edge.expect("kept", b"kept");
}

#[test]
fn a_pass_rewrites_missing_and_corrupt_files_as_they_were() {
    let edge = Edge::start(|_| ());
    edge.put("large", &data(1, 4 * MIB));
    edge.put("small", b"small");
    let files = |origin| [edge.files(origin, "c"), edge.files(origin, "m")].concat();
    let contents = |origin| Vec::from_iter(files(origin).iter().map(|f| fs::read(f).unwrap()));
    let before = [contents(1), contents(3)];
    fs::remove_dir_all(edge.origin(1)).unwrap();
    for file in files(3) {
        let mut bytes = fs::read(&file).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(file, bytes).unwrap();
    }
    let outcome = edge.repair(&[]);
    let counts = ["objects", "rebuiltChunks", "copiedManifests"].map(|name| &outcome[name]);
    assert_eq!(counts, [2, 6, 4]);
    assert!([contents(1), contents(3)] == before);

    edge.set_down(4, true);
    let refusal = edge.dev.command(&["repair", "media"]).attempt("").unwrap_err();
    assert!(refusal.contains("file://o4"), "{refusal}");
}

#[test]
fn a_pass_refills_origins_that_have_replaced_others() {
    let mut edge = Edge::start(|_| ());
    edge.put("film", &data(1, 4 * MIB));
    edge.edit(|edge| edge["buckets"][0]["origins"] = origins([4, 5, 2, 6, 0]));
    edge.restart();
    assert_eq!(edge.repair(&["--quick"])["rebuiltChunks"], 4);

    [1, 3, 0, 2].into_iter().for_each(|origin| edge.set_down(origin, true));
    edge.restart();
    edge.expect("film", &data(1, 4 * MIB));
}

#[test]
fn a_pass_counts_the_lost_objects_that_it_does_not_list() {
    let edge = Edge::start(|_| ());
    (0..22).for_each(|n| edge.put(&format!("lost{n}"), b"lost"));
    (0..3).flat_map(|origin| edge.files(origin, "c")).for_each(|f| fs::remove_file(f).unwrap());
    let refusal = edge.dev.command(&["repair", "media"]).attempt("").unwrap_err();
    assert!(refusal.contains("22 objects cannot be read"), "{refusal}");
    assert!(refusal.contains("\n  and more"), "{refusal}");
}
