//! What a server sends unasked, against Valkey: messages, invalidations and `MONITOR`'s lines. Also
//! `TIME` and `SLOWLOG`, of which only the shape can be the same.

use std::io::{Read, Write};

use super::{Disagreements, Generator, Line, Peer, agree, slow_steps};

const MARKER: (&str, &str) = ("PING marker\r\n", "$6\r\nmarker\r\n");

/// A step that begins with `>` is the listener's, and any other is the writer's.
const CHOICES: &[(&str, &[&str])] = &[
    (
        "messages",
        &[
            ">SUBSCRIBE <channel> <channel>",
            ">UNSUBSCRIBE <channel>",
            ">PSUBSCRIBE <pattern>",
            ">PUNSUBSCRIBE <pattern> <pattern>",
            ">SSUBSCRIBE <channel>",
            ">SUNSUBSCRIBE <channel>",
            ">GET a1",
            "PUBLISH <channel> hello",
            "PUBLISH <channel> ''",
            "SPUBLISH <channel> hello",
            "MULTI\r\nPUBLISH <channel> one\r\nPUBLISH <channel> two\r\nEXEC",
            "EVAL \"return redis.call('publish', ARGV[1], 'x')\" 0 <channel>",
            "PUBSUB CHANNELS <pattern>",
            "PUBSUB NUMSUB <channel> <channel>",
            "PUBSUB NUMPAT",
            "PUBSUB SHARDCHANNELS",
            "PUBSUB SHARDNUMSUB <channel>",
        ],
    ),
    ("channel", &["a1", "a2", "b1"]),
    ("pattern", &["a*", "?1", "[ab]2"]),
    ("tracking", &[">GET <key>", ">MGET <key> <key>", "><read>", "><write>", "<write>", "<write>"]),
    // Valkey stops tracking a key that its `NOLOOP` client has written, and we do not.
    ("quiet", &["><read>", ">SET a:1 1\r\nGET a:1", ">DEL b:1\r\nGET b:1", "<write>", "<write>"]),
    ("choosing", &["<tracking>", ">CLIENT CACHING <choice>\r\n<read>"]),
    ("choice", &["YES", "NO"]),
    ("read", &["GET <key>", "HGET a:hash f", "TTL <key>", "MULTI\r\nEXISTS <key>\r\nEXEC"]),
    ("write", &["SET <key> 1", "INCR <key>", "DEL <key>", "HINCRBY a:hash f 1", "GETDEL <key>"]),
    ("key", &["a:1", "a:2", "b:1"]),
];

/// A client that listens and one that writes, on one server.
struct Pair {
    listener: Line,
    writer: Line,
}

impl Pair {
    fn open(address: &str, setting: &str) -> Self {
        let mut writer = Line::open(address, MARKER);
        writer.ask("FLUSHALL");
        let mut listener = Line::open(address, MARKER);
        listener.ask(setting);
        Self { listener, writer }
    }

    /// Adds what the listener is sent to `heard`, until that has `end`.
    fn hear(&mut self, end: &str, heard: &mut String) {
        let mut buffer = [0; 4096];
        while !heard.contains(end) {
            let read = self.listener.socket.read(&mut buffer);
            let read = read.unwrap_or_else(|error| panic!("heard {heard:?}, then {error}"));
            assert!(read > 0, "heard {heard:?}, and the server hung up");
            heard.push_str(&String::from_utf8_lossy(&buffer[..read]));
        }
    }

    /// The lines that both clients get for a step, sorted. The listener subscribes to `end`, and one
    /// cohort's notices keep their order, so a message there follows all that the step has caused.
    fn play(&mut self, step: &str) -> String {
        let mut heard = String::new();
        let mut replies = String::new();
        match step.strip_prefix('>') {
            Some(request) => {
                let text = format!("{request}\r\n{}", MARKER.0);
                self.listener.socket.write_all(text.as_bytes()).unwrap();
                self.hear(MARKER.1, &mut heard);
            }
            None => replies = self.writer.ask(step),
        }
        self.writer.ask("PUBLISH end over");
        self.hear("over\r\n", &mut heard);
        let mut lines = Vec::from_iter(replies.lines().chain(heard.lines()));
        lines.sort_unstable();
        lines.join("|")
    }
}

#[test]
#[ignore = "needs Valkey: run e2e/run"]
fn messages_and_invalidations_are_valkeys() {
    let dev = crate::dev("{cohorts: {max: 1}}");
    let settings = [
        ("<messages>", "HELLO 2"),
        ("<messages>", "HELLO 3"),
        ("<tracking>", "HELLO 3\r\nCLIENT TRACKING ON"),
        ("<quiet>", "HELLO 3\r\nCLIENT TRACKING ON NOLOOP"),
        ("<tracking>", "HELLO 3\r\nCLIENT TRACKING ON BCAST PREFIX a:"),
        ("<choosing>", "HELLO 3\r\nCLIENT TRACKING ON OPTIN"),
        ("<choosing>", "HELLO 3\r\nCLIENT TRACKING ON OPTOUT"),
    ];
    let mut generator = Generator::new(1, CHOICES);
    let mut disagreements = Disagreements::default();
    for (template, setting) in settings {
        let valkey = Peer::valkey("");
        let opening = format!("{setting}\r\nSUBSCRIBE end");
        let mut pairs = [dev.address("resp"), &valkey.1].map(|it| Pair::open(it, &opening));
        for _ in 0..slow_steps() / 10 {
            let step = generator.expand(template);
            let [ours, theirs] = pairs.each_mut().map(|pair| pair.play(&step));
            disagreements.check(&format!("{setting}: {step}"), &ours, &theirs, 0);
        }
        pairs[0].listener.ask("RESET");
    }
    disagreements.assert_none();
}

/// The text with `0` for each number.
fn shape(text: &str) -> String {
    let runs = text.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let runs = runs.map(|run| if run[0].is_ascii_digit() { b"0" } else { run });
    String::from_utf8(Vec::from_iter(runs).concat()).unwrap()
}

#[test]
#[ignore = "needs Valkey: run e2e/run"]
fn the_monitor_the_slow_log_and_the_time_look_as_valkeys_do() {
    let dev = crate::dev("{}");
    let valkey = Peer::valkey("");
    let slow = "EVAL \"local function us() local t = redis.call('time') return t[1] * 1e6 + t[2] end \
                local from = us() repeat until us() > from + 20000\" 1 key";
    let [ours, theirs] = [dev.address("resp"), &valkey.1].map(|address| {
        let mut writer = Line::open(address, MARKER);
        writer.ask("CLIENT SETNAME writer");
        writer.ask(slow);
        let log = shape(&writer.ask("SLOWLOG GET -1"));
        let mut pair = Pair { listener: Line::open(address, MARKER), writer };
        pair.listener.socket.write_all(b"MONITOR\r\n").unwrap();
        let mut heard = String::new();
        pair.hear("+OK\r\n", &mut heard);
        pair.writer.ask(r#"SET "a \"b\" 'c'" "\r\n\t\\\xff""#);
        let time = pair.writer.ask("TIME");
        pair.hear("\"TIME\"\r\n", &mut heard);
        heard.truncate(heard.find("\"TIME\"").unwrap());
        (log, shape(&heard), time)
    });
    // A busy machine may add other entries to either log.
    let entry = |log: &str| {
        log.split("*0\r\n:0\r\n:0\r\n:0").find(|it| it.contains("EVAL")).map(str::to_owned)
    };
    assert_eq!(entry(&ours.0).expect(&ours.0), entry(&theirs.0).expect(&theirs.0));
    assert_eq!(ours.1, theirs.1);
    assert_eq!(shape(&ours.2), shape(&theirs.2));
    let seconds = |time: &str| time.lines().nth(2).unwrap().to_owned();
    assert!(agree(&seconds(&ours.2), &seconds(&theirs.2), 60), "{:?}", [ours.2, theirs.2]);
}
