//! Closed-loop load: each connection sends a pipeline, waits for all its replies, and repeats.

use std::{
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use clap::{ValueEnum, value_parser};
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde::Serialize;
use tidecache_crds::Span;
use tokio::{
    signal::unix::{SignalKind, signal},
    task::JoinSet,
};

use super::{grpc, stream, usage};
use crate::{process, values::parse_size};

#[derive(clap::Args)]
pub struct Args {
    /// The server's IP:PORT
    address: SocketAddr,
    /// What the server speaks
    #[arg(long, default_value = "resp")]
    protocol: Protocol,
    /// What each request does
    #[arg(long, default_value = "get")]
    operation: Operation,
    /// How many 16-byte keys to choose from, uniformly
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..1_000_000_000_000))]
    keys: u64,
    /// The size of each value, in bytes or like 4Ki
    #[arg(long, value_name = "N", default_value = "100", value_parser = parse_size)]
    value_size: usize,
    /// How many clients there are
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u16).range(1..))]
    connections: u16,
    /// The requests that a connection sends at once
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=4096))]
    pipeline: u16,
    /// How long to run, unless interrupted; a fill runs until it is done. SIGUSR1 starts the counts afresh
    #[arg(long, default_value = "5s")]
    duration: Span,
    /// For resp: connections sign in with these by turns
    #[arg(long, value_name = "WORD,WORD,…", value_delimiter = ',')]
    passwords: Vec<String>,
    /// For resp: count the server's error replies, instead of stopping at the first
    #[arg(long)]
    count_errors: bool,
    /// Count this process's CPU time as the server's; may be repeated
    #[arg(long, value_name = "PID")]
    server_pid: Vec<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Protocol {
    Resp,
    /// RESP that follows MOVED and ASK
    RespCluster,
    Memcached,
    /// One gRPC call for each request
    Grpc,
    /// gRPC's Pipeline stream
    GrpcStream,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Operation {
    Get,
    Set,
    /// Gets and sets by turns
    Mixed,
    /// Set every key once
    Fill,
}

/// What each request does.
#[derive(Clone)]
pub struct Request {
    pub is_write: bool,
    /// What is written, and as long as what a read must return.
    pub value: Bytes,
}

/// One client's connection.
pub trait Connection: Send + 'static {
    /// Sends a request for each key, and returns how many reads missed.
    fn round(
        &mut self,
        request: &Request,
        keys: &[u64],
    ) -> impl Future<Output = anyhow::Result<u64>> + Send;
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    requests: u64,
    misses: u64,
    /// Rounds that had an error reply.
    errors: u64,
    seconds: f64,
    requests_per_second: f64,
    requests_per_cpu_second: Option<f64>,
    /// The median time of a whole round.
    p50_us: u64,
    p99_us: u64,
    longest_us: u64,
}

struct Shared {
    args: Args,
    stop: AtomicBool,
    filled: AtomicU64,
    counts: Mutex<Counts>,
}

struct Counts {
    started: Instant,
    cpu_seconds_before: f64,
    requests: u64,
    misses: u64,
    errors: u64,
    latencies_us: Histogram<u64>,
}

impl Counts {
    fn start(pids: &[u32]) -> anyhow::Result<Self> {
        let cpu_seconds_before = usage::cpu_seconds(pids)?;
        Ok(Self {
            started: Instant::now(),
            cpu_seconds_before,
            requests: 0,
            misses: 0,
            errors: 0,
            latencies_us: Histogram::new(3)?,
        })
    }

    fn report(&self, pids: &[u32]) -> anyhow::Result<Report> {
        let seconds = self.started.elapsed().as_secs_f64();
        let cpu = usage::cpu_seconds(pids)? - self.cpu_seconds_before;
        Ok(Report {
            requests: self.requests,
            misses: self.misses,
            errors: self.errors,
            seconds,
            requests_per_second: (self.requests as f64 / seconds).round(),
            requests_per_cpu_second: (cpu > 0.0).then(|| (self.requests as f64 / cpu).round()),
            p50_us: self.latencies_us.value_at_quantile(0.5),
            p99_us: self.latencies_us.value_at_quantile(0.99),
            longest_us: self.latencies_us.max(),
        })
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let address = args.address;
    let is_single = matches!(args.protocol, Protocol::Grpc | Protocol::RespCluster);
    ensure!(!is_single || args.pipeline == 1, "this protocol takes no --pipeline");
    ensure!(
        args.passwords.is_empty() || args.protocol == Protocol::Resp,
        "only resp takes --passwords"
    );
    ensure!(
        !args.count_errors || (args.protocol == Protocol::Resp && args.pipeline == 1),
        "only resp with no --pipeline takes --count-errors"
    );
    let mut passwords = args.passwords.clone().into_iter().cycle();
    let owners = stream::Owners::all_at(address);
    let report = match args.protocol {
        Protocol::Resp => {
            measure(args, || stream::StreamConnection::sign_in(address, passwords.next())).await
        }
        Protocol::Memcached => {
            measure(args, || stream::StreamConnection::connect(address, stream::Dialect::Memcached))
                .await
        }
        Protocol::RespCluster => measure(args, || stream::Cluster::connect(owners.clone())).await,
        Protocol::Grpc => measure(args, || grpc::Unary::connect(address)).await,
        Protocol::GrpcStream => measure(args, || grpc::Pipeline::connect(address)).await,
    };
    process::print_json(&report.with_context(|| address.to_string())?)
}

async fn measure<F: Future<Output = anyhow::Result<impl Connection>>>(
    args: Args,
    mut connect: impl FnMut() -> F,
) -> anyhow::Result<Report> {
    let interrupted = process::termination()?;
    let mut restarts = signal(SignalKind::user_defined1())?;
    let connections =
        futures::future::try_join_all((0..args.connections).map(|_| connect())).await?;
    let counts = Counts::start(&args.server_pid)?.into();
    let shared = Arc::new(Shared { args, stop: false.into(), filled: 0.into(), counts });
    let mut clients: JoinSet<_> =
        connections.into_iter().map(|connection| drive(connection, shared.clone())).collect();
    let Args { duration, operation, server_pid, .. } = &shared.args;
    let mut end = pin!(async {
        tokio::select! {
            () = tokio::time::sleep(duration.0), if *operation != Operation::Fill => {}
            () = interrupted => {}
        }
    });
    loop {
        tokio::select! {
            client = clients.join_next() => match client {
                Some(result) => result??,
                None => return shared.counts.lock().report(server_pid),
            },
            () = &mut end, if !shared.stop.load(Relaxed) => shared.stop.store(true, Relaxed),
            _ = restarts.recv() => *shared.counts.lock() = Counts::start(server_pid)?,
        }
    }
}

async fn drive(mut connection: impl Connection, shared: Arc<Shared>) -> anyhow::Result<()> {
    let Args { operation, keys: key_count, pipeline, value_size, .. } = shared.args;
    let mut request =
        Request { is_write: operation != Operation::Get, value: vec![b'v'; value_size].into() };
    let mut rng = SmallRng::seed_from_u64(rand::random());
    let mut keys = Vec::new();
    while !shared.stop.load(Relaxed) {
        request.is_write ^= operation == Operation::Mixed;
        keys.clear();
        if operation == Operation::Fill {
            keys.extend(
                (shared.filled.fetch_add(pipeline.into(), Relaxed)..key_count)
                    .take(pipeline.into()),
            );
        } else {
            keys.extend((0..pipeline).map(|_| rng.random_range(0..key_count)));
        }
        if keys.is_empty() {
            break;
        }
        let sent = Instant::now();
        let round = connection.round(&request, &keys).await;
        let mut counts = shared.counts.lock();
        match round {
            Ok(misses) => counts.misses += misses,
            Err(error) if shared.args.count_errors && error.is::<stream::ErrorReply>() => {
                counts.errors += 1
            }
            Err(error) => return Err(error),
        }
        counts.latencies_us.record(sent.elapsed().as_micros() as u64)?;
        counts.requests += keys.len() as u64;
    }
    Ok(())
}
