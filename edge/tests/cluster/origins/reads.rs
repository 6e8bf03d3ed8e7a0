//! Answers to reads that are wrong, broken off or refusals.

use serde_json::json;
use tidecache_e2e::http_server::{Outcome, Response};

use super::{Origin, failure_in};
use crate::{MIB, data};

#[test]
fn a_range_that_is_answered_from_the_wrong_offset_is_an_error_and_is_not_cached() {
    let origin = Origin::start();
    let edge = origin.cached(json!({}));
    let object = data(1, 8 * MIB);
    origin.insert("key", &object);
    origin.behave(|store, mut request| {
        request.headers.entry("range".into()).and_modify(|range| *range = "bytes=0-4194303".into());
        store.answer(&request).into()
    });
    let read = || edge.call(&format!("GET /media/key\nrange: bytes={0}-{0}", 5 * MIB), b"");
    assert_eq!(read().status, 503);
    origin.behave(|store, request| store.answer(&request).into());
    assert_eq!(read().ok().body, [object[5 * MIB]]);
}

#[test]
fn an_object_with_a_weak_etag_is_read_whole() {
    let origin = Origin::start();
    let edge = origin.cached(json!({}));
    let object = data(2, 9 * MIB);
    origin.insert("key", &object);
    origin.behave(|store, request| {
        // `If-Match` compares strongly, so no weak ETag passes it.
        if request.header("if-match").is_some() {
            return Response::error(412, "PreconditionFailed").into();
        }
        let mut response = store.answer(&request);
        response.headers.entry("etag".into()).and_modify(|etag| etag.insert_str(0, "W/"));
        response.into()
    });
    edge.expect("key", &object);
    edge.put("key", b"new");
    edge.expect("key", b"new");
}

#[test]
fn a_download_that_breaks_goes_on_from_where_it_was() {
    let origin = Origin::start();
    let edge = origin.cached(json!({}));
    let object = data(3, MIB);
    origin.insert("key", &object);
    // Only a reader that keeps what it has been sent gets to the end.
    origin.behave(|store, request| match store.answer(&request) {
        response if response.body.len() > MIB / 8 => Outcome::CutAnswer(response),
        response => response.into(),
    });
    edge.expect("key", &object);
}

#[test]
fn a_lasting_refusal_passes_through_or_names_the_mistake_in_the_spec() {
    let origin = Origin::start();
    let edge = origin.cached(json!({}));
    let cases = [
        (403, "AccessDenied", 403, "AccessDenied", "AccessDenied"),
        (400, "ExpiredToken", 400, "ExpiredToken", "credentialsSecret"),
        (301, "PermanentRedirect", 400, "InvalidRequest", "region to eu-west-1"),
        (307, "TemporaryRedirect", 400, "InvalidRequest", "region to eu-west-1"),
    ];
    for (status, code, wanted_status, wanted_code, advice) in cases {
        origin.behave(move |store, request| match request.key().is_empty() {
            true => store.answer(&request).into(),
            false => Response::error(status, code).with("x-amz-bucket-region", "eu-west-1").into(),
        });
        for method in ["GET", "PUT", "DELETE"] {
            let reply = edge.call(&format!("{method} /media/key"), b"");
            assert_eq!(reply.status, wanted_status, "{method}: {}", reply.text());
            assert_eq!(reply.elements("Code"), [wanted_code]);
            assert!(reply.text().contains(advice), "{}", reply.text());
        }
        assert_eq!(edge.call("HEAD /media/key", b"").status, wanted_status);
        assert_eq!(failure_in(&edge.dev.status()), "");
    }
}

#[test]
fn a_bucket_that_the_origin_lacks_is_not_taken_for_a_missing_key() {
    let origin = Origin::start();
    origin.behave(|_, _| Response::error(404, "NoSuchBucket").into());
    let edge = origin.cached(json!({}));
    // A copy finds its source with HEAD, whose answer has no code.
    let reply = edge.call("PUT /media/copy\nx-amz-copy-source: /media/key", b"");
    assert_eq!(reply.elements("Code"), ["NoSuchBucket"]);
    edge.dev.until_steady("the status names the mistake", |status| {
        failure_in(status).contains("check the origin's url")
    });
}
