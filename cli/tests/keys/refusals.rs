//! What is refused says so.

use std::process::{Command, Stdio};

use tidecache_e2e::{Dev, Run, until};

use crate::{BINARY, say, status};

const OVER_RATE: &str = "the tenant is over its requestsPerSecond";

/// The tenant `slow` has 10 requests a second, and `free` has stored the keys `a` to `h` for it.
fn with_a_slow_tenant() -> Dev {
    let tenants = "[{name: slow, keySpace: s, requestsPerSecond: 10}, {name: free, keySpace: s}]";
    let dev = Dev::start(BINARY, &format!("{{cohorts: {{max: 1}}, tenants: {tenants}}}"));
    let fill = "AUTH free|MSET a 1 b 1 c 1 d 1 e 1 f 1 g 1 h 1|";
    until("the keys are stored", || (say(dev.address("resp"), fill) == "+OK|+OK|").then_some(()));
    dev
}

#[test]
fn a_throttled_mget_is_an_error_and_lowers_the_hit_ratio() {
    let dev = with_a_slow_tenant();
    let said =
        say(dev.address("resp"), &format!("AUTH slow|{}PING|", "MGET a b c d e f g h|".repeat(20)));
    let whole = format!("*8|{}", "$1|1|".repeat(8));
    let refused = format!("-ERR {OVER_RATE}|");
    assert!(said.starts_with(&format!("+OK|{whole}")) && said.contains(&refused), "{said}");
    assert_eq!(said.replace(&whole, "").replace(&refused, ""), "+OK|+PONG|");

    let tenant = until("all 160 reads are counted", || {
        let tenant = status(&dev)["tenants"][0].take();
        (tenant["hits"].as_u64()? + tenant["refusedRequests"].as_u64()? == 160).then_some(tenant)
    });
    assert_eq!(tenant["refusedReads"], tenant["refusedRequests"]);
    let expected = tenant["hits"].as_f64().unwrap() / 160.0;
    assert!((tenant["hitRatio"].as_f64().unwrap() - expected).abs() < 1e-9, "{tenant}");
}

#[test]
fn every_other_throttled_batch_is_an_error_too() {
    let dev = with_a_slow_tenant();
    let many = "a b c d e f g h ".repeat(20);
    for command in ["EXISTS", "TOUCH"] {
        let said = say(dev.address("resp"), &format!("AUTH slow|{command} {many}|"));
        assert_eq!(said, format!("+OK|-ERR {OVER_RATE}|"));
    }
    let transaction = "MULTI|MGET a a a a a a a a|EXEC|".repeat(20);
    let said = say(dev.address("resp"), &format!("AUTH slow|{transaction}"));
    assert!(
        said.contains(&format!("+QUEUED|-ERR {OVER_RATE}|")) && !said.contains("$-1"),
        "{said}"
    );

    let memcache = |input| say(dev.address("memcached"), &format!("set k 0 0 9|slow slow|{input}"));
    let refused = format!("SERVER_ERROR {OVER_RATE}|");
    let said = memcache(format!("get {many}|"));
    assert!(said.ends_with(&refused) && !said.contains("END"), "{said}");
    let said = memcache("mg a v q|".repeat(160));
    assert!(said.contains(&refused), "{said}");
    assert_eq!(said.matches("VA 1|").count() + said.matches(&refused).count(), 160);
}

#[test]
fn a_write_that_can_never_fit_the_burst_says_so_and_changes_nothing() {
    let dev = with_a_slow_tenant();
    let keys = "a b c d e f g h i j k";
    for write in [format!("MSET {} 2", keys.replace(' ', " 2 ")), format!("DEL {keys}")] {
        let said = say(dev.address("resp"), &format!("AUTH slow|{write}|"));
        assert!(said.contains("a write of 11 keys can never fit its burst of 10"), "{said}");
        let left = say(dev.address("resp"), "AUTH free|MGET a i|DBSIZE|");
        assert_eq!(left, "+OK|*2|$1|1|$-1|:8|");
    }
    let fitting = "AUTH slow|DEL a b c d e f g h i j|";
    assert_eq!(say(dev.address("resp"), fitting), "+OK|:8|");
}

#[test]
fn a_command_that_fails_says_so_though_nobody_reads_its_output() {
    let dev = Dev::start(BINARY, "{}");
    let unread = |mut command: Command| {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        command.stdout(writer).stderr(Stdio::null()).status().unwrap().code()
    };
    assert_eq!(unread(dev.command(&["load", "read", "--keys=1"])), Some(2));
    dev.command(&["load", "fill", "--keys=1"]).succeed();
    assert_eq!(unread(dev.command(&["load", "read", "--keys=1"])), Some(0));
    assert_eq!(unread(dev.command(&["status", "--watch"])), Some(0));
}
