//! Real client libraries, with their default settings, while the cluster splits and merges.

use std::{
    process::{Command, Stdio},
    time::Duration,
};

use tidecache_e2e::{Dev, Run, cohorts, repository, until};

/// Each round splits three times and merges three times. The last replaces every cohort too.
const ROUNDS: [&str; 4] = ["ExtendibleHash", "ExtendibleHash", "ExtendibleHash", "BPlusTree"];

/// go-redis reloads its map of the slots five times a second, and follows three redirections. Without
/// this pause, a slot can pass through more cohorts than that between two reloads.
const MAP_RELOAD_TIME: Duration = Duration::from_millis(600);

/// Runs the clients, which check what they read, until their standard input closes.
fn under_churn(clients: impl FnOnce(&Dev) -> Vec<Command>, meanwhile: impl Fn(&Dev) + Sync) {
    under_churn_with(|cohorts| format!("{{cohorts: {cohorts}}}"), clients, meanwhile);
}

/// The same, in a cluster whose spec `spec` makes of its `cohorts`.
pub fn under_churn_with(
    spec: impl Fn(&str) -> String + Sync,
    clients: impl FnOnce(&Dev) -> Vec<Command>,
    meanwhile: impl Fn(&Dev) + Sync,
) {
    let dev = crate::dev(&spec("{}"));
    let start = |mut client: Command| {
        client
            .env("RESP_ADDRESS", dev.address("resp"))
            .env("MEMCACHED_ADDRESS", dev.address("memcached"));
        let mut child = client.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut first = [0; 8];
        std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut first).unwrap();
        assert_eq!(&first, b"started\n");
        child
    };
    let children: Vec<_> = clients(&dev).into_iter().map(start).collect();
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| {
            for (index, size) in ROUNDS.into_iter().flat_map(|index| [(index, 4), (index, 1)]) {
                dev.edit(&spec(&format!("{{min: {size}, max: {size}, index: {index}}}")));
                dev.until_steady("it has its size", |status| cohorts(status).len() == size);
                std::thread::sleep(MAP_RELOAD_TIME);
            }
        });
        while !churn.is_finished() {
            meanwhile(&dev);
        }
    });
    assert!(dev.status()["epoch"].as_u64().unwrap() > 24);
    // The clients go on until the cohorts that left have stopped redirecting them.
    let parent = dev.pid().to_string();
    let processes =
        || Command::new("pgrep").args(["-c", "-P", &parent, "-f", " cohort "]).succeed();
    until("one cohort is left", || (processes().trim() == "1").then_some(()));
    meanwhile(&dev);
    for child in children {
        let output = child.wait_with_output().unwrap();
        print!("{}", String::from_utf8_lossy(&output.stdout));
        assert!(output.status.success());
    }
}

fn host_and_port(address: &str) -> [&str; 4] {
    let (host, port) = address.split_once(':').unwrap();
    ["-h", host, "-p", port]
}

fn redis_cli(dev: &Dev) {
    let cli = |address: &str, flags: &[&str], input: &str| {
        Command::new("redis-cli").args(host_and_port(address)).args(flags).attempt(input).unwrap()
    };
    assert_eq!(
        cli(dev.address("resp"), &[], "SET cli 1 EX 100\nINCRBY cli 41\nMGET cli absent\n"),
        "OK\n42\n42\n\n"
    );
    assert_eq!(cli(dev.address("resp"), &["--scan", "--pattern", "cl?"], ""), "cli\n");
    let status = dev.status();
    let cohort = cohorts(&status)
        .iter()
        .find(|cohort| cohort["state"] == "Serving" || cohort["state"] == "Draining")
        .unwrap();
    assert_eq!(
        cli(cohort["respAddress"].as_str().unwrap(), &["-c", "-3", "GET", "cli"], ""),
        "42\n"
    );
}

#[test]
#[ignore = "needs redis-py, pymemcache and redis-cli: run e2e/run"]
fn redis_py_pymemcache_and_redis_cli() {
    let python = |kind: &str| {
        let mut command = Command::new("python3");
        command.arg(repository("e2e/python/clients.py")).arg(kind);
        command
    };
    under_churn(|_| ["redis", "cluster", "memcache"].map(python).into(), redis_cli);
}

#[test]
#[ignore = "needs Go: run e2e/run"]
fn go_redis_and_gomemcache() {
    let clients = |dev: &Dev| {
        let program = dev.folder.path().join("clients");
        Command::new("go")
            .current_dir(repository("e2e/go"))
            .args(["build", "-buildvcs=false", "-o"])
            .arg(&program)
            .succeed();
        let run = |kind: &str| {
            let mut command = Command::new(&program);
            command.arg(kind);
            command
        };
        ["redis", "cluster", "memcache"].map(run).into()
    };
    under_churn(clients, redis_cli);
}

#[test]
#[ignore = "needs libmemcached's tools: run e2e/run"]
fn memccapable_passes_on_a_coordinator_and_a_cohort() {
    let capable = |address: &str| {
        for protocol in ["-a", "-b"] {
            let report =
                Command::new("memccapable").arg(protocol).args(host_and_port(address)).succeed();
            assert!(report.contains("All tests passed"), "{report}");
        }
    };
    under_churn(|_| Vec::new(), |dev| capable(dev.address("memcached")));
    let dev = crate::dev("{}");
    capable(&crate::cohort_address(&dev, "memcachedAddress"));
}
