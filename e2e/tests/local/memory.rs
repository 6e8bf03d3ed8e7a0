//! A cohort's peak resident memory, against the limit that the operator would give its pod.

use std::{
    io::{Read, Write},
    net::TcpStream,
    process::Stdio,
    time::{Duration, Instant},
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tidecache_e2e::{Dev, Run, cohorts, memory_of, total, until};
use tidecache_operator::memory_limit_bytes;

const MIB: u64 = 1 << 20;

struct Cohort {
    dev: Dev,
    address: String,
    capacity_bytes: u64,
}

impl Cohort {
    fn start(capacity_mib: u64) -> Self {
        let dev = crate::dev(&format!("{{cohorts: {{max: 1, capacity: {capacity_mib}Mi}}}}"));
        Self {
            address: crate::cohort_address(&dev, "respAddress"),
            dev,
            capacity_bytes: capacity_mib * MIB,
        }
    }

    /// Writes twice the capacity in values of one size.
    fn overfill(&self, value_bytes: u64) {
        let keys = format!("--keys={}", 2 * self.capacity_bytes / (value_bytes + 50));
        let pipeline = format!("--pipeline={}", (65_536 / value_bytes).clamp(1, 64));
        let args = [
            "bench",
            "server",
            &self.address,
            "--operation=fill",
            "--connections=4",
            &keys,
            &pipeline,
        ];
        self.dev.command(&args).arg(format!("--value-size={value_bytes}")).succeed();
    }

    fn memory(&self, field: &str) -> u64 {
        memory_of(&self.dev.status()["cohorts"][0], field)
    }

    fn assert_within_limit(&self) {
        let peak = self.memory("VmHWM");
        let limit = memory_limit_bytes(self.capacity_bytes);
        println!(
            "capacity {} MiB: peak {} MiB, limit {} MiB",
            self.capacity_bytes / MIB,
            peak / MIB,
            limit / MIB
        );
        assert!(peak < limit && !self.dev.log().contains("ended"));
    }

    fn ask(&self, request: &str) -> String {
        let mut socket = TcpStream::connect(&self.address).unwrap();
        let mut reply = String::new();
        socket.write_all(format!("{request}QUIT\r\n").as_bytes()).unwrap();
        socket.read_to_string(&mut reply).unwrap();
        reply
    }
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn memory_moves_between_sizes_as_values_go_from_small_to_large_and_back() {
    let cohort = Cohort::start(256);
    for value_bytes in [20, 300, 4096, 60_000, MIB, 100] {
        cohort.overfill(value_bytes);
        let resident = cohort.memory("VmRSS");
        let stored = total(&cohort.dev.status(), "entryBytes");
        println!("{value_bytes}-byte values: {} MiB resident", resident / MIB);
        assert!(resident < cohort.capacity_bytes + 96 * MIB && stored > cohort.capacity_bytes / 2);
    }
    cohort.assert_within_limit();
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn ten_thousand_clients_that_never_read_stay_within_the_limit_and_starve_nobody() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let cohort = Cohort::start(16);
    cohort.overfill(100);
    let set = format!("*3\r\n$3\r\nSET\r\n$3\r\nbig\r\n$1000000\r\n{}\r\n", "v".repeat(1_000_000));
    assert_eq!(cohort.ask(&set), "+OK\r\n+OK\r\n");

    let mut sockets: Vec<_> =
        (0..10_000).map(|_| TcpStream::connect(&cohort.address).unwrap()).collect();
    until("all are connected", || {
        cohort.ask("INFO clients\r\n").contains("connected_clients:10001").then_some(())
    });
    println!("idle: {} MiB resident", cohort.memory("VmRSS") / MIB);
    // Some ask for far more than their sockets hold, and the rest stop partway through a value.
    let greedy = "GET big\r\n".repeat(50);
    for (n, socket) in sockets.iter_mut().enumerate() {
        let _ = socket.write_all(if n % 20 == 0 {
            greedy.as_bytes()
        } else {
            &set.as_bytes()[..40_000]
        });
    }
    // Small requests are answered throughout. One that needs buffers of its own competes for them
    // while the flood is still arriving, and wins once the others are stuck.
    let mut last_change = (0, Instant::now());
    until("the surplus are closed and the rest are stuck", || {
        let info = cohort.ask("INFO clients\r\n");
        let connected: u32 =
            info.split_once("connected_clients:")?.1.split_once('\r')?.0.parse().unwrap();
        if connected != last_change.0 {
            last_change = (connected, Instant::now());
        }
        (connected < 5000 && last_change.1.elapsed() > Duration::from_secs(1)).then_some(())
    });
    assert!(cohort.ask(&format!("{set}GET big\r\n")).len() > 1_000_000);
    cohort.assert_within_limit();
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn expired_entries_give_their_memory_back_without_being_read() {
    let cohort = Cohort::start(256);
    let value = "v".repeat(1000);
    cohort.ask(&(0..150_000).map(|n| format!("SET {n} {value} EX 5\r\n")).collect::<String>());
    assert!(cohort.memory("VmRSS") > 140 * MIB);
    until("they are freed", || {
        (total(&cohort.dev.status(), "entries") == 0 && cohort.memory("VmRSS") < 48 * MIB)
            .then_some(())
    });
}

#[test]
#[ignore = "needs a release build: run e2e/run"]
fn migrations_finish_under_writes_at_full_speed() {
    let dev = crate::dev("{cohorts: {max: 1}}");
    let bench = |operation: &str| {
        dev.command(&[
            "bench",
            "server",
            dev.address("resp"),
            "--keys=500000",
            "--pipeline=16",
            operation,
        ])
    };
    bench("--operation=fill").succeed();
    let mut writer =
        bench("--operation=set").arg("--duration=170s").stdout(Stdio::null()).spawn().unwrap();
    for size in [2, 1] {
        dev.edit(&format!("{{cohorts: {{min: {size}, max: {size}}}}}"));
        dev.until_steady("the range has moved", |status| {
            cohorts(status).len() == size && total(status, "entries") == 500_000
        });
    }
    let has_failed = writer.try_wait().unwrap().is_some();
    writer.kill().unwrap();
    writer.wait().unwrap();
    assert!(!has_failed);
}
