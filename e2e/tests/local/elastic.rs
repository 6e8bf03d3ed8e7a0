//! Moves of more than a few MiB. `bench/run` times them.

use std::process::{Command, Stdio};

use serde_json::Value;
use tidecache_e2e::{Dev, Process, Run, cohorts, is_full_run, total};

fn bench(dev: &Dev, flags: &str) -> Command {
    let mut command = dev.command(&["bench", "server", dev.address("resp"), "--connections=8"]);
    command.args(flags.split(' '));
    command
}

fn spec(count: usize, copies: usize) -> String {
    format!("{{cohorts: {{min: {count}, max: {count}, copies: {copies}, capacity: 6Gi}}}}")
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn no_request_fails_while_values_of_any_size_are_overwritten_through_a_split() {
    let bytes: u64 = if is_full_run() { 4 << 30 } else { 128 << 20 };
    for (value_bytes, copies) in [(1 << 10, 1), (32 << 10, 1), (1 << 20, 2)] {
        let dev = crate::dev(&spec(copies, copies));
        let keys = bytes / value_bytes;
        let data = format!("--keys={keys} --value-size={value_bytes}");
        bench(&dev, &format!("--operation=fill {data}")).succeed();
        let mut load = bench(&dev, &format!("--operation=mixed --duration=10m {data}"));
        let load = load.stdout(Stdio::piped()).spawn().unwrap();
        dev.edit(&spec(copies + 1, copies));
        let status = dev.until_steady("it has split", |it| cohorts(it).len() == copies + 1);
        Process::of(&serde_json::json!({"pid": load.id()})).terminate();
        let output = load.wait_with_output().unwrap();
        assert!(output.status.success(), "a request failed");
        let figures: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!((&figures["misses"], total(&status, "entries")), (&0.into(), keys));
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn large_values_that_survive_a_split_take_no_mapping_each() {
    let dev = crate::dev(&spec(1, 1));
    bench(&dev, "--operation=fill --keys=4000 --value-size=132Ki").succeed();
    dev.edit(&spec(2, 1));
    for cohort in cohorts(&dev.until_steady("it has split", |status| cohorts(status).len() == 2)) {
        let maps = std::fs::read_to_string(format!("/proc/{}/maps", cohort["pid"])).unwrap();
        assert!(maps.lines().count() < 300, "{} mappings", maps.lines().count());
    }
}
