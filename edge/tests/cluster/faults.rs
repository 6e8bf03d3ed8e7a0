//! Bad requests, and origins that are lost or lie.

use std::fs;

use tidecache_e2e::{edge_cohorts, until};

use crate::{Edge, MIB, data, origins};

#[test]
fn a_wrong_checksum_or_a_short_body_gets_a_400_and_leaves_the_old_object_whole() {
    let edge = Edge::start(|_| ());
    edge.put("kept", b"old");
    let zeros = "0".repeat(64);
    let cases = [
        ("content-md5: AAAAAAAAAAAAAAAAAAAAAA==", "BadDigest"),
        ("content-md5: short", "InvalidDigest"),
        ("x-amz-checksum-crc32: AAAAAA==", "BadDigest"),
        (&format!("x-amz-content-sha256: {zeros}"), "XAmzContentSHA256Mismatch"),
        ("content-length: 9000000", "IncompleteBody"),
        ("content-length: 6000000000000", "EntityTooLarge"),
        (&format!("x-amz-meta-long: {}", "x".repeat(3000)), "MetadataTooLarge"),
    ];
    for (header, code) in cases {
        let reply = edge.call(&format!("PUT /media/kept\n{header}"), &data(1, 4 * MIB));
        assert_eq!((reply.status, reply.elements("Code")), (400, vec![code.to_owned()]));
        edge.expect("kept", b"old");
    }
    until("what they wrote is gone", || (edge.counts() == [5, 5, 0]).then_some(()));
}

#[test]
fn reads_survive_each_pair_of_lost_origins_and_with_a_third_the_error_names_them() {
    let mut edge = Edge::start(|_| ());
    let pairs: Vec<_> = (0..5).flat_map(|a| (0..a).map(move |b| [a, b])).collect();
    (0..=pairs.len() as u64).for_each(|n| edge.put(&n.to_string(), &data(n, 100_001)));
    edge.restart();
    for (n, pair) in (1..).zip(pairs) {
        pair.iter().for_each(|&origin| edge.set_down(origin, true));
        edge.expect(&n.to_string(), &data(n, 100_001));
        assert_eq!(edge.call("GET /media", b"").ok().elements("Key").len(), 11);
        pair.iter().for_each(|&origin| edge.set_down(origin, false));
    }

    edge.call("HEAD /media/0", b"").ok();
    [0, 2, 4].into_iter().for_each(|origin| edge.set_down(origin, true));
    for (request, body) in [("GET /media/0", ""), ("GET /media/unknown", ""), ("PUT /media/0", "x")]
    {
        let reply = edge.call(request, body.as_bytes());
        assert_eq!(reply.status, 503, "{request}");
        let named = (0..5).filter(|origin| reply.text().contains(&format!("file://o{origin}")));
        let named: Vec<_> = named.collect();
        assert!(named == [0, 2, 4] || (!body.is_empty() && !named.is_empty()), "{}", reply.text());
    }
    edge.dev.until_steady("the status shows them", |status| {
        let origins = edge_cohorts(status)[0]["edge"]["buckets"][0]["origins"].as_array().unwrap();
        origins.iter().map(|origin| origin["failure"] != "").eq([true, false, true, false, true])
    });
    [0, 2, 4].into_iter().for_each(|origin| edge.set_down(origin, false));
    edge.expect("0", &data(0, 100_001));
}

#[test]
fn corrupt_chunks_are_never_served() {
    let edge = Edge::start(|_| ());
    let body = data(1, 200_000);
    edge.put("photo", &body);
    let chunks: Vec<_> = (0..5).map(|origin| edge.files(origin, "c").remove(0)).collect();
    let corrupt = |origin: usize| {
        let mut bytes = fs::read(&chunks[origin]).unwrap();
        bytes[50_000] ^= 1;
        fs::write(&chunks[origin], bytes).unwrap();
    };
    (0..3).for_each(corrupt);
    let reply = edge.call("GET /media/photo", b"");
    assert_eq!((reply.status, reply.text().matches("fails its checksum").count()), (503, 3));
    corrupt(2);
    edge.expect("photo", &body);
}

#[test]
fn with_spare_origins_writes_go_on_and_a_returning_origin_brings_back_nothing_old() {
    let mut edge = Edge::start(|edge| edge["buckets"][0]["origins"] = origins(0..7));
    edge.put("changed", b"old");
    edge.put("deleted", b"old");
    [0, 1].into_iter().for_each(|origin| edge.set_down(origin, true));
    edge.put("changed", &data(1, 4 * MIB));
    edge.call("DELETE /media/deleted", b"").ok();

    [0, 1].into_iter().for_each(|origin| edge.set_down(origin, false));
    [2, 3].into_iter().for_each(|origin| edge.set_down(origin, true));
    edge.restart();
    edge.expect("changed", &data(1, 4 * MIB));
    assert_eq!(edge.call("GET /media/deleted", b"").status, 404);
    assert_eq!(edge.call("GET /media", b"").ok().elements("Key"), ["changed"]);
}

/// Writes reach only the first two origins meanwhile, and the others can still be read.
fn with_three_read_only<T>(edge: &Edge, work: impl FnOnce() -> T) -> T {
    let partials = [2, 3, 4].map(|origin| edge.origin(origin).join(".partial"));
    for partial in &partials {
        fs::remove_dir(partial).and_then(|()| fs::write(partial, "not a folder")).unwrap();
    }
    let outcome = work();
    partials.iter().for_each(|partial| fs::remove_file(partial).unwrap());
    outcome
}

#[test]
fn a_delete_that_reached_too_few_origins_is_not_acknowledged_when_it_is_repeated() {
    let edge = Edge::start(|_| ());
    edge.put("key", b"value");
    let delete = || edge.call("DELETE /media/key", b"").status;
    assert_eq!(with_three_read_only(&edge, || [delete(), delete()]), [503, 503]);
    until("it succeeds", || (delete() == 204).then_some(()));
    until("nothing is left", || (edge.counts() == [0; 3]).then_some(()));
}
