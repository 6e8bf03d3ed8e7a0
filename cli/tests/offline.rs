//! The commands that need no cluster, and the files that they read and write.

use std::{fs, process::Command};

use serde_json::{Value, json};
use tidecache_e2e::{Run, manifest, repository};

const BINARY: &str = env!("CARGO_BIN_EXE_tidecache");

fn tidecache(words: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.args(words.split(' '));
    command
}

/// Ten rounds of 100 keys.
fn looping_trace() -> String {
    (0..1000).map(|n| format!("{}\n", n % 100)).collect()
}

#[test]
fn a_packed_file_from_windows_gives_the_same_result_as_a_plain_one() {
    let example = |name: &str| fs::read_to_string(repository("examples").join(name)).unwrap();
    for (words, text) in [
        ("validate -", example("tenants.yaml")),
        ("plan - --json", example("plan.json")),
        ("simulate eviction - --entries=90", looping_trace()),
    ] {
        let windows = format!("\u{FEFF}\n{text}\n").replace('\n', "\r\n");
        let windows = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
        let output = tidecache(words).feed(&Command::new("gzip").feed(&windows).stdout);
        assert_eq!(
            String::from_utf8(output.stdout).unwrap(),
            tidecache(words).attempt(&text).unwrap()
        );
    }
}

#[test]
fn plan_takes_the_one_yaml_document_that_has_a_workload() {
    let input = fs::read_to_string(repository("examples/plan.json")).unwrap();
    let plan = |text: &str| tidecache("plan -").attempt(text);
    assert_eq!(plan(&format!("title: flags\n---\n{input}")).unwrap(), plan(&input).unwrap());
    assert!(plan(&format!("{input}\n---\n{input}")).unwrap_err().contains("and 2 do"));
}

#[test]
fn advise_finds_where_a_loop_fits_and_prints_a_manifest_that_is_valid_as_it_stands() {
    let advise = |flags: &str, trace: &str| tidecache(&format!("advise - {flags}")).attempt(trace);
    let advice: Value =
        advise("--json --value-size=1Mi", &looping_trace()).unwrap().parse().unwrap();
    assert_eq!(
        [&advice["keys"], &advice["advised"]["entries"], &advice["advised"]["lru"]],
        [&json!(100), &json!(100), &json!(0.9)]
    );
    assert!(
        advice["curve"].as_array().unwrap().iter().rev().skip(1).all(|point| point["lru"] == 0.0)
    );
    let text = advise("--value-size=1Mi", &looping_trace()).unwrap();
    assert!(
        text.contains("◀ advised") && text.ends_with(advice["manifest"].as_str().unwrap()),
        "{text}"
    );
    assert!(text.ends_with("breakEven: 1h\n"));
    tidecache("validate -").attempt(&text).unwrap();

    let sized =
        advise("--json --key-column=k --size-column=n", "k;n\na;100\nb;300\na;0\n").unwrap();
    assert!(sized.contains(r#""valueBytes":200"#), "{sized}");
    assert!(advise("--hit-ratio=95%", &looping_trace()).unwrap_err().contains("it is 0.9000"));
    assert!(advise("--json", "a\nb\n").unwrap_err().contains("no key of the trace comes twice"));
    assert!(advise("--name=A\nb", "a\na\n").unwrap_err().contains("metadata.name"));
}

#[test]
fn no_command_gives_no_hits_or_one_key_without_a_warning() {
    let distinct: String = (0..200).map(|n| format!("{n}\n")).collect();
    for words in
        ["simulate eviction - --entries=9", "simulate chunks -", "simulate sizing - --max=2"]
    {
        let warning = |trace: &str| {
            String::from_utf8(tidecache(words).feed(trace.as_bytes()).stderr).unwrap()
        };
        assert!(warning(&distinct).contains("0 of 200 reads hit"), "{words}");
        assert!(warning(&"a\n".repeat(200)).contains(r#"for the one key "a""#), "{words}");
        assert_eq!(warning(&"a\nb\n".repeat(100)), "", "{words}");
    }
}

#[test]
fn a_traces_sizes_and_times_to_live_decide_what_is_cached() {
    let hits = |lines: &[Value], entries: u32| {
        let trace: String = lines.iter().map(|line| format!("{line}\n")).collect();
        let words = format!("simulate eviction - --json --policy=lru --entries={entries}");
        tidecache(&words).attempt(&trace).unwrap().parse::<Value>().unwrap()["hits"].clone()
    };
    // Room for one entry of the mean size holds both small ones, and never the large one.
    let sized = [("a", 100), ("b", 100), ("large", 1 << 20)].repeat(2);
    let sized = Vec::from_iter(sized.iter().map(|(key, size)| json!({"key": key, "size": size})));
    assert_eq!(hits(&sized, 1), 2);
    let timed = [0, 5, 11, 12].map(|second| json!({"ts": second, "key": "a", "ttl": 10}));
    assert_eq!(hits(&timed, 9), 2);
}

#[test]
fn each_simulator_and_advise_can_draw_a_plot() {
    let folder = tempfile::tempdir().unwrap();
    let cases = [
        ("advise -", "MiB of entries"),
        ("simulate eviction - --entries=90", "hit ratio"),
        ("simulate chunks -", "no cache"),
        ("simulate sharing --shares=8,64 --objects=100 --requests=1000", "tenant 1"),
        ("simulate faults --seeds=1", "Failovers"),
        ("simulate geo --seeds=1", "Moves"),
        ("simulate scaling --workload=spike --policy=fixed-2 --start-up=5", "fixed-2"),
        ("simulate sizing - --max=4", "best fixed"),
        ("simulate balance --cohorts=2", "The fullest cohort"),
    ];
    for (words, label) in cases {
        tidecache(words)
            .current_dir(&folder)
            .arg("--plot=plot.svg")
            .attempt(&looping_trace())
            .unwrap();
        let svg = fs::read_to_string(folder.path().join("plot.svg")).unwrap();
        assert!(
            svg.starts_with("<svg") && svg.contains(label) && svg.contains(r##"stroke="#0072B2""##),
            "{words}"
        );
    }
    assert!(
        tidecache("advise - --plot=trace.txt")
            .attempt("")
            .unwrap_err()
            .contains("must end in .svg")
    );
}

#[test]
fn plan_explains_its_choice_and_names_what_is_wrong_with_its_input() {
    let plan = |change: fn(&mut Value)| {
        let example = std::fs::read_to_string(tidecache_e2e::repository("examples/plan.json"));
        let mut input = example.unwrap().parse().unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        change(&mut input);
        std::fs::write(&file, input.to_string()).unwrap();
        let output = Command::new(BINARY).arg("plan").arg(file.path()).feed(b"");
        String::from_utf8([output.stderr, output.stdout].concat()).unwrap()
    };
    let said = plan(|_| ());
    assert!(said.starts_with("The cheapest plan is CAS") && said.contains("nearest"), "{said}");
    assert!(said.contains("Costs in US dollars over 30.4 days:"), "{said}");
    for (said, wanted) in [
        (
            plan(|input| input["workload"]["excluded_dc"] = json!([1])),
            r#"ignored: ["workload.excluded_dc"]"#,
        ),
        (plan(|input| input["workload"]["SLO_read"] = json!(1)), "one does with SLO_read over"),
        (plan(|input| input["rtt_ms"][1][0] = json!("far")), "rtt_ms[1][0]: invalid type"),
        (
            plan(
                |input| input["plan"] = json!({"protocol": "cas", "k": 0, "selected_dcs": [0, 1, 2], "client_placement_info": {}}),
            ),
            "plan.k: must be from 1 to 2",
        ),
    ] {
        assert!(said.contains(wanted), "{said}");
    }
}

#[test]
fn validate_says_which_limit_a_huge_file_is_past() {
    for (text, wanted) in [
        (format!("[{}]", "0,".repeat(260_000)), "it has over 250000 values"),
        ("- ".repeat(70), "it is nested over 64 levels deep"),
        ("a: 1\n---\n".repeat(1100), "it has over 1024 documents"),
    ] {
        let output = Command::new(BINARY).args(["validate", "-"]).feed(text.as_bytes());
        let said = String::from_utf8([output.stderr, output.stdout].concat()).unwrap();
        assert!(said.contains(wanted), "{said}");
    }
}

#[test]
fn validate_accepts_every_example_and_names_the_file_and_field_of_a_mistake() {
    let validate =
        |file: &std::path::Path| Command::new(BINARY).arg("validate").arg(file).attempt("");
    let examples = std::fs::read_dir(tidecache_e2e::repository("examples")).unwrap();
    let manifests = examples
        .map(|entry| entry.unwrap().path())
        .filter(|file| file.extension() == Some("yaml".as_ref()));
    let said: String = manifests.map(|file| validate(&file).unwrap()).collect();
    assert!(said.contains("demo.yaml is valid\n"), "{said}");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, manifest("{cohort: {}}")).unwrap();
    let wanted = format!(
        "error: {}: spec.cohort: unknown field; did you mean cohorts?\n",
        file.path().display()
    );
    assert_eq!(validate(file.path()), Err(wanted));
}

#[test]
fn bash_completes_a_command() {
    let script = Command::new(BINARY).args(["completions", "bash"]).succeed();
    let ask = "COMP_WORDS=(tidecache vali); COMP_CWORD=1; _tidecache tidecache vali tidecache; echo $COMPREPLY";
    assert_eq!(Command::new("bash").attempt(&format!("{script}\n{ask}")).unwrap(), "validate\n");
}
