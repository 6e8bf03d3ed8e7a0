//! Write-back to an origin whose policy denies one prefix.

use serde_json::json;
use tidecache_e2e::{
    Run, edge_cohorts,
    http_server::{Request, Response},
    until,
};

use super::Origin;
use crate::Edge;

fn writing_back(origin: &Origin, is_denied: fn(&Request) -> bool) -> Edge {
    origin.behave(move |store, request| match is_denied(&request) {
        true => Response::error(403, "AccessDenied").into(),
        false => store.answer(&request).into(),
    });
    origin.cached(json!({"writePolicy": "WriteBack", "writeBack": {"flushAfter": "1s"}}))
}

impl Edge {
    /// Waits until this many objects are dirty, and the failure names the key or is empty.
    #[track_caller]
    fn until_dirty(&self, objects: u64, named: Option<&str>) {
        self.dev.until_steady("the status says what is dirty", |status| {
            let bucket = &edge_cohorts(status)[0]["edge"]["buckets"][0];
            let failure = bucket["flushFailure"].as_str().unwrap();
            let is_named = named.map_or(failure.is_empty(), |key| failure.contains(key));
            is_named && bucket["dirtyObjects"] == objects
        });
    }
}

fn is_in_prefix(request: &Request) -> bool {
    request.key().starts_with("denied/")
}

fn changes_prefix(request: &Request) -> bool {
    is_in_prefix(request) && matches!(&*request.method, "PUT" | "DELETE")
}

fn lists_or_is_in_prefix(request: &Request) -> bool {
    is_in_prefix(request) || request.parameter("prefix").is_some_and(|p| p.starts_with("denied/"))
}

#[test]
fn deleting_a_key_that_the_origin_refuses_frees_the_queue_and_until_then_the_status_names_it() {
    for is_denied in [changes_prefix, is_in_prefix, lists_or_is_in_prefix] {
        let origin = Origin::start();
        let mut edge = writing_back(&origin, is_denied);
        edge.put("denied/key", b"refused");
        edge.put("behind", b"waits");
        edge.until_dirty(2, Some("denied/key"));
        edge.restart();
        edge.until_dirty(2, Some("denied/key"));
        assert_eq!(origin.object("behind"), None);

        edge.call("DELETE /media/denied/key", b"").ok();
        edge.put("other", b"flushed");
        edge.until_dirty(0, None);
        assert_eq!(origin.object("behind").unwrap(), b"waits");
        assert_eq!(origin.object("other").unwrap(), b"flushed");
    }
}

#[test]
fn a_delete_that_the_origin_forbids_holds_up_no_other_key_and_is_made_once_it_is_allowed() {
    let origin = Origin::start();
    origin.insert("denied/key", b"protected");
    let edge = writing_back(&origin, changes_prefix);
    edge.call("DELETE /media/denied/key", b"").ok();
    edge.put("other", b"flushed");
    until("the later write passes it", || origin.object("other"));
    edge.call("PUT /media/through\nx-tidecache-write-policy: through", b"x").ok();
    edge.until_dirty(1, Some("denied/key"));
    assert_eq!(edge.call("GET /media/denied/key", b"").status, 404);
    let refusal = edge.dev.command(&["flush", "media"]).attempt("").unwrap_err();
    assert!(refusal.contains("\"denied/key\" cannot be deleted"), "{refusal}");

    origin.behave(|store, request| store.answer(&request).into());
    edge.until_dirty(0, None);
    assert_eq!(origin.object("denied/key"), None);
}

#[test]
fn nothing_is_given_up_while_the_origin_refuses_everything() {
    let origin = Origin::start();
    origin.insert("key", b"old");
    let edge = writing_back(&origin, |_| true);
    edge.put("key", b"new");
    edge.call("DELETE /media/key", b"").ok();
    edge.until_dirty(1, Some("key"));

    origin.behave(|store, request| store.answer(&request).into());
    edge.until_dirty(0, None);
    assert_eq!(origin.object("key"), None);
}
