//! Dirty objects and their keeper.

use std::fs;

use serde_json::{Value, json};
use tidecache_e2e::{Run, edge_cohorts, http, keeper, until};

use crate::{Edge, MIB, data};

fn slow_to_flush() -> Value {
    json!({"writePolicy": "WriteBack", "writeBack": {"flushAfter": "1h", "maxDirty": "8Mi"}})
}

#[test]
fn dirty_objects_are_read_and_listed_through_every_cohort_and_outlive_their_keeper() {
    let edge = Edge::plain(2, slow_to_flush());
    let large = data(1, 3 * MIB);
    fs::create_dir(edge.origin(0).join("gone")).unwrap();
    ["gone/key", "old", "replaced"]
        .iter()
        .for_each(|key| fs::write(edge.origin(0).join(key), "old").unwrap());
    edge.put("new/key", &large);
    edge.put("replaced", b"new");
    edge.call("DELETE /media/gone/key", b"").ok();
    let check = || {
        for address in edge.until_cohorts() {
            let get = |path: &str| http::call(&address, &format!("GET /media{path}"), b"");
            let listing = get("?list-type=2&delimiter=/").ok();
            assert_eq!(
                [listing.elements("Key"), listing.elements("Prefix")],
                [["old", "replaced"], ["", "new/"]]
            );
            assert!(get("/new/key").body == large);
            assert_eq!((get("/replaced").text(), get("/gone/key").status), ("new".to_owned(), 404));
        }
    };
    let at_origin = || {
        ["gone/key", "replaced"]
            .map(|key| fs::read_to_string(edge.origin(0).join(key)).unwrap_or_default())
    };
    check();
    assert_eq!(at_origin(), ["old"; 2]);
    edge.dev.command(&["flush", "media"]).succeed();
    assert_eq!(at_origin(), ["", "new"]);
    check();

    edge.put("replaced", b"newer");
    edge.set_down(0, true);
    let killed = keeper(&edge.dev.status()).unwrap()["pid"].clone();
    edge.kill_keeper();
    edge.dev.until_steady("it is back", |status| {
        keeper(status).is_some_and(|keeper| keeper["pid"] != killed)
    });
    edge.expect("replaced", b"newer");
}

#[test]
fn a_cohort_with_dirty_data_stays_until_the_origin_has_it_and_a_full_keeper_makes_writes_wait() {
    let mut edge = Edge::plain(1, slow_to_flush());
    edge.set_down(0, true);
    edge.put("first", &data(1, 6 * MIB));
    let address = edge.until_cohorts().remove(0);
    let second = data(2, 6 * MIB);
    let waiting =
        std::thread::spawn(move || http::call(&address, "PUT /media/second", &second).ok());
    edge.edit(|edge| edge["buckets"] = json!([]));
    until("it says why it stays", || {
        edge.dev
            .command(&["status"])
            .succeed()
            .contains("demo-edge-0 cannot flush media")
            .then_some(())
    });
    assert!(
        edge.dev
            .command(&["flush", "media"])
            .attempt("")
            .unwrap_err()
            .contains("cannot be flushed")
    );
    assert!(!waiting.is_finished());

    edge.set_down(0, false);
    waiting.join().unwrap();
    until("it is gone", || edge_cohorts(&edge.dev.status()).is_empty().then_some(()));
    for (seed, key) in [(1, "first"), (2, "second")] {
        assert!(fs::read(edge.origin(0).join(key)).unwrap() == data(seed, 6 * MIB));
    }
}

#[test]
fn a_write_through_or_a_stop_flushes_first_in_an_erasure_coded_bucket_too() {
    let mut edge = Edge::start(|edge| {
        edge["buckets"][0]["writePolicy"] = "WriteBack".into();
        edge["buckets"][0]["writeBack"] = json!({"flushAfter": "1h"});
    });
    edge.put("key", b"dirty");
    edge.expect("key", b"dirty");
    assert_eq!(edge.counts(), [0; 3]);
    assert_eq!(edge.call("PUT /media/key\nif-none-match: *", b"late").status, 412);
    edge.put("other", b"dirty too");
    assert!(edge.dev.stop());
    fs::remove_dir_all(edge.dev.folder.path().join("state")).unwrap();
    edge.dev.restart();
    edge.expect("key", b"dirty");
    edge.expect("other", b"dirty too");
}
