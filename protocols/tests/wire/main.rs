//! What goes over the wire where it differs from Redis and memcached, and for any input at all.
//! `e2e/` compares everything else with the real servers.

mod harness;

use proptest::{prelude::*, sample::select, test_runner::RngSeed};
use tidecache_api::{
    record,
    reply::{Fault, Item, Reply},
    tenant::TenantId,
};
use tidecache_protocols::{Session, memcached, resp};

use self::harness::{FakeHost, check_any_input, converse};

/// What a cohort sends when every command gets `reply`, with `|` for CRLF and `.` for hanging up.
fn says<S: Session>(input: &str, reply: Reply) -> String {
    says_as::<S>(FakeHost { is_cohort: true, has_password: false }, input, reply)
}

fn says_as<S: Session>(host: FakeHost, input: &str, reply: Reply) -> String {
    let input = input.replace('|', "\r\n");
    let transcript = converse::<S>(input.as_bytes(), 7, &host, |_, out| record::push(out, &reply));
    String::from_utf8(transcript.output).unwrap().replace("\r\n", "|")
        + if transcript.is_closed { "." } else { "" }
}

fn redis(input: &str) -> String {
    says::<resp::Session>(input, Reply::Miss)
}

fn memcache(input: &str) -> String {
    says::<memcached::Session>(input, Reply::Miss)
}

#[test]
fn a_bad_resp_frame_names_its_limit_and_ends_the_connection() {
    let cases = [
        ("*1|$1001|", "invalid bulk length; the limit is 1000 bytes"),
        ("*1|$-1|", "invalid bulk length"),
        ("*65537|", "invalid multibulk length; the limit is 65536 arguments"),
        ("*x|", "invalid multibulk length"),
        ("*1|*1|", "expected '$', got '*'"),
        ("*1|$1|ab|", "a bulk string is longer than its length says"),
        ("get \"a|", "unbalanced quotes in request"),
        (&"a".repeat(70_000), "too big inline request; the limit is 65536 bytes"),
    ];
    for (input, reason) in cases {
        assert_eq!(
            redis(&format!("GET k|{input}PING|")),
            format!("$-1|-ERR Protocol error: {reason}|.")
        );
    }
}

#[test]
fn a_bad_redis_command_leaves_the_connection_open_and_its_text_on_one_line() {
    assert_eq!(
        redis("*2|$5|a|+b|$1|c|PING|"),
        "-ERR unknown command 'a  +b', with args beginning with: 'c' |+PONG|"
    );
    assert_eq!(
        redis(&format!("GET {}|PING|", "k".repeat(4097))),
        "-ERR the key is 4097 bytes; the limit is 4096 bytes|+PONG|"
    );
    assert_eq!(redis("POST / HTTP/1.1|Host: x||FLUSHDB|"), ".");
}

#[test]
fn a_cohort_redirects_a_whole_command_or_transaction() {
    let moved = |input| says::<resp::Session>(input, Reply::Moved(9000));
    assert_eq!(moved("GET a|MGET {t}a {t}b|"), "-MOVED 9000 127.0.0.2:6379|".repeat(2));
    assert_eq!(moved("MULTI|GET a|EXEC|"), "+OK|+QUEUED|-MOVED 9000 127.0.0.2:6379|");
    let host = FakeHost { is_cohort: true, has_password: false };
    let input = b"MULTI\r\nGET a\r\nEXEC\r\n";
    let together = converse::<resp::Session>(input, usize::MAX, &host, |_, out| {
        record::push(out, &Reply::Moved(9000))
    });
    assert!(together.output.starts_with(b"+OK\r\n-MOVED 9000 127.0.0.2:6379\r\n-EXECABORT"));
    assert_eq!(
        redis("WATCH a|WATCH b|"),
        "+OK|-CROSSSLOT Keys in request don't hash to the same slot|"
    );
    assert_eq!(moved("MGET a b|"), "-CROSSSLOT Keys in request don't hash to the same slot|");
}

#[test]
fn a_transaction_over_two_slots_or_its_limit_runs_nothing() {
    let aborted = "-EXECABORT Transaction discarded because of previous errors.|";
    assert_eq!(
        redis("MULTI|SET a 1|SET b 2|EXEC|"),
        format!("+OK|+QUEUED|-CROSSSLOT Keys in request don't hash to the same slot|{aborted}")
    );
    let long = redis(&format!("MULTI|{}EXEC|", "GET a|".repeat(5000)));
    assert!(long.contains("a limit of 4096 keys") && long.ends_with(aborted));
}

#[test]
fn the_ring_is_described_as_redis_cluster_would() {
    let id = |n: u8| format!("{n:040}");
    let nodes = format!(
        "{} 127.0.0.1:6379@7402 myself,master - 0 0 2 connected 0-8191\n{} 127.0.0.2:6379@7402 master - 0 0 2 connected 8192-16383\n",
        id(1),
        id(2)
    );
    assert_eq!(redis("CLUSTER NODES|"), format!("${}|{nodes}|", nodes.len()));
    // Lettuce needs a line with `myself` from a coordinator too.
    let coordinator = FakeHost { is_cohort: false, has_password: false };
    let theirs = says_as::<resp::Session>(coordinator, "CLUSTER NODES|", Reply::Miss);
    assert_eq!(theirs, redis("CLUSTER NODES|"));
    assert!(
        redis("CLUSTER SLOTS|").starts_with(&format!(
            "*2|*3|:0|:8191|*4|$9|127.0.0.1|:6379|$40|{}|*0|*3|:8192|",
            id(1)
        ))
    );
    assert!(
        redis("CLUSTER SHARDS|").starts_with("*2|*4|$5|slots|*2|:0|:8191|$5|nodes|*1|*14|$2|id|")
    );
}

#[test]
fn a_refused_memcached_value_is_dropped_and_never_read_as_commands() {
    let value = format!("{:1001}", "flush_all\n");
    assert_eq!(
        memcache(&format!("set k 0 0 1001|{value}|mn|")),
        "SERVER_ERROR object too large for cache|MN|"
    );
    assert_eq!(memcache("set k x 0 9|flush_all|mn|"), "CLIENT_ERROR bad command line format|MN|");
    assert_eq!(memcache("cas k 0 0 9 x|flush_all|mn|"), "CLIENT_ERROR bad command line format|MN|");
    assert_eq!(memcache("ms k 9 !|flush_all|mn|"), "CLIENT_ERROR invalid flag|MN|");
    assert_eq!(memcache("set k 0 0 2000000000|mn|"), "SERVER_ERROR object too large for cache|");
    assert_eq!(
        memcache(&"k".repeat(1_100_000)),
        "CLIENT_ERROR line too long; the limit is 1048576 bytes|."
    );
}

#[test]
fn an_error_ends_a_memcached_get_with_one_line() {
    let line = "SERVER_ERROR another cohort owns the key; connect to a coordinator|";
    assert_eq!(says::<memcached::Session>("get a b c|get d|", Reply::Moved(1)), line.repeat(2));
}

const DOWN: Reply = Reply::Failed(Fault::Unavailable, "down");

#[test]
fn a_cohort_that_is_down_makes_no_nil_zero_empty_page_or_ok() {
    let host = FakeHost { is_cohort: false, has_password: false };
    let commands = "GET a,MGET a b,MGET a,EXISTS a b,DEL a b,MSET a 1 b 2,SETNX a 1,STRLEN a,TTL a,TYPE a,EXPIRE a 1,GETEX a EX 0,SCAN 0,DBSIZE,FLUSHDB";
    for command in commands.split(',') {
        let said = says_as::<resp::Session>(host, &format!("{command}|PING|"), DOWN);
        assert_eq!(said, "-ERR down|+PONG|", "{command}");
    }
    for command in
        "get a b,gat 1 a b,delete a,touch a 1,incr a 1,mg a v q,md a q,me a,flush_all".split(',')
    {
        let said = says_as::<memcached::Session>(host, &format!("{command}|mn|"), DOWN);
        assert_eq!(said, "SERVER_ERROR down|MN|", "{command}");
    }
}

#[test]
fn one_failed_key_fails_an_mget_whole_unless_8_mib_have_come_before_it() {
    let host = FakeHost { is_cohort: false, has_password: false };
    let large = "L".repeat(5 << 20);
    let mget = |keys: &str| {
        let input = format!("MGET {keys}\r\nMGET small absent\r\n");
        let transcript = converse::<resp::Session>(input.as_bytes(), 7, &host, |command, out| {
            let hit = |value| Reply::Hit(Item { value, ..Item::default() });
            let reply = match command.key {
                b"small" => hit(b"s"),
                b"large" => hit(large.as_bytes()),
                b"down" => DOWN,
                _ => Reply::Miss,
            };
            record::push(out, &reply);
        });
        let said = String::from_utf8(transcript.output).unwrap().replace(&large, "L");
        said.replace("\r\n", "|").strip_suffix("*2|$1|s|$-1|").unwrap().to_owned()
    };
    assert_eq!(mget("small down absent down"), "-ERR down|");
    assert_eq!(mget("large small down"), "-ERR down|");
    assert_eq!(mget("large large down small"), "*4|$5242880|L|$5242880|L|-ERR down|$1|s|");
}

#[test]
fn memcached_is_binary_only_from_the_start_and_a_stranger_must_use_sasl() {
    let host = FakeHost { is_cohort: false, has_password: true };
    let noop = [&b"\x80\x0A"[..], &[0; 22]].concat();
    let transcript = converse::<memcached::Session>(&noop, 1, &host, |_, _| {});
    assert!(transcript.output.starts_with(b"\x81\x0A\0\0\0\0\0\x20") && transcript.is_closed);
    let sasl = |password: u8| {
        [&b"\x80\x21\0\x05\0\0\0\0\0\0\0\x09"[..], &[0; 12], b"PLAIN\0u\0", &[password], &noop]
            .concat()
    };
    let right = converse::<memcached::Session>(&sasl(b'c'), 1, &host, |_, _| {});
    assert!(right.output.ends_with(&[&b"Authenticated\x81\x0A"[..], &[0; 22]].concat()));
    let wrong = converse::<memcached::Session>(&sasl(b'x'), 1, &host, |_, _| {});
    assert!(wrong.output.ends_with(b"Auth failure.") && wrong.is_closed);
    let host = FakeHost { has_password: false, ..host };
    let later = converse::<memcached::Session>(b"mn\r\n\x80\r\n", 1, &host, |_, _| {});
    assert_eq!(later.output, b"MN\r\nERROR\r\n");
}

#[test]
fn a_stranger_can_do_nothing_but_sign_in() {
    let host = FakeHost { is_cohort: false, has_password: true };
    let redis = |input: &str| says_as::<resp::Session>(host, input, Reply::Miss);
    assert_eq!(redis("GET a|AUTH c|GET a|"), "-NOAUTH Authentication required.|+OK|$-1|");
    assert_eq!(redis("POST / HTTP/1.1|AUTH c|"), ".");
    assert_eq!(
        redis(&format!("*9000|{}", "$1|a|".repeat(3000))),
        "-ERR Protocol error: before AUTH, a request has a limit of 16384 bytes|."
    );
    let memcache = |input| says_as::<memcached::Session>(host, input, Reply::Miss);
    assert_eq!(memcache("get a|"), "CLIENT_ERROR unauthenticated|.");
    assert_eq!(memcache("set k 0 0 3|u d|"), "CLIENT_ERROR authentication failure|.");
    assert_eq!(memcache("set k 0 0 3|u c|get a|"), "STORED|END|");
}

#[test]
fn commands_on_either_side_of_an_auth_are_parsed_apart_each_with_its_tenant() {
    let host = FakeHost { is_cohort: false, has_password: true };
    let input = b"AUTH c\r\nGET a\r\nAUTH p\r\nGET a\r\n";
    let mut session = resp::Session::new(1);
    let mut consumed = 0;
    let batches = [(); 2].map(|()| {
        let mut commands = 0;
        consumed += session.parse(&input[consumed..], &host, &mut |_| commands += 1).consumed;
        session.render(&Reply::Miss, &host, &mut Vec::new());
        session.finish(&mut Vec::new());
        (commands, session.tenant())
    });
    assert_eq!(batches, [(1, TenantId::OWN), (1, TenantId::named("t"))]);
}

/// Lines of likely words, some as RESP arrays, with a few bytes then changed.
fn input(
    names: &'static str,
    words: &'static str,
    as_arrays: bool,
) -> impl Strategy<Value = Vec<u8>> {
    let pick = |list: &'static str| select(list.split(' ').collect::<Vec<_>>());
    let line = (pick(names), prop::collection::vec(pick(words), 0..6), any::<bool>()).prop_map(
        move |(name, words, framed)| {
            let words = [&[name][..], &words].concat();
            match framed && as_arrays {
                true => format!(
                    "*{}\r\n{}",
                    words.len(),
                    words
                        .iter()
                        .map(|word| format!("${}\r\n{word}\r\n", word.len()))
                        .collect::<String>()
                ),
                false => words.join(" ") + "\r\n",
            }
        },
    );
    let damage = prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..3);
    (prop::collection::vec(line, 1..20), damage).prop_map(|(lines, damage)| {
        let mut bytes = lines.concat().into_bytes();
        damage.into_iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = byte);
        bytes
    })
}

const REDIS_NAMES: &str = "GET SET SETEX GETEX MGET MSET DEL EXPIRE PTTL INCRBY INCRBYFLOAT SCAN DBSIZE FLUSHDB MULTI EXEC HELLO CLIENT COMMAND CLUSTER CONFIG INFO RESET AUTH SELECT WATCH KEYS HSET ZUNIONSTORE OBJECT EVAL EVALSHA SCRIPT SUBSCRIBE PUBLISH PUBSUB SLOWLOG";
const REDIS_WORDS: &str = "a {a}b c 0 3 -1 9223372036854775807 EX PXAT NX GT GET MATCH COUNT [* SETNAME AUTH slots nodes info 'q' 1 TRACKING ON LOAD GETKEYS";
const MEMCACHED_NAMES: &str =
    "get gats set cas append delete incr touch flush_all stats mg ms md ma me mn ab";
const MEMCACHED_WORDS: &str =
    "k 0 2 2 -1 18446744073709551616 noreply v t k c q b s l T5 N9 C1 MA I Oabc";

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn binary_memcached_survives_any_input_however_it_is_cut(
        requests in prop::collection::vec((0..0x26u8, select(&[0u8, 4, 8, 20][..]), 0..3u8, 0..3u8, any::<u8>()), 1..20),
        piece in 1..40usize,
        has_password in prop::bool::weighted(0.2),
    ) {
        let input = requests.into_iter().flat_map(|(opcode, extras, key, value, filler)| {
            let body = extras + key + value;
            [&[0x80, opcode, 0, key, extras, 0, 0, 0, 0, 0, 0, body][..], &vec![filler; 12 + usize::from(body)]].concat()
        });
        check_any_input::<memcached::Session>(&Vec::from_iter(input), piece, FakeHost { is_cohort: false, has_password });
    }

    #[test]
    fn resp_survives_any_input_however_it_is_cut(input in input(REDIS_NAMES, REDIS_WORDS, true), piece in 1..40usize, is_cohort: bool, has_password in prop::bool::weighted(0.2)) {
        check_any_input::<resp::Session>(&input, piece, FakeHost { is_cohort, has_password });
    }

    #[test]
    fn memcached_survives_any_input_however_it_is_cut(input in input(MEMCACHED_NAMES, MEMCACHED_WORDS, false), piece in 1..40usize, has_password in prop::bool::weighted(0.2)) {
        check_any_input::<memcached::Session>(&input, piece, FakeHost { is_cohort: false, has_password });
    }
}
