//! Writes that are damaged, refused, unheard or carried out late.

use std::sync::mpsc;

use serde_json::json;
use tidecache_e2e::{
    Run,
    http_server::{Outcome, Response},
    nbd,
};

use super::Origin;
use crate::{Edge, MIB, data};

/// Uploads one part, and returns the reply to the completion, which has these headers.
fn upload(edge: &Edge, key: &str, bytes: &[u8], headers: &str) -> tidecache_e2e::http::Response {
    let id =
        edge.call(&format!("POST /media/{key}?uploads"), b"").ok().elements("UploadId").remove(0);
    let part = edge.call(&format!("PUT /media/{key}?uploadId={id}&partNumber=1"), bytes).ok();
    let parts = format!(
        "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part></CompleteMultipartUpload>",
        part.header("etag").unwrap()
    );
    edge.call(&format!("POST /media/{key}?uploadId={id}{headers}"), parts.as_bytes())
}

#[test]
fn a_byte_that_changes_on_the_way_to_the_origin_is_never_acknowledged() {
    let origin = Origin::start();
    let edge = origin.cached(json!({}));
    let mut puts = 0;
    origin.behave(move |store, mut request| {
        if request.method == "PUT" {
            puts += 1;
            request.body[0] ^= puts % 2;
        }
        store.answer(&request).into()
    });
    edge.call("PUT /media/small\ncontent-md5: XUFAKrxLKna5cZ2REBfFkg==", b"hello").ok();
    assert_eq!(origin.object("small").unwrap(), b"hello");
    upload(&edge, "parts", b"hello", "").ok();
    assert_eq!(origin.object("parts").unwrap(), b"hello");
    // This one waits in a file.
    let large = data(1, 17 * MIB);
    edge.put("large", &large);
    assert!(origin.object("large").unwrap() == large);
    edge.expect("large", &large);

    origin.behave(|store, mut request| {
        if request.headers.remove("content-md5").is_some() {
            request.body[0] ^= 1;
        }
        store.answer(&request).into()
    });
    let unchecked = edge.call("PUT /media/unchecked", b"hello");
    assert!(unchecked.status == 503 && unchecked.text().contains("other bytes"), "{unchecked:?}");
}

#[test]
fn a_volume_rides_out_a_500_a_slow_down_and_lost_answers() {
    let origin = Origin::start();
    let edge = origin.cached(json!({"volumes": {}}));
    let create = ["volume", "create", "media/disk", "--size=8Mi", "--write-policy=through"];
    edge.dev.command(&create).succeed();
    let mut puts = 0;
    origin.behave(move |store, request| {
        if request.method != "PUT" || !request.key().contains("/layers/") {
            return store.answer(&request).into();
        }
        puts += 1;
        match puts % 4 {
            1 => Response::error(500, "InternalError").into(),
            2 => Response::error(503, "SlowDown").into(),
            3 => Outcome::Cut,
            _ => Outcome::CutAnswer(store.answer(&request)),
        }
    });
    let mut volume = nbd::Client::connect(edge.dev.address("nbd"), "media/disk").unwrap();
    volume.write(0, &[1; 512]);
    volume.write(512, &[2; 512]);
    let stored =
        origin.store().objects.values().any(|bytes| *bytes == [[1; 512], [2; 512]].concat());
    assert!(stored);
}

#[test]
fn a_repeated_write_whose_first_attempt_lands_late_does_not_undo_a_later_one() {
    let origin = Origin::start();
    let edge = origin.cached(json!({}));
    for method in ["PUT", "DELETE"] {
        origin.insert("key", b"old");
        let (hold, held) = mpsc::channel();
        let mut hold = Some(hold);
        origin.behave(move |store, request| {
            match hold.take_if(|_| request.method == method && request.key() == "key") {
                Some(hold) => hold.send(request).map(|()| Outcome::Cut).unwrap(),
                None => store.answer(&request).into(),
            }
        });
        edge.call(&format!("{method} /media/key"), b"first").ok();
        edge.put("key", b"later");
        assert_eq!(origin.store().answer(&held.recv().unwrap()).status, 412);
        edge.expect("key", b"later");
    }
}

#[test]
fn a_write_that_landed_unheard_and_was_replaced_is_not_made_again() {
    let origin = Origin::start();
    let edge = origin.cached(json!({}));
    origin.behave(|store, request| {
        let response = store.answer(&request);
        if request.method == "PUT" && request.key() == "key" && response.status == 200 {
            store.objects.insert("key".into(), b"theirs".into());
            return Outcome::Cut;
        }
        response.into()
    });
    let reply = edge.call("PUT /media/key", b"ours");
    assert!(reply.status == 503 && reply.text().contains("may have happened"), "{reply:?}");
    assert_eq!(origin.object("key").unwrap(), b"theirs");
}

#[test]
fn a_lost_answer_does_not_give_a_client_the_lock_file_that_another_holds() {
    let origin = Origin::start();
    let edge = origin.cached(json!({}));
    origin.behave(|store, request| match store.answer(&request) {
        _ if request.method == "PUT" && request.key() == "lock" => Outcome::Cut,
        response => response.into(),
    });
    let take = || edge.call("PUT /media/lock\nif-none-match: *", b"").status;
    assert_eq!([take(), take()], [200, 412]);
}

#[test]
fn a_condition_that_the_origin_would_ignore_is_refused_and_other_writes_go_on() {
    let origin = Origin::start();
    let (note, probes) = mpsc::channel();
    origin.behave(move |store, mut request| {
        request.headers.retain(|name, _| !name.starts_with("if-"));
        if request.key().starts_with(".tidecache-probe-") {
            note.send(()).unwrap();
        }
        store.answer(&request).into()
    });
    let edge = origin.cached(json!({"writeBack": {}}));
    edge.put("key", b"first");
    assert_eq!(probes.try_iter().count(), 0);
    let etag = edge.call("HEAD /media/key", b"").header("etag").unwrap().to_owned();
    let try_all = || {
        let replies = [
            edge.call("PUT /media/key\nif-none-match: *", b"second"),
            edge.call(&format!("PUT /media/key\nif-match: {etag}"), b"second"),
            edge.call(&format!("DELETE /media/key\nif-match: {etag}"), b""),
            upload(&edge, "key", b"second", "\nif-none-match: *"),
        ];
        assert_eq!(origin.object("key").unwrap(), b"first");
        assert_eq!(replies.map(|reply| reply.elements("Code").concat()), ["NotImplemented"; 4]);
        probes.try_iter().count()
    };
    assert!(try_all() > 0);
    assert_eq!(try_all(), 0);

    edge.call("PUT /media/key\nx-tidecache-write-policy: back", b"third").ok();
    edge.dev.command(&["flush", "media"]).succeed();
    assert_eq!(origin.store().objects, [("key".into(), b"third".into())].into());
}

#[test]
fn the_keys_of_volumes_are_not_listed_read_or_changed() {
    let origin = Origin::start();
    let edge = origin.cached(json!({"volumes": {}, "writeBack": {}}));
    edge.dev.command(&["volume", "create", "media/disk", "--size=8Mi"]).succeed();
    for number in 0..1100 {
        origin.insert(&format!("tidecache-volumes-v1/layers/0/{number:08x}"), b"data");
    }
    edge.put("user", b"data");
    let before = origin.store().objects.clone();

    let key = "tidecache-volumes-v1/volumes/disk";
    let parts = "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>e</ETag></Part></CompleteMultipartUpload>";
    let requests = [
        (format!("DELETE /media/{key}"), String::new()),
        (format!("DELETE /media//{key}"), String::new()),
        (format!("DELETE /media/{key}\nx-tidecache-write-policy: back"), String::new()),
        (format!("GET /media/{key}"), String::new()),
        (format!("PUT /media/{key}"), String::new()),
        (format!("PUT /media/{key}\nx-amz-copy-source: /media/user"), String::new()),
        (format!("PUT /media/copy\nx-amz-copy-source: /media/{key}"), String::new()),
        (format!("POST /media/{key}?uploads"), String::new()),
        (format!("PUT /media/{key}?uploadId=1&partNumber=1"), String::new()),
        (format!("POST /media/{key}?uploadId=1"), parts.to_owned()),
        (
            "POST /media?delete".into(),
            format!("<Delete><Object><Key>{key}</Key></Object></Delete>"),
        ),
    ];
    for (request, body) in requests {
        let reply = edge.call(&request, body.as_bytes());
        assert_eq!(reply.elements("Code"), ["AccessDenied"], "{request}");
    }
    let name = tidecache_api::v1::ObjectName { bucket: "media".into(), key: key.into() };
    let refusal = edge.over_grpc(async |mut objects| objects.delete(name).await).unwrap_err();
    assert_eq!(refusal.code(), tonic::Code::PermissionDenied);
    assert!(origin.store().objects == before);

    for query in ["max-keys=1", "delimiter=/", "delimiter=-", "versions"] {
        let page = edge.call(&format!("GET /media?{query}"), b"").ok();
        assert_eq!([page.elements("Key"), page.elements("Prefix")], [["user"], [""]], "{query}");
    }
    let inside = edge.call("GET /media?prefix=tidecache-volumes-v1/", b"").ok();
    assert_eq!(inside.elements("Key"), [""; 0]);
}
