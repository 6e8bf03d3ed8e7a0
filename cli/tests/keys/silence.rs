//! One cohort stops, and the commands for the others go on.

use serde_json::Value;
use tidecache_e2e::{Dev, Process, Resp, cohorts};

use crate::{BINARY, admin, say};

/// A cluster of three, one of its cohorts, and a key of each: that cohort's first.
fn start(copies: usize, more: &str) -> (Dev, Value, Vec<String>) {
    let size = format!("{{min: 3, max: 3, capacity: 16Mi, copies: {copies}}}");
    let dev = Dev::start(BINARY, &format!("{{cohorts: {size}, {more}}}"));
    let status = dev.until_steady("all serve", |status| cohorts(status).len() == 3);
    let key_of = |cohort: &Value| {
        let mut direct = Resp::connect(cohort["respAddress"].as_str().unwrap()).unwrap();
        let mut keys = (0..1000).map(|n| format!("k{n}"));
        keys.find(|key| direct.ask(&format!("SET {key} v")).unwrap() == "+OK").unwrap()
    };
    let keys = cohorts(&status).iter().map(key_of).collect();
    (dev, cohorts(&status)[0].clone(), keys)
}

fn metric(dev: &Dev, name: &str) -> f64 {
    let metrics = admin(dev, "/metrics");
    let value = metrics.lines().find_map(|line| line.strip_prefix(&format!("tidecache_{name} ")));
    value.expect(&metrics).parse().unwrap()
}

#[test]
fn with_one_copy_its_keys_miss_and_are_counted_apart_until_it_is_back() {
    let (dev, victim, keys) = start(1, "");
    let ask = |request: &str| say(dev.address("resp"), &format!("{request}|"));
    let all = format!("MGET {}", keys.join(" "));
    let paused = Process::of(&victim).pause();
    assert_eq!(ask(&all), "*3|$-1|$1|v|$1|v|");
    assert!(ask("DBSIZE").contains("has been silent for 500ms"));
    let silent = format!(r#"cohort_silent{{pool="keys",cohort={}}}"#, victim["name"]);
    assert_eq!([metric(&dev, "silent_misses_total"), metric(&dev, &silent)], [1.0, 1.0]);
    assert!(metric(&dev, r#"wait_seconds_total{cause="silent"}"#) >= 0.5);

    let written = std::thread::scope(|scope| {
        let write = scope.spawn(|| ask(&format!("APPEND {} w", keys[0])));
        assert_eq!(ask(&format!("GET {}", keys[0])), "$-1|");
        drop(paused);
        write.join().unwrap()
    });
    assert_eq!((&*written, &*ask(&all)), (":2|", "*3|$2|vw|$1|v|$1|v|"));
}

#[test]
fn with_two_copies_its_keys_never_miss_and_writes_fail_fast_if_the_spec_asks() {
    let (dev, victim, keys) = start(2, "coordinators: {silentAfter: 200ms, silentWrites: Fail}");
    let mut client = Resp::connect(dev.address("resp")).unwrap();
    let _paused = Process::of(&victim).pause();
    for request in [format!("SET {} v", keys[0]), format!("GET {}", keys[0])] {
        let reply = client.ask(&request).unwrap();
        assert!(reply.starts_with('-') && reply.contains("silent for 200ms"), "{reply}");
    }
    tidecache_e2e::until("its replica has taken over", || {
        let reply = client.ask(&format!("GET {}", keys[0])).unwrap();
        assert!(reply == "v" || reply.starts_with('-'), "{reply}");
        (reply == "v").then_some(())
    });
    assert_eq!(metric(&dev, "silent_misses_total"), 0.0);
}

#[test]
fn a_write_that_waits_for_its_replica_holds_up_no_other_clients_read_on_that_owner() {
    let dev = Dev::start(BINARY, "{cohorts: {min: 2, max: 2, capacity: 16Mi, copies: 2}}");
    let status = dev.until_steady("both serve", |status| cohorts(status).len() == 2);
    let [owner, replica] = [0, 1].map(|n| &cohorts(&status)[n]);
    let mut direct = Resp::connect(owner["respAddress"].as_str().unwrap()).unwrap();
    let owned = (0..1000).filter(|key| direct.ask(&format!("SET {key} v")).unwrap() == "+OK");
    let keys = Vec::from_iter(owned.take(2));
    let ask = |request: String| say(dev.address("resp"), &request);

    let paused = Process::of(replica).pause();
    std::thread::scope(|scope| {
        let write = scope.spawn(|| ask(format!("SET {} w|", keys[0])));
        // The write cannot end before the replica has been fenced and its lease has run out.
        for _ in 0..50 {
            assert_eq!(ask(format!("GET {}|", keys[1])), "$1|v|");
        }
        assert!(!write.is_finished());
        drop(paused);
        assert_eq!(write.join().unwrap(), "+OK|");
    });
}

#[test]
fn a_count_and_a_flush_reach_every_cohort() {
    let (dev, _, keys) = start(2, "");
    let sets = String::from_iter((0..500).map(|n| format!("SET n{n} v|")));
    assert_eq!(say(dev.address("resp"), &sets), "+OK|".repeat(500));
    let requests = format!("DBSIZE|FLUSHALL|SET a v|DBSIZE|MGET {}|", keys.join(" "));
    assert_eq!(say(dev.address("resp"), &requests), ":503|+OK|+OK|:1|*3|$-1|$-1|$-1|");
    dev.until_steady("the memory is freed", |status| {
        tidecache_e2e::total(status, "entryBytes") < 500
    });
}
