//! What is stored, and how it is listed.

use std::fs;

use serde_json::json;

use crate::{Edge, MIB, data, origins};

/// Each line is a file's path, a space, and its bytes in hexadecimal. This file must never change.
const VERSION_1: &str = include_str!("version-1.txt");

#[test]
fn what_format_version_1_stored_opens_whole_from_any_two_of_its_three_origins() {
    for lost in ["o0/", "o1/", "o2/"] {
        let edge = Edge::start(|edge| {
            edge["buckets"][0]["erasure"] = json!({"data": 2, "parity": 1});
            edge["buckets"][0]["origins"] = origins(0..3);
        });
        for line in VERSION_1.lines().filter(|line| !line.starts_with(lost)) {
            let (path, digits) = line.split_once(' ').unwrap();
            let path = edge.dev.folder.path().join(path);
            let byte = |at: usize| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, Vec::from_iter((0..digits.len()).step_by(2).map(byte))).unwrap();
        }
        assert_eq!(edge.call("GET /media", b"").ok().elements("Key"), ["empty", "tides/é.txt"]);
        edge.expect("empty", b"");
        let reply =
            edge.call("GET /media/tides/%C3%A9.txt\nx-amz-checksum-mode: ENABLED", b"").ok();
        assert_eq!(reply.text(), "123456789");
        let headers = ["content-type", "x-amz-meta-lake", "x-amz-checksum-crc32", "etag"];
        assert_eq!(
            headers.map(|name| reply.header(name).unwrap()),
            ["text/plain", "Erie", "y/Q5Jg==", "\"25f9e794323b453885f5181f1b624d0b\""]
        );
        assert_eq!(edge.call("GET /media?uploads", b"").ok().elements("Key"), ["open"]);
    }
}

#[test]
fn every_range_around_the_ends_of_chunks_and_stripes_is_right() {
    let edge = Edge::start(|edge| edge["cohorts"]["capacity"] = "4Mi".into());
    let body = data(1, 7 * MIB + 2);
    edge.put("film", &body);
    let edges = [0, 65_536, MIB - 1, MIB, 3 * MIB - 1, 3 * MIB, 6 * MIB + 349_526, 7 * MIB + 1];
    for (n, first) in edges.into_iter().enumerate() {
        for last in edges[n..].iter().copied().take(3) {
            let reply = edge.call(&format!("GET /media/film\nrange: bytes={first}-{last}"), b"");
            assert!(reply.status == 206 && reply.body == body[first..=last], "{first}-{last}");
        }
    }
}

#[test]
fn keys_of_any_length_and_letters_are_listed_in_order_page_by_page() {
    let edge = Edge::start(|_| ());
    let long = |tail: &str| "k".repeat(400) + tail;
    let mut keys = ["a", "a!", "a/", "a/../b", "a//b", "a/b/c", "b~"].map(String::from).to_vec();
    keys.extend([63, 64, 65, 320, 321, 1024].map(|length| "k".repeat(length)));
    keys.extend(["a", "b/1", "b/2", "c", "z"].map(long));
    keys.sort();
    keys.iter().rev().for_each(|key| edge.put(key, key.as_bytes()));
    keys.iter().for_each(|key| edge.expect(key, key.as_bytes()));

    let list = |query: &str| {
        let mut found = Vec::new();
        let mut marker = Some(String::new());
        while let Some(after) = marker {
            let page =
                edge.call(&format!("GET /media?max-keys=1&marker={after}&{query}"), b"").ok();
            found.extend(page.elements("Key"));
            found.extend(page.elements("Prefix").into_iter().skip(1));
            marker = page.elements("NextMarker").pop();
        }
        found
    };
    assert_eq!(list(""), keys);
    assert_eq!(list("prefix=a/&delimiter=/"), ["a/", "a/../", "a//", "a/b/"]);
    let rolled_up = [long("a"), long("b/"), long("c"), "k".repeat(1024), long("z")];
    assert_eq!(list(&format!("prefix={}&delimiter=/", long(""))), rolled_up);
}
