//! `tidecache import`, from a real Valkey.

use std::process::Command;

use serde_json::{Value, json};
use tidecache_e2e::{Run, until};

use crate::differential::Peer;

fn cli(url: &str, input: &str) -> String {
    Command::new("redis-cli").args(["--no-auth-warning", "-u", url]).attempt(input).unwrap()
}

const FILL: &str = r#"SET "bytes\xff" "a\x00b" EX 1000
EVAL "for n = 1, 3000 do redis.call('hset', 'h', n, n) redis.call('sadd', 's', n) redis.call('zadd', 'z', n / 4, n) redis.call('rpush', 'l', n) redis.call('set', 'k' .. n, n) end" 0
PEXPIRE z 1000000
XADD stream * a b
SELECT 3
SET other 1
"#;

#[test]
#[ignore = "needs Valkey: run e2e/run"]
fn every_type_comes_over_with_its_ttl_and_database_and_newer_entries_stay() {
    let dev = crate::dev("{cohorts: {min: 2}}");
    let valkey = Peer::valkey("--requirepass secret");
    let from = format!("redis://default:secret@{}", valkey.1);
    let to = format!("redis://{}", dev.address("resp"));
    let import = |from: &str| {
        dev.command(&["import", from, "--to", &to, "--json"])
            .env_remove("TIDECACHE_PASSWORD")
            .attempt("")
    };
    cli(&from, FILL);
    cli(&to, "SET k7 newer");
    let counts: Value = import(&from).unwrap().parse().unwrap();
    assert_eq!(
        counts,
        json!({"copied": 3005, "alreadyThere": 1, "expired": 0, "unsupported": 1, "failed": 0})
    );
    let reads = "HMGET h 1 3000\nHLEN h\nSCARD s\nZRANGE z 0 -1 WITHSCORES\nLRANGE l 0 -1\nSTRLEN \"bytes\\xff\"\nTTL h\nSELECT 3\nGET other";
    assert_eq!(cli(&to, reads), cli(&from, reads));
    assert_eq!(cli(&to, "GET k7"), "newer\n");
    for ttl in cli(&to, "TTL z\nTTL \"bytes\\xff\"").lines() {
        assert!((900..=1000).contains(&ttl.parse::<i64>().unwrap()), "{ttl}");
    }
    let refusal = import(&from.replace("secret", "wrong-word")).unwrap_err();
    assert!(
        refusal.contains("cannot connect to 127.0.0.1") && !refusal.contains("wrong-word"),
        "{refusal}"
    );
}

#[test]
#[ignore = "needs Valkey: run e2e/run"]
fn all_primaries_of_a_cluster_are_copied() {
    let dev = crate::dev("{}");
    let buses = [(); 2].map(|()| tidecache_e2e::spare_port().local_addr().unwrap().port());
    let nodes = buses.map(|bus| {
        let file = dev.folder.path().join(bus.to_string());
        Peer::valkey(&format!(
            "--cluster-enabled yes --cluster-port {bus} --cluster-config-file {}",
            file.display()
        ))
    });
    let urls = nodes.each_ref().map(|node| format!("redis://{}", node.1));
    cli(&urls[0], "CLUSTER ADDSLOTSRANGE 0 8191");
    cli(
        &urls[1],
        &format!(
            "CLUSTER ADDSLOTSRANGE 8192 16383\nCLUSTER MEET {} {}",
            nodes[0].1.replace(':', " "),
            buses[0]
        ),
    );
    for (url, key) in urls.iter().zip(["b", "a"]) {
        until("the node takes a write", || {
            (cli(url, &format!("SET {key} 1")) == "OK\n").then_some(())
        });
    }
    let to = format!("redis://{}", dev.address("resp"));
    dev.command(&["import", &urls[0], "--to", &to]).env_remove("TIDECACHE_PASSWORD").succeed();
    assert_eq!(cli(&to, "MGET a b"), "1\n1\n");
}
