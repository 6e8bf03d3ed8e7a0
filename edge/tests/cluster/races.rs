//! Writes that land late, or stop half-way. `tidecache simulate edge` has their full timing.

use std::{fs, path::PathBuf};

use tidecache_e2e::until;

use crate::Edge;

impl Edge {
    /// The names and bytes of one origin's files in `c`, `m` or `u`.
    fn save(&self, origin: usize, folder: &str) -> Vec<(PathBuf, Vec<u8>)> {
        let read = |file: PathBuf| (file.clone(), fs::read(file).unwrap());
        self.files(origin, folder).into_iter().map(read).collect()
    }

    fn save_all(&self, folder: &str) -> Vec<(PathBuf, Vec<u8>)> {
        (0..5).flat_map(|origin| self.save(origin, folder)).collect()
    }

    fn until_counts(&self, counts: [usize; 3]) {
        until("the garbage is gone", || (self.counts() == counts).then_some(()));
    }
}

fn restore(files: &[(PathBuf, Vec<u8>)]) {
    for (file, bytes) in files {
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, bytes).unwrap();
    }
}

#[test]
fn a_manifest_that_lands_after_its_key_was_deleted_brings_nothing_back() {
    let mut edge = Edge::start(|_| ());
    edge.put("deleted", b"deleted");
    edge.put("empty", b"");
    let late = [edge.save(0, "m"), edge.save(1, "m"), edge.save(1, "c")].concat();
    edge.call("DELETE /media/deleted", b"").ok();
    edge.call("DELETE /media/empty", b"").ok();
    edge.until_counts([0; 3]);

    // With one more origin down, only the chunks can tell.
    for is_down in [true, false] {
        edge.dev.kill();
        restore(&late);
        edge.set_down(4, is_down);
        edge.dev.restart();
        assert_eq!(edge.call("GET /media", b"").ok().elements("Key"), [""; 0]);
        for request in ["HEAD /media/deleted", "HEAD /media/empty"] {
            assert_eq!(edge.call(request, b"").status, 404, "{request}");
        }
    }
    until("the late manifests are gone", || (edge.counts()[1] == 0).then_some(()));
}

#[test]
fn a_manifest_that_lands_everywhere_after_its_chunks_have_gone_replaces_nothing() {
    let mut edge = Edge::start(|_| ());
    edge.put("key", b"kept");
    let kept = [edge.save_all("m"), edge.save_all("c")].concat();
    edge.put("key", b"never acknowledged");
    edge.dev.kill();
    (0..5).flat_map(|origin| edge.files(origin, "c")).for_each(|f| fs::remove_file(f).unwrap());
    restore(&kept);
    edge.dev.restart();
    edge.expect("key", b"kept");
    edge.until_counts([5, 5, 0]);
    edge.expect("key", b"kept");
}

#[test]
fn an_object_that_is_left_on_few_origins_is_never_taken_for_a_late_one() {
    let mut edge = Edge::start(|_| ());
    edge.put("kept", b"kept");
    edge.put("empty", b"");
    edge.dev.kill();
    // Two origins missed the manifests, and two of the three that had them have been replaced.
    (0..2).flat_map(|origin| edge.files(origin, "m")).for_each(|f| fs::remove_file(f).unwrap());
    (2..4).for_each(|origin| fs::remove_dir_all(edge.origin(origin)).unwrap());
    edge.dev.restart();
    assert_eq!(edge.call("GET /media", b"").ok().elements("Key"), ["empty", "kept"]);
    edge.expect("kept", b"kept");
    edge.repair(&[]);
    edge.until_counts([10, 10, 0]);
    edge.expect("empty", b"");
}

#[test]
fn a_completion_that_left_its_upload_open_cannot_be_repeated_once_its_object_is_retired() {
    let mut edge = Edge::start(|_| ());
    let id = edge.call("POST /media/key?uploads", b"").ok().elements("UploadId").remove(0);
    let upload = format!("/media/key?uploadId={id}");
    let part = edge.call(&format!("PUT {upload}&partNumber=1"), b"part").ok();
    let etag = part.header("etag").unwrap();
    let parts = format!("<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>");
    let parts = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
    let open = [edge.save_all("u"), edge.save_all("c")].concat();
    edge.call(&format!("POST {upload}"), parts.as_bytes()).ok();
    // The cohort crashed after it had published the object.
    edge.dev.kill();
    (0..5).flat_map(|origin| edge.files(origin, "u")).for_each(|f| fs::remove_file(f).unwrap());
    restore(&open);
    edge.dev.restart();

    edge.put("key", b"newer");
    edge.until_counts([5, 5, 0]);
    let retried = edge.call(&format!("POST {upload}"), parts.as_bytes());
    assert_eq!(retried.elements("Code"), ["NoSuchUpload"]);
    edge.expect("key", b"newer");
}

#[test]
fn an_upload_that_a_pass_may_have_swept_is_refused_and_its_retry_succeeds() {
    let edge = Edge::start(|_| ());
    // A pass has stored a floor that is later than any clock.
    let floor = format!("tidecache-v1/media/marks-v1/floor-{:032x}", !(1u128 << 119));
    restore(&Vec::from_iter((0..5).map(|n| (edge.origin(n).join(&floor), b"TCS1\n".to_vec()))));
    let refused = edge.call("PUT /media/key", b"first");
    assert!(
        refused.status == 503 && refused.text().contains("send it again"),
        "{}",
        refused.text()
    );
    assert_eq!(edge.call("GET /media/key", b"").status, 404);
    edge.put("key", b"second");
    edge.expect("key", b"second");
}
