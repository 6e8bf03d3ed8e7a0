//! Collections, scripts, transactions and databases, against Valkey.

use super::{Disagreements, Generator, Line, Peer, slow_steps};

const MARKER: (&str, &str) = ("ECHO marker\r\n", "$6\r\nmarker\r\n");
/// The commands whose replies are in no order.
const UNORDERED: &str = "HGETALL HKEYS HVALS HSCAN HRANDFIELD SMEMBERS SSCAN SRANDMEMBER SPOP SINTER SUNION SDIFF ZSCAN ZRANDMEMBER KEYS";

/// `@` is the tag, or nothing where keys may be in any slot. `~` is long enough to make a
/// collection a large one.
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
            "<unordered>",
            "<script>",
            "<transaction>",
            "<other>",
        ],
    ),
    ("keyed", &["<hash>", "<set>", "<zset>", "<zset>", "<list>", "<list>", "<string>", "<key>"]),
    (
        "transaction",
        &[
            "MULTI\r\n<keyed>\r\n<keyed>\r\n<keyed>\r\nEXEC",
            "WATCH <k> <k>\r\n<watched>\r\nMULTI\r\n<keyed>\r\n<keyed>\r\nEXEC",
            "MULTI\r\nPUBLISH c <m>\r\nEVAL \"return redis.call('incr', KEYS[1])\" 1 <t>\r\nEXEC",
        ],
    ),
    (
        "watched",
        &["SET <t> <m>", "RPUSH <l> <m>", "HSET <h> <m> <m>", "TYPE <k>", "UNWATCH", "DEL <k>"],
    ),
    (
        "hash",
        &[
            "HSET <h> <m> <v>",
            "HSET <h> <m> <v> <m> <v>",
            "HSET <h> <m> <v> <m>",
            "HMSET <h> <m> <v>",
            "HSETNX <h> <m> <v>",
            "HGET <h> <m>",
            "HMGET <h> <m> <m>",
            "HDEL <h> <m> <m>",
            "HLEN <h>",
            "HSTRLEN <h> <m>",
            "HEXISTS <h> <m>",
            "HINCRBY <h> <m> <v>",
            "HINCRBYFLOAT <h> float <f>",
            "HRANDFIELD @none <i>",
            "HSET <h> <long> <v>",
        ],
    ),
    (
        "set",
        &[
            "SADD <s> <m> <m>",
            "SADD <s> <m>",
            "SADD <s> <long>",
            "SREM <s> <m> <m>",
            "SCARD <s>",
            "SISMEMBER <s> <m>",
            "SMISMEMBER <s> <m> <m>",
            "SMOVE <s> <s> <m>",
            "SINTERSTORE <s> <s> <s>",
            "SUNIONSTORE <s> <s> <s>",
            "SDIFFSTORE <s> <s> <s>",
            "SINTERCARD 2 <s> <s>",
            "SINTERCARD 1 <s> LIMIT <n>",
            "SPOP @none",
            "SPOP <s> 0",
            "SRANDMEMBER @none <i>",
        ],
    ),
    (
        "zset",
        &[
            "ZADD <z> <score> <m>",
            "ZADD <z> <score> <m> <score> <m>",
            "ZADD <z> <score> <m> <score> <m>",
            "ZADD <z> <score> <long>",
            "ZADD <z> <adding> <score> <m>",
            "ZADD <z> <adding> <adding> <score> <m>",
            "ZINCRBY <z> <score> <m>",
            "ZREM <z> <m>",
            "ZCARD <z>",
            "ZSCORE <z> <m>",
            "ZMSCORE <z> <m> <m>",
            "ZCOUNT <z> <bound> <bound>",
            "ZRANK <z> <m>",
            "ZREVRANK <z> <m> WITHSCORE",
            "ZRANGE <z> <i> <i> <ranging>",
            "ZRANGE <z> 0 -1 WITHSCORES",
            "ZRANGE <z> <bound> <bound> BYSCORE <ranging> <ranging>",
            "ZREVRANGE <z> <i> <i> <ranging>",
            "ZRANGEBYSCORE <z> <bound> <bound> <ranging>",
            "ZREVRANGEBYSCORE <z> <bound> <bound> <ranging>",
            "ZREMRANGEBYRANK <z> <i> <i>",
            "ZREMRANGEBYSCORE <z> <bound> <bound>",
            "ZPOPMIN <z>",
            "ZPOPMAX <z> <n>",
            "ZMPOP 2 <z> <z> MIN",
            "ZMPOP 1 <z> MAX COUNT <n>",
            "ZRANDMEMBER @none",
            "ZUNION 2 <z> <s> <combining>",
            "ZINTER 2 <z> <z> <combining>",
            "ZDIFF 2 <z> <z> WITHSCORES",
            "ZUNIONSTORE <z> 2 <z> <z> <combining>",
            "ZINTERSTORE <z> 2 <z> <s>",
            "ZDIFFSTORE <z> 2 <z> <z>",
            "ZRANGESTORE <z> <z> <i> <i>",
            "ZADD @lex 0 <m> 0 <m>",
            "ZLEXCOUNT @lex <lex> <lex>",
            "ZRANGEBYLEX @lex <lex> <lex> LIMIT <n> <i>",
            "ZREVRANGEBYLEX @lex <lex> <lex>",
            "ZRANGE @lex <lex> <lex> BYLEX REV",
            "ZREMRANGEBYLEX @lex <lex> <lex>",
        ],
    ),
    (
        "list",
        &[
            "LPUSH <l> <m> <m>",
            "RPUSH <l> <m> <m> <m>",
            "RPUSH <l> <long>",
            "LPUSHX <l> <m>",
            "RPUSHX <l> <m>",
            "LPOP <l>",
            "RPOP <l> <n>",
            "LLEN <l>",
            "LINDEX <l> <i>",
            "LSET <l> <i> <m>",
            "LRANGE <l> <i> <i>",
            "LRANGE <l> 0 -1",
            "LTRIM <l> <i> <i>",
            "LREM <l> <i> <m>",
            "LINSERT <l> <side> <m> <m>",
            "LPOS <l> <m>",
            "LPOS <l> <m> RANK <rank> COUNT <n> MAXLEN <n>",
            "RPOPLPUSH <l> <l>",
            "LMOVE <l> <l> <end> <end>",
            "LMPOP 2 <l> <l> <end> COUNT <n>",
        ],
    ),
    (
        "string",
        &[
            "SET <t> <m>",
            "GET <k>",
            "MGET <k> <k>",
            "APPEND <k> x",
            "STRLEN <k>",
            "INCR <k>",
            "GETSET <k> 1",
            "GETDEL <k>",
            "GETRANGE <t> <i> <i>",
            "SUBSTR <t> <i> <i>",
            "SETRANGE <t> <i> <m>",
            "SETBIT <t> <i> <n>",
            "GETBIT <t> <i>",
            "BITCOUNT <t>",
            "BITCOUNT <t> <i> <i> <unit>",
            "BITPOS <t> <n>",
            "BITPOS <t> <n> <i>",
            "BITPOS <t> <n> <i> <i> <unit>",
            "BITOP <op> <t> <t> <t>",
            "BITOP NOT <t> <t>",
            "BITFIELD <t> <field> <field>",
            "BITFIELD_RO <t> GET u8 <n>",
            "MSETNX <t> 1 <t> 2",
        ],
    ),
    (
        "key",
        &[
            "TYPE <k>",
            "DEL <k>",
            "EXISTS <k> <k>",
            "RENAME <k> <k>",
            "RENAMENX <k> <k>",
            "COPY <k> <k>",
            "COPY <k> <k> REPLACE",
            "PEXPIREAT <k> 4000000000000",
            "PEXPIRETIME <k>",
            "PERSIST <k>",
            "OBJECT REFCOUNT @none",
            "MEMORY USAGE @none",
        ],
    ),
    (
        "unordered",
        &[
            "HGETALL <h>",
            "HKEYS <h>",
            "HVALS <h>",
            "HSCAN <h> 0 COUNT 999 MATCH [ab]",
            "HRANDFIELD <h> 999 WITHVALUES",
            "SMEMBERS <s>",
            "SSCAN <s> 0 COUNT 999",
            "SRANDMEMBER <s> 999",
            "SPOP <s> 999",
            "SINTER <s> <s>",
            "SUNION <s> <s>",
            "SDIFF <s> <s>",
            "ZSCAN <z> 0 COUNT 999",
            "ZRANDMEMBER <z> 999 WITHSCORES",
            "KEYS *[hl]?",
        ],
    ),
    (
        "other",
        &[
            "SELECT <n>",
            "SELECT 0",
            "DBSIZE",
            "PUBLISH c x",
            "PUBSUB NUMSUB c",
            "PUBSUB NUMPAT",
            "CLIENT GETREDIR",
            "CLIENT TRACKINGINFO",
            "CLIENT CACHING YES",
            "UNWATCH",
            "SCRIPT EXISTS abc",
            "SCRIPT LOAD 'return 1'",
            "EVALSHA 0000000000000000000000000000000000000000 0",
            "EVAL x -1",
            "EVAL x 1",
        ],
    ),
    (
        "script",
        &[
            r#"EVAL "<lua>" 2 <k> <k> <m> <v>"#,
            r#"EVAL "<lua>" 2 <k> <k> <m> <v>"#,
            r#"EVAL_RO "<lua>" 2 <k> <k> <m> <v>"#,
        ],
    ),
    (
        "lua",
        &[
            "return {KEYS[1], ARGV[2], 3.7, true, false, {ok='fine'}, nil, 1}",
            "return redis.call('type', KEYS[1])",
            "return redis.pcall('lrange', KEYS[1], 0, 1)",
            "return {redis.call('exists', KEYS[1], KEYS[2]), redis.call('mget', KEYS[1], KEYS[2])}",
            "redis.call('del', KEYS[2]) return redis.call('hincrby', KEYS[1], ARGV[1], 2)",
            "return type(redis.pcall('rename', KEYS[1], KEYS[2]))",
            "redis.setresp(3) return redis.call('zscore', KEYS[1], ARGV[1])",
            "return {map={a=1}}",
            "return {double=1.5}",
            "return redis.error_reply('MINE it failed')",
            "return redis.status_reply('FINE')",
            "return (pcall(redis.call, 'nope'))",
            "return undefined",
            "return redis.sha1hex(ARGV[1])",
            "return cjson.encode({1, 2.5, 'a/b', {x=cjson.null}, {}})",
            "return cjson.decode('[1, [true, null], {}]')",
            "return {cmsgpack.pack(-200, 70000, 1.5, ARGV[1], {1, {a=2}}):byte(1, -1)}",
            "return {cmsgpack.unpack(cmsgpack.pack({1, -2, ARGV[1]}, 2^40))}",
            "return {struct.pack('>I2bc0!4is', 513, -2, ARGV[1], 7, 'z'):byte(1, -1)}",
            "return {struct.unpack('Bc0d', struct.pack('Bc0d', #ARGV[1], ARGV[1], 9))}",
            "return {bit.band(12, 10), bit.bnot(0), bit.lshift(1, 31), bit.arshift(-8, 1), bit.tohex(255, -4)}",
            "return {ARGV[1]:gsub('%w', '%0%0'), string.match('k:12', '^(%a+):(%d+)$')}",
        ],
    ),
    ("k", &["<h>", "<s>", "<z>", "<l>", "<t>"]),
    ("h", &["@h1", "@h1", "@h2", "@h2", "@h2", "@l1"]),
    ("s", &["@s1", "@s1", "@s2", "@s2", "@s3", "@s3", "@t1"]),
    ("z", &["@z1", "@z1", "@z1", "@z2", "@z2", "@z2", "@h1"]),
    ("l", &["@l1", "@l1", "@l2", "@l2", "@l2", "@s1"]),
    ("t", &["@t1", "@t1", "@t2", "@t2", "@t3", "@z1"]),
    ("m", &["a", "b", "c", "dd", "1", "10", r#""""#]),
    ("v", &["x", "1", "-3", "9223372036854775807"]),
    ("f", &["1.5", "-0.25", "x"]),
    ("i", &["0", "0", "1", "2", "5", "-1", "-1", "-2", "-9", "x"]),
    ("n", &["0", "1", "1", "2", "3", "-1"]),
    ("rank", &["1", "2", "-1", "-2"]),
    ("score", &["1", "2", "2", "-1.5", "0.125", "1e30", "inf", "-inf", "x"]),
    ("adding", &["NX", "XX", "GT", "LT", "CH", "INCR"]),
    ("bound", &["-inf", "+inf", "1", "(1", "2", "(2", "x"]),
    ("lex", &["-", "+", "[a", "(a", "[c", "(dd", "x"]),
    ("ranging", &["", "WITHSCORES", "REV", "LIMIT <n> <i>"]),
    ("combining", &["", "WITHSCORES", "WEIGHTS 2 0.5", "AGGREGATE MAX"]),
    ("side", &["BEFORE", "AFTER", "NEAR"]),
    ("end", &["LEFT", "RIGHT"]),
    ("unit", &["", "BIT", "BYTE"]),
    ("op", &["AND", "OR", "XOR"]),
    (
        "field",
        &[
            "GET u4 <n>",
            "SET i8 #1 <v>",
            "INCRBY u3 2 <v>",
            "OVERFLOW SAT",
            "OVERFLOW FAIL",
            "GET u64 0",
        ],
    ),
    ("long", &["~1", "~2"]),
];

fn ask(line: &mut Line, request: &str) -> String {
    let reply = line.ask(request);
    let mut lines = Vec::from_iter(reply.split("\r\n"));
    if UNORDERED.split(' ').any(|name| request.split(' ').next() == Some(name)) {
        lines.sort_unstable();
    }
    // The text of a script's error has line numbers, and names that are each server's own.
    let is_script = request.contains("EVAL");
    let lines = lines.into_iter().map(|it| {
        if is_script && it.starts_with('-') { it.split(' ').next().unwrap() } else { it }
    });
    Vec::from_iter(lines).join("|")
}

fn compare(seed: u64, address: &str, version: u8, tag: &str) {
    let valkey = Peer::valkey("");
    let mut lines = [address, &valkey.1].map(|address| Line::open(address, MARKER));
    lines.iter_mut().for_each(|line| drop(line.ask(&format!("HELLO {version}\r\nFLUSHALL"))));
    let mut generator = Generator::new(seed, CHOICES);
    let mut disagreements = Disagreements::default();
    let long = "~".repeat(4200);
    for _ in 0..slow_steps() {
        let request = generator.expand("<step>").replace('@', tag);
        let [ours, theirs] = lines
            .each_mut()
            .map(|line| ask(line, &request.replace('~', &long)).replace(&long, "~"));
        if !disagreements.check(&request, &ours, &theirs, 0) {
            lines.iter_mut().for_each(|line| drop(line.ask("FLUSHALL")));
        }
    }
    disagreements.assert_none();
}

#[test]
#[ignore = "needs Valkey: run e2e/run"]
fn a_coordinator_answers_as_valkey_does_over_any_slots() {
    let dev = crate::dev("{cohorts: {min: 3, copies: 2}}");
    dev.until_steady("all serve", |status| tidecache_e2e::cohorts(status).len() == 3);
    compare(1, dev.address("resp"), 2, "");
    compare(2, dev.address("resp"), 3, "");
}

#[test]
#[ignore = "needs Valkey: run e2e/run"]
fn a_cohort_answers_as_valkey_does_within_a_slot() {
    let dev = crate::dev("{}");
    compare(3, &crate::cohort_address(&dev, "respAddress"), 3, "{t}");
}
