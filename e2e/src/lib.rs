//! What the tests use to drive real processes: `tidecache dev`, `kubectl`, and any other command.
//!
//! This crate may depend on any crate but `cli/`. Read `dev.rs` first.

mod certificate;
mod checker;
mod dev;
mod flaky;
pub mod http;
pub mod http_server;
mod kubernetes;
mod memory_store;
pub mod nbd;
mod origins;
mod process;
mod proxy;

use std::{
    io::Write,
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
    time::{Duration, Instant},
};

pub use self::{
    certificate::{certificate, certificate_for},
    checker::{Checker, Resp, Tally},
    dev::{Dev, manifest},
    flaky::Flaky,
    kubernetes::{Namespace, helm, host_address, kubectl},
    memory_store::MemoryStore,
    origins::{CLIENT_KEYS, Origins, rclone, s3_client, secret},
    process::{Paused, Process},
    proxy::Proxy,
};

/// Far longer than anything should take, so that only a fault reaches it.
const PATIENCE: Duration = Duration::from_secs(180);

/// A path from the root of the repository.
pub fn repository(path: &str) -> PathBuf {
    // Several checkouts can share a build cache, so the path at build time may be another's.
    let package = std::env::var("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    Path::new(&package).join("..").join(path)
}

/// The optimised build that `e2e/run` has made.
pub fn binary() -> std::ffi::OsString {
    std::env::var_os("TIDECACHE_BINARY").expect("TIDECACHE_BINARY must name a release build")
}

/// Whether `E2E_FULL` asks for the sizes and times that would make every run too long.
pub fn is_full_run() -> bool {
    std::env::var_os("E2E_FULL").is_some()
}

/// Polls until `probe` gives a value.
#[track_caller]
pub fn until<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "timed out waiting until {what}");
        std::thread::sleep(
            (started.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(300)),
        );
    }
}

/// Runs commands to their end.
pub trait Run {
    /// The command's output, given this input.
    fn feed(&mut self, input: &[u8]) -> Output;

    /// The command's standard output, or its standard error if it fails.
    fn attempt(&mut self, input: &str) -> Result<String, String> {
        let Output { status, stdout, stderr } = self.feed(input.as_bytes());
        let [stdout, stderr] =
            [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        if status.success() { Ok(stdout) } else { Err(format!("{stderr}{stdout}")) }
    }

    /// The command's standard output. The command must succeed.
    #[track_caller]
    fn succeed(&mut self) -> String {
        match self.attempt("") {
            Ok(output) => output,
            Err(output) => panic!("a command failed:\n{output}"),
        }
    }
}

impl Run for Command {
    fn feed(&mut self, input: &[u8]) -> Output {
        let child =
            self.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.unwrap_or_else(|error| panic!("cannot start {self:?}: {error}"));
        let mut stdin = child.stdin.take().expect("it is piped");
        std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().expect("the child can be waited for")
        })
    }
}

/// The `cohorts` of a status in JSON.
pub fn cohorts(status: &serde_json::Value) -> &[serde_json::Value] {
    status["cohorts"].as_array().map_or(&[], Vec::as_slice)
}

/// The cohorts of the edge pool.
pub fn edge_cohorts(status: &serde_json::Value) -> Vec<&serde_json::Value> {
    cohorts(status).iter().filter(|cohort| cohort["pool"] == "edge").collect()
}

/// The running cohort that keeps the first kept bucket.
pub fn keeper(status: &serde_json::Value) -> Option<&serde_json::Value> {
    cohorts(status).iter().find(|cohort| {
        cohort["name"] == status["keepers"][0]["cohort"] && cohort["edge"].is_object()
    })
}

/// The hit ratio that a status's curve of the key pool gives for so many cohorts.
pub fn curve_at(status: &serde_json::Value, cohorts: f64) -> Option<f64> {
    let points = status["sizing"][0]["curve"].as_array()?;
    points.iter().find(|point| point["cohorts"] == cohorts)?["hitRatio"].as_f64()
}

/// The reads that a status's curve of the key pool is for.
pub fn measured_reads(status: &serde_json::Value) -> f64 {
    let figure = |name: &str| status["sizing"][0][name].as_f64().unwrap_or(0.0);
    figure("readsPerSecond") * figure("measuredSeconds")
}

/// A figure of `/proc/PID/status`, in bytes, for a cohort in the status of `tidecache dev`.
pub fn memory_of(cohort: &serde_json::Value, field: &str) -> u64 {
    Process::of(cohort).memory(field).unwrap()
}

/// The sum of one figure over the cohorts.
pub fn total(status: &serde_json::Value, figure: &str) -> u64 {
    cohorts(status).iter().filter_map(|cohort| cohort[figure].as_u64()).sum()
}

/// How many cohorts there are, if all but the spares are serving, no range is on the move, and each has its copies.
pub fn steady_size(status: &serde_json::Value) -> Option<usize> {
    let counted = cohorts(status).iter().filter(|cohort| cohort["spare"] != true);
    let is_steady = counted.clone().all(|cohort| {
        cohort["state"] == "Serving" && cohort["settled"] == true && cohort["migration"] == "None"
    });
    (is_steady && status["ready"] == true && status["unprotectedSlots"] == 0)
        .then_some(counted.count())
}

/// A port for a server that must be told one. It is below those that the kernel hands out, so no
/// other socket takes it between this listener's end and the server's start.
pub fn spare_port() -> std::net::TcpListener {
    let bind =
        |_| std::net::TcpListener::bind(("127.0.0.1", rand::random_range(12_000..30_000))).ok();
    (0..100).find_map(bind).expect("some port is free")
}
