//! What Redis clients keep across moves, failovers and tenants: collections, databases,
//! transactions, scripts, subscriptions and tracking.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use redis::{Connection, FromRedisValue, Value};
use serde_json::json;
use tidecache_e2e::{Dev, Process, cohorts, secret, steady_size, until};

use super::{BINARY, say, status};

fn open(address: &str, user: &str, rest: &str) -> Connection {
    let client = redis::Client::open(format!("redis://{user}{address}/{rest}")).unwrap();
    let connection = client.get_connection().unwrap();
    connection.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    connection
}

fn command(line: &str) -> redis::Cmd {
    let mut command = redis::Cmd::new();
    line.split(' ').for_each(|word| _ = command.arg(word));
    command
}

#[track_caller]
fn ask<T: FromRedisValue>(connection: &mut Connection, line: &str) -> T {
    command(line).query(connection).unwrap()
}

fn resize(dev: &Dev, count: usize, copies: usize) {
    dev.edit(&format!("{{cohorts: {{min: {count}, max: {count}, copies: {copies}}}}}"));
    dev.until_steady("it has its size", |status| cohorts(status).len() == count);
}

/// Runs `work` again and again, on each of three threads, until `meanwhile` has returned.
fn during(
    dev: &Dev,
    work: impl Fn(&mut Connection, usize, usize) + Sync,
    meanwhile: impl FnOnce(),
) -> [usize; 3] {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let run = |thread| {
            let mut connection = open(dev.address("resp"), "", "1");
            (0..)
                .take_while(|_| !is_over.load(Relaxed))
                .inspect(|&round| work(&mut connection, thread, round))
                .count()
        };
        let threads = [0, 1, 2].map(|thread| scope.spawn(move || run(thread)));
        let ended = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
        is_over.store(true, Relaxed);
        ended.unwrap();
        threads.map(|thread| thread.join().unwrap())
    })
}

#[test]
fn large_collections_lose_no_write_through_moves_and_the_loss_of_a_cohort() {
    let first = if tidecache_e2e::is_full_run() { 1_000_000 } else { 20_000 };
    let dev = Dev::start(BINARY, "{cohorts: {min: 2, max: 2, copies: 2}}");
    let mut connection = open(dev.address("resp"), "", "1");
    let adds = |thread: usize, n: usize| {
        [
            format!("RPUSH l{thread} {n}"),
            format!("ZADD z{thread} {n} {n}"),
            format!("HSET h{thread} {n} {n}"),
        ]
    };
    let add = |connection: &mut Connection, thread, numbers: std::ops::Range<usize>| {
        let mut pipeline = redis::pipe();
        numbers
            .flat_map(|n| adds(thread, n))
            .for_each(|line| _ = pipeline.add_command(command(&line)));
        pipeline.exec(connection).unwrap();
    };
    (0..first).step_by(10_000).for_each(|from| add(&mut connection, 0, from..from + 10_000));
    let start = |thread| if thread == 0 { first } else { 0 };
    let work = |connection: &mut Connection, thread, round| {
        add(connection, thread, start(thread) + round..start(thread) + round + 1)
    };
    let rounds = during(&dev, work, || [4, 3].into_iter().for_each(|count| resize(&dev, count, 2)));
    let before =
        until("all have replicas", || Some(status(&dev)).filter(|it| it["unprotectedSlots"] == 0));
    Process::of(&cohorts(&before)[0]).kill();
    for (thread, rounds) in rounds.into_iter().enumerate() {
        let all = Vec::from_iter(0..start(thread) + rounds);
        for line in [
            format!("LRANGE l{thread} 0 -1"),
            format!("ZRANGE z{thread} 0 -1"),
            format!("HVALS h{thread}"),
        ] {
            let mut found: Vec<usize> =
                until("it is served", || command(&line).query(&mut connection).ok());
            if line.starts_with('H') {
                found.sort_unstable();
            }
            assert!(found == all, "{line} has {} of {}", found.len(), all.len());
        }
    }
    assert_eq!(
        say(dev.address("resp"), "DBSIZE|SELECT 1|DBSIZE|FLUSHALL|DBSIZE|"),
        ":0|+OK|:9|+OK|:0|"
    );
}

#[test]
fn no_reader_sees_half_of_a_transfer_while_the_cluster_splits_and_merges() {
    let dev = Dev::start(BINARY, "{cohorts: {min: 2, max: 2}}");
    ask::<()>(&mut open(dev.address("resp"), "", "1"), "MSET a 0 b 0 c 0 d 0");
    let work = |connection: &mut Connection, thread, round: usize| {
        let [from, to] = [round % 4, (round + 1 + thread) % 4].map(|n| ["a", "b", "c", "d"][n]);
        match thread {
            0 => redis::pipe().atomic().decr(from, 5).incr(to, 5).exec(connection).unwrap(),
            1 => {
                let script = "redis.call('decr', KEYS[1]) redis.call('incr', KEYS[2])";
                command("EVAL").arg(script).arg(2).arg(from).arg(to).exec(connection).unwrap()
            }
            _ => assert_eq!(ask::<Vec<i64>>(connection, "MGET a b c d").iter().sum::<i64>(), 0),
        }
    };
    let rounds =
        during(&dev, work, || [4, 1, 3].into_iter().for_each(|count| resize(&dev, count, 1)));
    assert!(rounds.iter().all(|&rounds| rounds > 10), "{rounds:?}");
}

#[test]
fn a_script_that_passes_its_limit_changes_nothing() {
    let dev = Dev::start(BINARY, "{cohorts: {min: 2, max: 2, copies: 2}}");
    let mut connection = open(dev.address("resp"), "", "0");
    let script = "redis.call('lpop', KEYS[1]) redis.call('rpush', KEYS[1], 'x') redis.call('del', KEYS[1]) \
                  redis.call('set', KEYS[2], 'new') while true do end";
    for [list, text] in [["{t}list", "{t}text"], ["list", "text"]] {
        let all = Vec::from_iter(0..500);
        command("RPUSH").arg(list).arg(&all).exec(&mut connection).unwrap();
        ask::<()>(&mut connection, &format!("SET {text} old EX 1000"));
        let error = command("EVAL")
            .arg(script)
            .arg(2)
            .arg(list)
            .arg(text)
            .exec(&mut connection)
            .unwrap_err();
        assert!(error.to_string().ends_with("; nothing was changed"), "{error}");
        assert_eq!(ask::<Vec<i64>>(&mut connection, &format!("LRANGE {list} 0 -1")), all);
        assert_eq!(ask::<String>(&mut connection, &format!("GET {text}")), "old");
        assert!(ask::<i64>(&mut connection, &format!("TTL {text}")) > 900);
    }
}

#[test]
fn a_loaded_script_outlasts_every_cohort_that_was_there() {
    let dev = Dev::start(BINARY, "{}");
    let sha: String = command("SCRIPT LOAD")
        .arg("return 7")
        .query(&mut open(dev.address("resp"), "", "0"))
        .unwrap();
    let first = cohorts(&status(&dev))[0]["name"].clone();
    dev.edit("{cohorts: {index: BPlusTree}}");
    let replaced =
        dev.until_steady("it is replaced", |it| cohorts(it).iter().all(|it| it["name"] != first));
    let cohort = cohorts(&replaced)[0]["respAddress"].as_str().unwrap();
    assert_eq!(say(cohort, &format!("EVALSHA {sha} 0|SCRIPT FLUSH|")), ":7|+OK|");
    assert!(say(dev.address("resp"), &format!("EVALSHA {sha} 0|")).starts_with("-NOSCRIPT"));
}

fn words(value: Value) -> Vec<String> {
    match value {
        Value::Push { data, .. } | Value::Array(data) => data.into_iter().flat_map(words).collect(),
        Value::BulkString(bytes) => vec![String::from_utf8(bytes).unwrap()],
        _ => Vec::new(),
    }
}

#[test]
fn a_message_reaches_its_tenants_subscribers_on_any_server_and_no_others() {
    let tenants = "{cohorts: {min: 2}, tenants: [{name: a, credentialsSecret: a}]}";
    let dev = Dev::start(BINARY, &[tenants, &secret("a", json!({"password": "word"}))].concat());
    let steady = until("both serve", || Some(status(&dev)).filter(|it| steady_size(it) == Some(2)));
    let servers = [
        dev.address("resp"),
        cohorts(&steady)[0]["respAddress"].as_str().unwrap(),
        cohorts(&steady)[1]["respAddress"].as_str().unwrap(),
    ];
    let mut subscribers = servers.map(|address| open(address, "a:word@", "0"));
    for (subscriber, line) in
        subscribers.iter_mut().zip(["SUBSCRIBE news", "PSUBSCRIBE n*", "SUBSCRIBE news"])
    {
        ask::<Value>(subscriber, line);
    }
    assert_eq!(say(servers[0], "PUBLISH news own|"), ":0|");
    for (n, address) in servers.into_iter().enumerate() {
        assert_eq!(say(address, &format!("AUTH word|PUBLISH news {n}|")), "+OK|:3|");
        for subscriber in &mut subscribers {
            assert_eq!(words(subscriber.recv_response().unwrap()).last(), Some(&n.to_string()));
        }
    }
}

#[test]
fn a_tracking_client_hears_of_a_write_an_expiry_a_flush_and_a_lost_cohort() {
    let dev = Dev::start(BINARY, "{cohorts: {min: 2}}");
    let steady = dev.until_steady("both serve", |status| cohorts(status).len() == 2);
    let mut tracker = open(dev.address("resp"), "", "0?protocol=resp3");
    ask::<()>(&mut tracker, "CLIENT TRACKING ON");
    let mut next = |key: &str, change: &dyn Fn()| {
        ask::<Value>(&mut tracker, &format!("GET {key}"));
        change();
        words(tracker.recv_response().unwrap())
    };
    let write = |line: &'static str| || drop(say(dev.address("resp"), line));
    assert_eq!(next("a", &write("SET unread 1|SET a 1|")), ["a"]);
    assert_eq!(next("b", &|| drop(say(dev.address("memcached"), "set b 0 0 1|x|"))), ["b"]);
    assert_eq!(next("a", &write("PEXPIRE a 2000|")), ["a"]);
    assert_eq!(next("a", &|| ()), ["a"]);
    assert_eq!(next("b", &write("FLUSHDB|")), [""; 0]);
    assert_eq!(next("b", &|| Process::of(&cohorts(&steady)[0]).kill()), [""; 0]);
}

#[test]
fn a_collection_counts_against_the_capacity_and_is_evicted_whole() {
    let dev = Dev::start(BINARY, "{cohorts: {max: 1, capacity: 16Mi}}");
    let mut connection = open(dev.address("resp"), "", "0");
    let members = Vec::from_iter((0..100).map(|n| format!("{n:010000}")));
    let mut push =
        |key: &str| command("RPUSH").arg(key).arg(&members).query::<usize>(&mut connection);
    (0..30).for_each(|n| assert_eq!(push(&format!("list{n}")).unwrap(), 100));
    let refusal = (0..30).find_map(|_| push("endless").err()).unwrap();
    assert!(refusal.to_string().contains("with cohorts of this capacity"), "{refusal}");
    let lengths =
        Vec::from_iter((0..30).map(|n| ask::<usize>(&mut connection, &format!("LLEN list{n}"))));
    assert!(
        lengths.contains(&0) && lengths.iter().all(|length| [0, 100].contains(length)),
        "{lengths:?}"
    );
}
