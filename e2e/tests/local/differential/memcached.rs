use super::{Disagreements, Generator, Line, Peer, STEPS};

const MARKER: (&str, &str) = ("mn\r\n", "MN\r\n");

/// `@` is the key, and `#` its version on the server that is asked.
const CHOICES: &[(&str, &[&str])] = &[
    ("step", &["<text>", "<text>", "<meta>", "<meta>", "<meta>", "<meta>", "<rare>"]),
    (
        "text",
        &[
            "get @",
            "get @ <k> <k>",
            "gets @ <k>",
            "gat <ttl> @",
            "gats <ttl> @ <k>",
            "<store> @ <flags> <ttl> <data>",
            "set @ <flags> <ttl> <data>",
            "<store> @ 0 0 2 noreply\r\n12",
            "cas @ <flags> <ttl> 1 <cas>\r\n5",
            "delete @<delete>",
            "incr @ <step size>",
            "decr @ <step size>",
            "incr @ 1 noreply",
            "touch @ <ttl>",
            "touch @ x",
        ],
    ),
    (
        "rare",
        &[
            "<rarer>",
            "get",
            "set @",
            "incr @",
            "nope",
            "",
            "verbosity 0",
            "mg",
            "mg @ !",
            "mg @ v v",
            "mg @ Tx",
            "ma @ MX",
            "ms @ 1 MX\r\nx",
            "set @ 0 0 1\r\nxyz",
        ],
    ),
    ("rarer", &["flush_all", "flush_all 0", "flush_all noreply"]),
    (
        "meta",
        &[
            "mg @<v><f><s><t><c><echo><q>",
            "mg @ v t h",
            "mg @ u h s",
            "mg @ T<far> t v",
            "mg @ T<ttl> v",
            "mg @ t T<ttl>",
            "mg @ N<far> t v c",
            "mg @ R<far> v",
            "mg AAE= b k v",
            "ms @ <data>",
            "ms @ 2 F<flags> T<ttl><mode><c><echo><q>\r\n34",
            "ms @ 1 C<cas><mode><echo>\r\n6",
            "ms @ 1 C<cas> I\r\n7",
            "ms AAE= 1 b k\r\n8",
            "md @<echo><q>",
            "md @ C<cas><q>",
            "md @ I",
            "md @ I T<far>",
            "ma @<v><t><c><echo><q>",
            "ma @ MD D<step size> v",
            "ma @ N<far> J9 v t",
            "ma @ C<cas> v",
            "ma @ D0 T<far> t",
        ],
    ),
    ("k", &["a", "b", "c", "d"]),
    ("store", &["set", "add", "replace", "append", "prepend"]),
    ("flags", &["0", "5", "4294967295"]),
    ("ttl", &["0", "0", "<far>", "<far>", "2000000000", "-1"]),
    ("data", &["1\r\nx", "0\r\n", "2\r\n10", "4\r\na\r\nb", "20\r\n18446744073709551615"]),
    ("cas", &["#", "#", "1", "18446744073709551615"]),
    ("delete", &["", "", " 0", " noreply", " 5"]),
    ("step size", &["1", "1", "7", "100", "18446744073709551615", "x"]),
    ("mode", &["", "", " MS", " ME", " MR", " MA", " MP"]),
    ("echo", &["", "", " k", " Oxy", " Oxy k"]),
    ("v", &["", " v"]),
    ("f", &["", " f"]),
    ("s", &["", " s"]),
    ("t", &["", " t"]),
    ("c", &["", " c"]),
    ("q", &["", "", " q"]),
];

/// Each server numbers versions in its own way.
fn without_versions(reply: &str) -> String {
    let mask = |line: &str| {
        let words = line.split(' ').enumerate().map(|(place, word)| {
            match word.strip_prefix('c').map(str::parse::<u64>) {
                _ if line.starts_with("VALUE") && place == 4 => "#",
                Some(Ok(1..)) => "c#",
                _ => word,
            }
        });
        words.collect::<Vec<_>>().join(" ")
    };
    reply.split("\r\n").map(mask).collect::<Vec<_>>().join("\r\n")
}

fn version(line: &mut Line, key: &str) -> String {
    let details = line.ask(&format!("me {key}"));
    details.split(' ').find_map(|word| word.strip_prefix("cas=")).unwrap_or("2").to_owned()
}

fn compare(seed: u64, address: &str) {
    // Its background threads would make it pad a shortened counter only some of the time.
    let memcached = Peer::start(
        "memcached -u nobody -l 127.0.0.1 -p {port} -U 0 -o no_lru_maintainer,no_lru_crawler",
    );
    let mut lines = [address, &memcached.1].map(|address| Line::open(address, MARKER));
    // No entry has version 1 after this.
    lines.iter_mut().for_each(|line| drop(line.ask("set a 0 0 0\r\n\r\ndelete a")));
    let mut generator = Generator::new(seed, CHOICES);
    let mut disagreements = Disagreements::default();
    for _ in 0..STEPS {
        let key = generator.expand("<k>");
        let request = generator.expand("<step>").replace('@', &key);
        let [ours, theirs] = lines.each_mut().map(|line| {
            let version = if request.contains('#') { version(line, &key) } else { String::new() };
            without_versions(&line.ask(&request.replace('#', &version)))
        });
        if !disagreements.check(&request, &ours, &theirs, 3 * i64::from(request.contains(" t"))) {
            lines
                .iter_mut()
                .for_each(|line| drop(line.ask("delete a\r\ndelete b\r\ndelete c\r\ndelete d")));
        }
    }
    disagreements.assert_none();
}

#[test]
#[ignore = "needs memcached: run e2e/run"]
fn a_coordinator_and_a_cohort_answer_as_memcached_does() {
    compare(1, crate::dev("{cohorts: {min: 3}}").address("memcached"));
    let dev = crate::dev("{}");
    compare(2, &crate::cohort_address(&dev, "memcachedAddress"));
}
