//! Reads that are answered from what the origin said earlier.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use serde_json::json;
use tidecache_e2e::{http, http_server::Outcome, until};

use super::Origin;

#[test]
fn a_second_pass_over_9000_objects_asks_the_origin_nothing() {
    let origin = Origin::start();
    (0..9000).for_each(|n| origin.insert(&n.to_string(), b"v"));
    let heads = Arc::new(AtomicUsize::new(0));
    let counted = heads.clone();
    origin.behave(move |store, request| {
        counted.fetch_add(usize::from(request.method == "HEAD"), SeqCst);
        store.answer(&request).into()
    });
    let endpoint = format!("http://{}", origin.server.address);
    let bucket = json!({"name": "media", "revalidateAfter": "1h", "origins": [{"url": "s3://lake", "endpoint": endpoint}]});
    let edge = crate::Edge::start(|edge| {
        *edge = json!({"cohorts": {"min": 1, "max": 1}, "buckets": [bucket]})
    });
    let mut socket = TcpStream::connect(edge.dev.address("s3")).unwrap();
    let mut lines = BufReader::new(socket.try_clone().unwrap()).lines().map(Result::unwrap);
    for n in (0..9000).chain(0..9000) {
        socket.write_all(format!("HEAD /media/{n} HTTP/1.1\r\n\r\n").as_bytes()).unwrap();
        assert_eq!(lines.next().unwrap(), "HTTP/1.1 200 OK");
        lines.find(String::is_empty);
    }
    assert_eq!(heads.load(SeqCst), 9000);
}

#[test]
fn while_the_origin_is_down_a_cached_object_is_served_for_the_set_time_and_a_deleted_one_is_not() {
    let origin = Origin::start();
    ["kept", "gone"].iter().for_each(|key| origin.insert(key, b"value"));
    let edge = origin.cached(json!({"serveStaleFor": "20s"}));
    let read = |key: &str| http::call(edge.dev.address("s3"), &format!("GET /media/{key}"), b"");
    read("gone").ok();
    origin.store().objects.remove("gone");
    assert_eq!(read("gone").status, 404);
    read("kept").ok();

    origin.behave(|_, _| Outcome::Cut);
    assert_eq!(read("kept").ok().text(), "value");
    assert_eq!(read("gone").status, 503);
    until("the time is up", || (read("kept").status == 503).then_some(()));
}
