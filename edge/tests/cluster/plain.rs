//! A bucket that is cached as it is, and the disk beneath memory.

use std::fs;

use serde_json::json;
use tidecache_e2e::{Process, edge_cohorts, http, until};

use crate::{Edge, MIB, data, files_in};

impl Edge {
    /// Waits until the cohorts have fetched exactly so much.
    #[track_caller]
    fn until_fetched(&self, bytes: usize) {
        self.dev.until_steady("the origin's bytes are counted", |status| {
            let fetched = edge_cohorts(status)
                .into_iter()
                .filter_map(|c| c["edge"]["blocks"]["originBytes"].as_u64());
            fetched.sum::<u64>() == bytes as u64
        });
    }

    fn until_on_disk(&self, count: usize) -> Vec<std::path::PathBuf> {
        let folder = self.dev.folder.path().join("state/disks/demo-edge-0/blocks");
        let is_written =
            |file: &std::path::PathBuf| file.metadata().is_ok_and(|about| about.len() > 0);
        until("the disk has them", || {
            Some(files_in(&folder))
                .filter(|files| files.len() == count && files.iter().all(is_written))
        })
    }
}

#[test]
fn each_block_leaves_the_origin_once_even_when_the_pool_changes_and_a_change_there_is_seen_at_once()
{
    let mut edge = Edge::plain(2, json!({}));
    let object = data(1, 21 * MIB + 5);
    fs::write(edge.origin(0).join("table"), &object).unwrap();
    for count in [3, 1] {
        std::thread::scope(|scope| {
            for address in
                edge.until_cohorts().into_iter().flat_map(|address| [address.clone(), address])
            {
                let object = &object;
                scope.spawn(move || {
                    assert!(http::call(&address, "GET /media/table", b"").body == *object)
                });
            }
        });
        edge.until_fetched(object.len());
        edge.edit(|edge| edge["cohorts"] = crate::cohorts(count));
    }
    edge.until_cohorts();
    let part =
        edge.call(&format!("GET /media/table\nrange: bytes={}-{}", 4 * MIB - 2, 4 * MIB + 1), b"");
    assert_eq!((part.status, &part.body[..]), (206, &object[4 * MIB - 2..4 * MIB + 2]));

    fs::write(edge.origin(0).join("table"), "changed").unwrap();
    edge.expect("table", b"changed");
    fs::remove_file(edge.origin(0).join("table")).unwrap();
    assert_eq!(edge.call("GET /media/table", b"").elements("Code"), ["NoSuchKey"]);
}

#[test]
fn an_etag_is_trusted_for_the_set_time_but_not_past_a_write_through_any_cohort() {
    let edge = Edge::plain(2, json!({"revalidateAfter": "1h"}));
    let addresses = edge.until_cohorts();
    let read_all = || {
        addresses.iter().map(|at| http::call(at, "GET /media/key", b"").text()).collect::<Vec<_>>()
    };
    edge.put("key", b"first");
    assert_eq!(read_all(), ["first"; 2]);
    fs::write(edge.origin(0).join("key"), "behind its back").unwrap();
    assert_eq!(read_all(), ["first"; 2]);
    edge.put("key", b"second");
    assert_eq!(read_all(), ["second"; 2]);
}

#[test]
fn a_request_can_choose_its_write_policy() {
    let edge = Edge::plain(1, json!({}));
    let put = |policy: &str| {
        edge.call(
            &format!("PUT /media/{policy}\nx-tidecache-write-policy: {policy}"),
            policy.as_bytes(),
        )
    };
    for policy in ["through", "around"] {
        put(policy).ok();
        assert_eq!(fs::read(edge.origin(0).join(policy)).unwrap(), policy.as_bytes());
        edge.expect(policy, policy.as_bytes());
    }
    edge.until_fetched("around".len());
    assert!(put("back").text().contains("has no writeBack"));
    assert!(put("later").text().contains("through, around or back"));
}

#[test]
fn a_home_that_hangs_is_bypassed() {
    let edge = Edge::plain(2, json!({}));
    let object = data(2, 40 * MIB);
    let addresses = edge.until_cohorts();
    let status = edge.dev.status();
    fs::write(edge.origin(0).join("table"), &object).unwrap();
    let _paused = Process::of(edge_cohorts(&status)[1]).pause();
    assert!(http::call(&addresses[0], "GET /media/table", b"").ok().body == object);
}

#[test]
fn a_disk_is_warm_after_a_restart_and_what_is_damaged_or_cannot_be_written_is_fetched_again() {
    let mut edge = Edge::plain(1, json!({}));
    let object = data(3, 16 * MIB);
    edge.edit(|edge| edge["cohorts"] = json!({"min": 1, "max": 1, "capacity": "4Mi", "disk": {}}));
    edge.restart();
    fs::write(edge.origin(0).join("table"), &object).unwrap();
    edge.expect("table", &object);
    let files = edge.until_on_disk(4);

    let mut spoilt = fs::read(&files[0]).unwrap();
    spoilt[MIB] ^= 1;
    fs::write(&files[0], &spoilt).unwrap();
    fs::write(&files[1], &spoilt[..MIB]).unwrap();
    edge.restart();
    edge.expect("table", &object);
    edge.until_fetched(8 * MIB);

    edge.until_on_disk(4);
    fs::remove_dir_all(files[0].parent().unwrap()).unwrap();
    (0..2).for_each(|_| edge.expect("table", &object));
    edge.dev.until_steady("it says so", |status| {
        edge_cohorts(status)[0]["edge"]["disk"]["failure"] != ""
    });
}

#[test]
fn chunks_on_a_disk_are_read_after_a_restart_with_no_chunk_on_any_origin() {
    let mut edge = Edge::start(|edge| edge["cohorts"]["disk"] = json!({}));
    let object = data(4, MIB);
    edge.put("key", &object);
    edge.expect("key", &object);
    edge.until_on_disk(3);
    edge.dev.kill();
    (0..5)
        .flat_map(|origin| edge.files(origin, "c"))
        .for_each(|chunk| fs::remove_file(chunk).unwrap());
    edge.dev.restart();
    edge.expect("key", &object);
}
