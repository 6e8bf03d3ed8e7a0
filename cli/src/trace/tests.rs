use clap::Parser;

use super::*;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    trace: Trace,
}

fn read(text: &str, flags: &str, size_column: Option<&str>) -> Result<Vec<Request>, String> {
    let trace = Flags::parse_from(["test", "-"].into_iter().chain(flags.split_whitespace())).trace;
    let requests = trace.parse(Box::new(std::io::Cursor::new(text.to_owned())), size_column);
    requests.and_then(Iterator::collect).map_err(|error| format!("{error:#}"))
}

/// The keys between slashes, or the refusal.
fn keys(text: &str, flags: &str) -> String {
    let keys = |all: Vec<Request>| {
        Vec::from_iter(all.into_iter().map(|one| String::from_utf8(one.key).unwrap()))
    };
    read(text, flags, None).map_or_else(|refusal| refusal, |all| keys(all).join("/"))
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
    let size = |text| read(text, "--key-column=k", Some("size")).map(|all| all[0].value_bytes);
    assert_eq!(size("k;size\na;512\n"), Ok(Some(512)));
    assert!(size("k;size\na;1.024\n").unwrap_err().starts_with(r#"line 2: the size "1.024""#));
}
