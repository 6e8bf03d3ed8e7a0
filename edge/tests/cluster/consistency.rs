//! What several cohorts serve while objects and the ring change.

use std::{
    io::Read,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
};

use serde_json::json;
use tidecache_e2e::{edge_cohorts, http, total, until};

use crate::{Edge, MIB, cohorts, data};

#[test]
fn no_cohort_serves_a_replaced_version_while_the_pool_grows_and_shrinks() {
    let mut edge = Edge::start(|edge| edge["cohorts"] = cohorts(2));
    let address = edge.dev.address("s3").to_owned();
    let has_ended = AtomicBool::new(false);
    let acknowledged: [AtomicU64; 6] = Default::default();
    let write = |key: usize, version: u64| {
        let body = version.to_be_bytes().repeat(100);
        http::call(&address, &format!("PUT /media/{key}"), &body).ok();
        acknowledged[key].store(version, SeqCst);
    };
    let read = |key: usize| {
        let least = acknowledged[key].load(SeqCst);
        let body = http::call(&address, &format!("GET /media/{key}"), b"").ok().body;
        assert_eq!(body, body[..8].repeat(100));
        assert!(u64::from_be_bytes(body[..8].try_into().unwrap()) >= least);
    };
    let rounds = || (1..20_000).take_while(|_| !has_ended.load(SeqCst));
    (0..6).for_each(|key| write(key, 0));
    thread::scope(|scope| {
        scope.spawn(|| rounds().for_each(|version| write(version as usize % 6, version)));
        scope.spawn(|| rounds().for_each(|round| read(round as usize % 6)));
        for count in [4, 1, 3] {
            edge.edit(|edge| edge["cohorts"] = cohorts(count));
            edge.until_cohorts();
        }
        has_ended.store(true, SeqCst);
    });

    let addresses = edge.until_cohorts();
    for (version, writer) in addresses.iter().enumerate() {
        http::call(writer, "PUT /media/0", &[version as u8]).ok();
        for reader in &addresses {
            assert_eq!(http::call(reader, "GET /media/0", b"").ok().body, [version as u8]);
        }
    }
    http::call(&addresses[0], "DELETE /media/0", b"").ok();
    assert!(addresses.iter().all(|reader| http::call(reader, "GET /media/0", b"").status == 404));
}

#[test]
fn a_download_ends_with_its_own_version_which_is_removed_only_then() {
    let edge = Edge::start(|edge| edge["cohorts"] = json!({"min": 2, "max": 2, "capacity": "4Mi"}));
    let addresses = edge.until_cohorts();
    let old = data(1, 36 * MIB);
    edge.put("film", &old);
    let mut download = http::send(&addresses[0], "GET /media/film", b"");
    let mut first = [0];
    download.read_exact(&mut first).unwrap();

    http::call(&addresses[1], "PUT /media/film", b"new").ok();
    // A pass settles the key, and finds that the old version has to stay, manifest and all.
    edge.repair(&["--quick"]);
    assert_eq!(edge.counts(), [65, 10, 0]);
    edge.expect("film", b"new");
    assert!(http::Response::read(first.chain(download)).body == old);
    until("the old chunks are gone", || (edge.counts() == [5, 5, 0]).then_some(()));
}

#[test]
fn a_filling_pool_scales_out_and_keeps_every_hit_and_an_idle_one_scales_in() {
    let mut edge = Edge::start(|edge| {
        edge["cohorts"] = json!({"min": 1, "max": 3, "capacity": "32Mi"});
        edge["buckets"][0]["writePolicy"] = "WriteThrough".into();
    });
    (0..60).for_each(|n| edge.put(&n.to_string(), &data(n, 300_000)));
    edge.dev.until_steady("it has grown", |status| edge_cohorts(status).len() > 1);
    (0..5).for_each(|origin| edge.set_down(origin, true));
    (0..60).for_each(|n| edge.expect(&n.to_string(), &data(n, 300_000)));
    let status = edge.dev.until_steady("all are counted", |status| total(status, "hits") == 60);
    assert_eq!([total(&status, "misses"), total(&status, "entries")], [0, 180]);

    (0..5).for_each(|origin| edge.set_down(origin, false));
    edge.spec["scaling"] = json!({"scaleInAfter": "1s", "deltaLow": 1_000_000});
    edge.edit(|edge| edge["keepIdle"] = "1s".into());
    edge.dev.until_steady("one is left, with nothing cached", |status| {
        edge_cohorts(status).len() == 1 && total(status, "entries") == 0
    });
    edge.expect("7", &data(7, 300_000));
}

#[test]
fn of_rival_writers_that_require_absence_exactly_one_wins() {
    let edge = Edge::start(|edge| edge["cohorts"] = cohorts(3));
    let addresses = edge.until_cohorts();
    let request = "PUT /media/lock\nif-none-match: *";
    let rivals = (0..9).map(|n| http::send(&addresses[n % 3], request, &[n as u8]));
    let replies = Vec::from_iter(rivals).into_iter().map(http::Response::read);
    let statuses: Vec<_> = replies.map(|reply| reply.status).collect();
    assert_eq!(statuses.iter().filter(|&&status| status == 412).count(), 8, "{statuses:?}");
    edge.expect("lock", &[statuses.iter().position(|&status| status == 200).unwrap() as u8]);
    until("the losers' chunks are gone", || (edge.counts() == [5, 5, 0]).then_some(()));
}
