//! No file and no process stays behind, however a command ends.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use tidecache_e2e::{Dev, Process, cohorts, manifest, until};

use crate::{BINARY, status};

fn names_in(folder: &Path) -> Vec<String> {
    let name = |entry: fs::DirEntry| entry.file_name().into_string().unwrap();
    fs::read_dir(folder).unwrap().flatten().map(name).collect()
}

/// A zombie has no memory, and has ended too.
fn until_ended(process: Process) {
    until("the process ends", || process.heap_bytes().is_none().then_some(()));
}

#[test]
fn advise_leaves_no_spool_whichever_signal_ends_it() {
    for signal in [Signal::INT, Signal::TERM, Signal::KILL] {
        let temporary = tempfile::tempdir().unwrap();
        let mut advise = Command::new(BINARY);
        advise.args(["advise", "-"]).env("TMPDIR", temporary.path()).stdin(Stdio::piped());
        let mut advise = advise.stdout(Stdio::null()).spawn().unwrap();
        // This is far more than a pipe holds, so the spool is in use by the time it is written.
        let mut trace = advise.stdin.take().unwrap();
        trace.write_all("a-key-of-the-trace\n".repeat(50_000).as_bytes()).unwrap();
        kill_process(Pid::from_child(&advise), signal).unwrap();
        // A shell starts a background job with SIGINT ignored, and then the trace's end ends it.
        drop(trace);
        advise.wait().unwrap();
        assert_eq!(names_in(temporary.path()), [""; 0]);
    }
}

#[test]
fn a_stopped_cohort_that_dev_has_removed_does_not_stay() {
    let dev = Dev::start(BINARY, "{cohorts: {min: 3}}");
    let before = dev.until_steady("all serve", |status| cohorts(status).len() == 3);
    let cohort = &cohorts(&before)[2];
    let process = Process::of(cohort);
    let _paused = process.pause();
    let removal = format!("removed {}", cohort["name"].as_str().unwrap());
    until("dev removes it", || dev.log().contains(&removal).then_some(()));
    let removed = Instant::now();
    until_ended(process);
    assert!(removed.elapsed() < Duration::from_secs(80), "it stayed until its grace ran out");
}

#[test]
#[cfg(target_os = "linux")]
fn a_stopped_cohort_does_not_outlive_a_dev_that_is_killed() {
    // The kernel wakes a stopped process whose group is orphaned. That does not happen when a
    // process of the same session adopts it, as this one now will, like a container's first process.
    rustix::process::set_child_subreaper(Some(rustix::process::getpid())).unwrap();
    let mut dev = Dev::start(BINARY, "{}");
    let process = Process::of(&cohorts(&status(&dev))[0]);
    let _paused = process.pause();
    dev.kill();
    until_ended(process);
}

/// Kills a `dev` that has no `--state-dir`, and returns the folder that it had for temporary files.
fn kill_dev(spec: &str) -> tempfile::TempDir {
    let working = tempfile::tempdir().unwrap();
    fs::write(working.path().join("cluster.yaml"), manifest(spec)).unwrap();
    let temporary = tempfile::tempdir().unwrap();
    let ports =
        ["grpc", "resp", "memcached", "s3", "nbd", "admin"].map(|name| format!("--{name}=0"));
    let mut dev = Command::new(BINARY);
    dev.args(["dev", "-f", "cluster.yaml"]).args(ports).current_dir(&working);
    dev.env("TMPDIR", temporary.path()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut dev = dev.spawn().unwrap();
    let mut lines = BufReader::new(dev.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "ready"));
    assert_eq!(names_in(temporary.path()).len(), 2);
    dev.kill().unwrap();
    // All that it started share its standard error, which closes when the last of them has ended.
    dev.wait_with_output().unwrap();
    temporary
}

#[test]
fn a_dev_that_is_killed_leaves_no_temporary_folder_but_one_that_may_have_dirty_data() {
    assert_eq!(names_in(kill_dev("{}").path()), [""; 0]);
    let bucket = "{name: media, writePolicy: WriteBack, origins: [{url: 'file://origin'}]}";
    let kept = names_in(kill_dev(&format!("{{edge: {{buckets: [{bucket}]}}}}")).path());
    assert!(matches!(&kept[..], [name] if name.starts_with("tidecache-state-")), "{kept:?}");
}
