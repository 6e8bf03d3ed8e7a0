use super::{Disagreements, Generator, Line, Peer, STEPS};

const MARKER: (&str, &str) = ("ECHO marker\r\n", "$6\r\nmarker\r\n");

/// `@` is the tag, or nothing where keys may be in any slot.
const CHOICES: &[(&str, &[&str])] = &[
    (
        "step",
        &[
            "<keyed>",
            "<keyed>",
            "<keyed>",
            "<keyed>",
            "<keyed>",
            "<keyed>",
            "<other>",
            "<transaction>",
        ],
    ),
    ("transaction", &["MULTI\r\n<queued>\r\n<queued>\r\n<queued>\r\n<end>", "MULTI\r\nEXEC"]),
    (
        "queued",
        &[
            "<keyed>", "<keyed>", "<keyed>", "<keyed>", "<keyed>", "<keyed>", "<keyed>", "PING",
            "MULTI", "NOPE",
        ],
    ),
    ("end", &["EXEC", "EXEC", "EXEC", "DISCARD"]),
    (
        "keyed",
        &[
            "GET <k>",
            "get <k>",
            "SET <k> <v>",
            "SET <k> <v>",
            "SET <k> <v> <set>",
            "set <k> <v> <set> <set>",
            "SET <k> <v> <set> <set> <set>",
            "SETNX <k> <v>",
            "SETEX <k> <ttl> <v>",
            "PSETEX <k> <ttl> <v>",
            "GETSET <k> <v>",
            "GETDEL <k>",
            "GETEX <k>",
            "GETEX <k> <set>",
            "GETEX <k> PERSIST",
            "MGET <k> <k> <k>",
            "MSET <k> <v> <k> <v>",
            "MSET <k> <v> <k>",
            "DEL <k> <k>",
            "UNLINK <k>",
            "EXISTS <k> <k> <k>",
            "TOUCH <k> <k>",
            "<expire>",
            "<expire> <if>",
            "<expire> <if> <if>",
            "PERSIST <k>",
            "TTL <k>",
            "PTTL <k>",
            "EXPIRETIME <k>",
            "PEXPIRETIME <k>",
            "INCR <k>",
            "DECR <k>",
            "INCRBY <k> <v>",
            "DECRBY <k> <v>",
            "APPEND <k> <v>",
            "STRLEN <k>",
            "TYPE <k>",
            "GET",
            "GET <k> <k>",
            "INCRBYFLOAT @float <float>",
            "SET @float <float>",
        ],
    ),
    (
        "other",
        &[
            "DBSIZE",
            "DBSIZE",
            "SCAN 0 MATCH <pattern> COUNT 1000",
            "SCAN 0 COUNT 1000 TYPE <type>",
            "SCAN x",
            "SCAN 0 COUNT 0",
            "SCAN 0 MATCH",
            "<flush>",
            "PING",
            "PING <v>",
            "PING a b",
            "ECHO <v>",
            "SELECT 0",
            "SELECT 99",
            "EXEC",
            "DISCARD",
            "NOPE <v> <v>",
            "AUTH secret",
            "AUTH default secret",
            "AUTH someone secret",
            "HELLO 4",
            "HELLO x",
            "CLIENT SETNAME <v>",
            "CLIENT GETNAME",
            "CONFIG GET appendonly",
            "CONFIG GET nothing",
            "",
        ],
    ),
    ("flush", &["FLUSHDB", "FLUSHALL async", "FLUSHDB later", "PING"]),
    ("k", &["@a", "@b", "@c", "@ab", "@d1", "@d2", "\"@ \\x00\""]),
    (
        "v",
        &[
            "x",
            "\"\"",
            "1",
            "7",
            "-3",
            "007",
            "\"a\\r\\nb\"",
            "9223372036854775807",
            "-9223372036854775808",
        ],
    ),
    ("float", &["1.5", "-0.25", "3", "2.5e1", "x", "inf"]),
    (
        "set",
        &[
            "NX",
            "XX",
            "GET",
            "KEEPTTL",
            "EX <ttl>",
            "px <ttl>",
            "EXAT <at>",
            "PXAT <at>000",
            "NOPE",
        ],
    ),
    ("ttl", &["<far>", "<far>", "<far>", "<far>", "0", "-5", "x", "9223372036854775807"]),
    ("at", &["4000000000", "4000000001", "5000000000", "0"]),
    (
        "expire",
        &[
            "EXPIRE <k> <ttl>",
            "PEXPIRE <k> <ttl>",
            "EXPIREAT <k> <at>",
            "PEXPIREAT <k> <at>000",
            "EXPIREAT <k> 1",
        ],
    ),
    ("if", &["NX", "XX", "GT", "lt", "NOPE"]),
    ("pattern", &["*", "*a", "*d?", "*[a-c]", "*[^a]", "*\\a*"]),
    ("type", &["string", "hash"]),
];

fn compare(seed: u64, address: &str, version: u8, tag: &str) {
    let redis = Peer::start("redis-server --bind 127.0.0.1 --port {port} --save  --appendonly no");
    let mut lines = [address, &redis.1].map(|address| Line::open(address, MARKER));
    lines.iter_mut().for_each(|line| drop(line.ask(&format!("HELLO {version}\r\nFLUSHDB"))));
    let mut generator = Generator::new(seed, CHOICES);
    let mut disagreements = Disagreements::default();
    for _ in 0..STEPS {
        let request = generator.expand("<step>");
        let request = request.replace('@', if request.starts_with("MULTI") { "{t}" } else { tag });
        let [ours, theirs] = lines.each_mut().map(|line| {
            if request.contains("1000") && request.starts_with("SCAN") {
                scan(line, &request)
            } else {
                line.ask(&request)
            }
        });
        let slack = if request.contains("PTTL") || request.contains("PEXPIRETIME") {
            2000
        } else {
            2 * i64::from(request.contains("TTL") || request.contains("EXPIRETIME"))
        };
        if !disagreements.check(&request, &ours, &theirs, slack) {
            lines.iter_mut().for_each(|line| drop(line.ask("FLUSHDB")));
        }
    }
    disagreements.assert_none();
}

/// Every key of a whole scan, in order: cursors and pages are each server's own affair.
fn scan(line: &mut Line, first: &str) -> String {
    let mut keys = Vec::new();
    let mut request = first.to_owned();
    loop {
        let page = line.ask(&request);
        let words: Vec<_> = page.split_terminator("\r\n").collect();
        keys.extend(words[4..].iter().skip(1).step_by(2).map(|key| key.to_string()));
        if words[2] == "0" {
            keys.sort();
            return keys.join(" ");
        }
        request = first.replacen('0', words[2], 1);
    }
}

#[test]
#[ignore = "needs redis-server: run e2e/run"]
fn a_coordinator_answers_as_redis_does_in_resp2_and_resp3() {
    let dev = crate::dev("{cohorts: {min: 3}}");
    dev.until_steady("all serve", |status| tidecache_e2e::cohorts(status).len() == 3);
    compare(1, dev.address("resp"), 2, "");
    compare(2, dev.address("resp"), 3, "{t}");
}

#[test]
#[ignore = "needs redis-server: run e2e/run"]
fn a_cohort_answers_as_redis_does_within_a_slot() {
    let dev = crate::dev("{}");
    compare(3, &crate::cohort_address(&dev, "respAddress"), 2, "{t}");
}
