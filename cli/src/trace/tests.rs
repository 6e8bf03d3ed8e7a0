use clap::Parser;

use super::*;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    trace: Trace,
}

fn read(bytes: impl AsRef<[u8]>, flags: &str) -> Result<Vec<Request>, String> {
    let trace = Flags::parse_from(["test", "-"].into_iter().chain(flags.split_whitespace())).trace;
    let requests = trace.parse(Box::new(std::io::Cursor::new(bytes.as_ref().to_vec())));
    let requests = requests.and_then(Iterator::collect);
    requests.map_err(|error| format!("{error:#}").trim_start_matches("-: ").to_owned())
}

/// The keys between slashes, or the refusal.
fn keys(text: &str, flags: &str) -> String {
    let keys = |all: Vec<Request>| {
        Vec::from_iter(all.into_iter().map(|one| String::from_utf8(one.key).unwrap()))
    };
    read(text, flags).map_or_else(|refusal| refusal, |all| keys(all).join("/"))
}

#[test]
fn marks_line_ends_and_blank_lines_are_no_part_of_a_key() {
    assert_eq!(keys("\u{FEFF}a\r\n\r\n b c \nd", ""), "a/b c/d");
}

#[test]
fn a_title_above_keys_is_passed_over_unless_every_line_is_declared_a_key() {
    assert_eq!(keys("Keys of 3 May\n\na\nb\nc\nd\ne\n", ""), "a/b/c/d/e");
    assert_eq!(keys("Report, May\nkey\n1\n2\n3\n4\n5\n", ""), "1/2/3/4/5");
    assert_eq!(keys("key\n1\n2\n3\n4\n5\n", "--delimiter=none"), "key/1/2/3/4/5");
    assert_eq!(keys("1\nb c\n3\n4\n5\n6\n7\n", ""), "1/b c/3/4/5/6/7");
}

#[test]
fn a_table_reads_the_same_under_any_title_and_delimiter_by_name_or_number() {
    for delimiter in [",", ";", "\t", "|"] {
        for title in ["", "Requests\n\n", "\"May, all\",,\n", "sep=,\r\n", "A 5\" disk\n", "lbn\n"]
        {
            let text = format!("{title}op, LBN ,size\n28,\"1,5\",1\n,,\n\n2a,7,2\r\n2a,8\",3")
                .replace(',', delimiter);
            for flags in ["--key-column=lbn", "--key-column=2"] {
                assert_eq!(keys(&text, flags), format!("1{delimiter}5/7/8\""), "{text:?} {flags}");
            }
        }
    }
    assert_eq!(keys("1 a\n2 b\n", "--key-column=1 --no-header --delimiter=tab"), "1 a/2 b");
    assert_eq!(keys("1,a\n2,b\n", "--key-column=2 --no-header"), "a/b");
    assert_eq!(keys("k,note\na,\"one \"\"\ntwo\"\nb,\n", "--key-column=k"), "a/b");
    assert_eq!(keys("k\tn\n\"a\t1\nb\"\t2\n", "--key-column=k --no-quotes"), "\"a/b\"");
    assert_eq!(keys("url\na?b,c\n\"d,e\"\n", "--key-column=url"), "a?b,c/d,e");
    assert_eq!(keys("time;key\n1,5;a\n2,5;b\n", "--key-column=key"), "a/b");
}

#[test]
fn what_is_ambiguous_or_wrong_is_refused_with_its_line() {
    let long = format!("a\n{}", "k".repeat(5000));
    for (text, flags, refusal) in [
        (
            "Title\nop,lbn\n1,2\n",
            "",
            r#"from line 2 this looks like a table, with the columns ["op", "lbn"]"#,
        ),
        (
            "a,b;c\n1,2;3\n",
            "--key-column=1",
            "line 1: the columns could be parted by ',' or by ';'",
        ),
        (
            "T\nop;lbn\n1;2\n",
            "--key-column=key",
            r#"there is no column "key"; line 2 has ["op", "lbn"]"#,
        ),
        ("k,k\n1,2\n", "--key-column=k", r#"line 1 has several columns "k""#),
        ("op,lbn\n\n28\n", "--key-column=lbn", "line 3: there is no key"),
        ("op,lbn\n1,2\n1,2,3\n", "--key-column=lbn", "line 3: there are 3 fields"),
        ("op,lbn\n\"1,2\n1,2\n", "--key-column=lbn", "line 2: a quote is never closed"),
        ("t,k\n1,a\n2,b,c\n3,d\n", "", "from line 1 this looks like a table"),
        ("1 a\n2 b\n3 c\n", "", "from line 1 this looks like a table"),
        ("By,k,up\nt,n,k\n1,2,a\n", "--key-column=k", "lines 1 and 2 could both be the header"),
        ("k\tn\n\"a\t1\nb\"\t2\n", "--key-column=k", "line 2: a quote makes the key run over"),
        (&long, "", "line 2: the key is over the limit"),
        (&long.repeat(20).replace('\n', ""), "", "line 1 is over the limit"),
    ] {
        let said = keys(text, flags);
        assert!(said.starts_with(refusal), "{said}");
    }
}

#[test]
fn a_size_is_plain_digits() {
    let size = |text| read(text, "--key-column=k --size-column=size").map(|all| all[0].value_bytes);
    assert_eq!(size("k;size\na;512\n"), Ok(Some(512)));
    assert!(size("k;size\na;1.024\n").unwrap_err().starts_with(r#"line 2: the size "1.024""#));
}

/// Each request as its operation, key, size, time to live and second, with `?` for what is unknown.
fn described(bytes: impl AsRef<[u8]>, flags: &str) -> Vec<String> {
    let describe = |Request { key, op, value_bytes, ttl_ms, at_ms }| {
        let [size, ttl_ms, second] = [value_bytes, ttl_ms, at_ms.map(|ms| ms / 1000)]
            .map(|figure| figure.map_or("?".to_owned(), |figure| figure.to_string()));
        format!("{op:?} {} {size} {ttl_ms} {second}", <[u8]>::escape_ascii(&key))
    };
    read(bytes, flags).unwrap().into_iter().map(describe).collect()
}

#[test]
fn monitor_gives_reads_writes_deletes_sizes_and_times_to_live() {
    let commands = [
        r#"[0 192.0.2.1:50000] "HELLO" "3""#,
        r#"[0 192.0.2.1:50000] "GET" "user:6""#,
        r#"[0 [2001:db8::1]:50000] "set" "a \"b\"\n" "\x00\xff\\" "NX" "ex" "60""#,
        r#"[0 lua] "MGET" "a" "b""#,
        r#"[2 unix:/run/redis.sock] "SETEX" "a" "5" "1234""#,
        r#"[0 192.0.2.1:50000] "HGET" "h" "field""#,
        r#"[0 192.0.2.1:50000] "EXPIREAT" "a" "1766200010""#,
        r#"[0 192.0.2.1:50000] "UNLINK" "a""#,
    ];
    let lines = commands.map(|command| format!("1766200000.000001 {command}\n")).concat();
    assert_eq!(
        described(format!("OK\n{lines}"), ""),
        [
            "Read user:6 ? ? 1766200000",
            r#"Write a \"b\"\n 3 60000 1766200000"#,
            "Read a ? ? 1766200000",
            "Read b ? ? 1766200000",
            "Write db2:a 4 5000 1766200000",
            "Expire a ? 10000 1766200000",
            "Delete a ? ? 1766200000",
        ]
    );
    let large = format!("1.5 [0 lua] \"SET\" \"k\" \"{}\"", "v".repeat(1 << 20));
    assert_eq!(described(large, ""), ["Write k 1048576 0 1"]);
}

#[test]
fn a_web_servers_log_gives_its_gets_with_the_sizes_of_whole_answers() {
    let line = |rest| format!("192.0.2.7 - - [20/Dec/2026:01:00:00 +0100] {rest}\n");
    let log = [
        r#""GET /img/6.jpg HTTP/1.1" 304 - "-" "curl/8.5.0""#,
        r#""GET /a?b=c,d HTTP/2.0" 200 512"#,
        r#""\x16\x03\x01" 400 157 "-" "-""#,
        r#""GET /gone HTTP/1.1" 404 153 "-" "a \"b\" c""#,
        r#""POST /form HTTP/1.1" 200 2 "-" "-""#,
        r#""PUT /a HTTP/1.1" 204 0 "-" "-""#,
    ];
    assert_eq!(
        described(log.map(line).concat(), ""),
        [
            "Read /img/6.jpg ? ? 1797724800",
            "Read /a?b=c,d 512 ? 1797724800",
            "Delete /a ? ? 1797724800"
        ]
    );
}

#[test]
fn an_s3_log_gives_objects_of_any_size_and_keeps_buckets_apart() {
    let line = |(bucket, rest)| {
        format!("OWNER {bucket} [20/Dec/2026:00:00:00 +0000] 192.0.2.7 USER ID {rest} 7 6 \"-\"\n")
    };
    let log = [
        ("media", r#"REST.GET.VERSIONING - "GET /media?versioning HTTP/1.1" 200 - 113 -"#),
        ("media", r#"REST.GET.OBJECT img/6.jpg "GET /media/img/6.jpg HTTP/1.1" 200 - 322 322"#),
        ("media", r#"REST.GET.OBJECT film "GET /media/film HTTP/1.1" 206 - 100 6000000000"#),
        ("media", r#"REST.GET.OBJECT gone "GET /media/gone HTTP/1.1" 404 NoSuchKey 243 -"#),
        ("logs", r#"REST.PUT.OBJECT film "PUT /logs/film HTTP/1.1" 200 - - 9"#),
        ("media", "BATCH.DELETE.OBJECT film - 204 - - -"),
    ];
    assert_eq!(
        described(log.map(line).concat(), ""),
        [
            "Read img/6.jpg 322 ? 1797724800",
            "Read film 6000000000 ? 1797724800",
            "Write logs:film 9 ? 1797724800",
            "Delete film ? ? 1797724800",
        ]
    );
}

#[test]
fn json_lines_give_their_usual_fields_or_those_that_flags_name() {
    let text = r#"{"ts": 1766200000, "key": "user:6", "size": 322, "id": 7}
        {"time": "2026-12-20T00:00:00Z", "key": "a", "op": "SET", "ttl": 5, "size": null, "id": 8}
        {"ts": 1766200001000, "key": "a", "id": 9}"#;
    let expected =
        ["Read user:6 322 ? 1766200000", "Write a ? 5000 1797724800", "Read a ? ? 1797724800"];
    assert_eq!(described(text, ""), expected);
    assert_eq!(described(text, "--key-column=key"), expected);
    assert_eq!(keys(text, "--key-column=id"), "7/8/9");
    assert_eq!(keys("{user}:1\n{user}:2\n", ""), "{user}:1/{user}:2");
}

#[test]
fn metas_kvcache_repeats_each_row_op_count_times() {
    let text = "key,op,size,op_count,key_size\n17,GET,100,2,40\n18,GET,0,1,40\n17,DELETE,0,1,40\n";
    let expected = ["Read 17 138 ? ?", "Read 17 138 ? ?", "Read 18 ? ? ?", "Delete 17 ? ? ?"];
    assert_eq!(described(text, ""), expected);
    assert_eq!(described(text, "--key-column=key"), expected);
    let timed = "op_time,key,key_size,op,op_count,size,cache_hits,ttl\n60,a,1,SET,1,9,0,30\n";
    assert_eq!(described(timed, ""), ["Write a 9 30000 60"]);
}

#[test]
fn oracle_general_is_known_by_its_records_and_a_cut_one_is_refused() {
    let record = |(time, id, size, next): (u32, u64, u32, i64)| {
        [&time.to_le_bytes()[..], &id.to_le_bytes(), &size.to_le_bytes(), &next.to_le_bytes()]
            .concat()
    };
    let bytes = [(5, 42, 512, 3), (6, 7, 0, -1), (9, 42, 512, i64::MAX)].map(record).concat();
    assert_eq!(described(&bytes, ""), ["Read 42 512 ? 5", "Read 7 ? ? 6", "Read 42 512 ? 9"]);
    assert!(read(&bytes[..60], "").unwrap_err().starts_with("record 3 is cut short"));
    assert!(read([0; 240], "").unwrap_err().contains("not text"));
}

#[test]
fn a_line_that_breaks_its_form_is_refused_with_its_number() {
    let monitor = "OK\n1.0 [0 lua] \"GET\" \"a\"\n";
    let web = "h - - [20/Dec/2026:00:00:00 +0000] \"GET /a HTTP/1.1\" 200 1\n";
    for (text, flags, refusal) in [
        (&*format!("{monitor}2.0 [0 lua] \"GET\" \"a"), "", "line 3: a quote is not closed"),
        (&format!("{monitor}Error: closed"), "", "line 3: it is not a line of MONITOR"),
        (monitor, "--key-column=4", "this is the output of MONITOR, which has no columns"),
        (&format!("{web}worker exited"), "", "line 2: it is not a line of a web server's log"),
        (r#"{"user": 6}"#, "", r#"line 1: this is JSON Lines, with the fields ["user"]"#),
        (r#"{"user": 6}"#, "--key-column=k", r#"line 1: there is no field "k""#),
        ("{\"key\": 6}\n{\"key\": ", "", "line 2: it is no JSON object"),
        (r#"{"key": 6, "ts": "noon"}"#, "", r#"line 1: the time "noon" must be"#),
        ("key,op,size,op_count\na,FETCH,1,1\n", "", r#"line 2: the operation "FETCH" is none"#),
        ("key,op,size,op_count\na,GET,1,99999999999\n", "", "line 2: the count"),
    ] {
        let said = keys(text, flags);
        assert!(said.starts_with(refusal), "{said}");
    }
}

#[test]
fn cells_with_many_quoted_line_breaks_are_each_scanned_once() {
    // Scanning a row again for each of its lines would take 10^11 steps.
    let row = format!("a,\"{}\"\n", "\n".repeat(60_000));
    assert_eq!(read(format!("k,note\n{}", row.repeat(50)), "--key-column=k").unwrap().len(), 50);
}
