//! `replay`.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use anyhow::ensure;
use bytes::Bytes;
use serde::Serialize;
use tidecache_api::{
    limits::MAX_VALUE_BYTES,
    v1::{DeleteRequest, GetRequest, PutRequest, cache_client::CacheClient},
};
use tokio::time::Instant;
use tonic::Status;

use crate::{
    endpoint::{Endpoint, failed},
    process,
    trace::{self, Op, Request, Trace},
    values::{parse_size, value_for},
};
use tidecache_api::access::Connection;

/// After this many failures in a row, the cluster is taken to be down.
const MAX_FAILURES_IN_A_ROW: u32 = 10;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trace: Trace,
    /// The size of a value that the trace gives none for, in bytes or like 4Ki
    #[arg(long, value_name = "N", default_value = "100", value_parser = parse_size)]
    value_size: usize,
    /// Keep to the trace's times, this many times as fast [default: as fast as the cluster answers]
    #[arg(long, value_name = "FACTOR", value_parser = parse_speed)]
    speed: Option<f64>,
    #[command(flatten)]
    endpoint: Endpoint,
    /// Print the counts as JSON
    #[arg(long)]
    json: bool,
}

fn parse_speed(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|speed| (0.001..=1e9).contains(speed)).ok_or("expected 0.001 or more")
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Counts {
    /// The trace's reads.
    requests: u64,
    hits: u64,
    misses: u64,
    errors: u64,
    wrong_values: u64,
    /// The trace's own, and not those that fill a miss or end a time to live.
    #[serde(skip_serializing_if = "is_zero")]
    writes: u64,
    #[serde(skip_serializing_if = "is_zero")]
    deletes: u64,
    /// The values that were not written, for being over the limit.
    #[serde(skip_serializing_if = "is_zero")]
    too_large: u64,
}

/// What the trace has last said of a key, which fills its misses.
#[derive(Default, Clone, Copy)]
struct Known {
    value_bytes: Option<u64>,
    ttl_ms: u64,
    /// When the key's entry is to expire, on the trace's clock.
    deadline_ms: Option<u64>,
}

struct Replay {
    cache: CacheClient<Connection>,
    value_size: usize,
    /// Every value then has `value_size`.
    has_only_keys: bool,
    counts: Counts,
    known: HashMap<Bytes, Known>,
    /// The cluster's clock does not run at the trace's speed, so these entries are deleted in time.
    deadlines: BTreeSet<(u64, Bytes)>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let requests = args.trace.requests()?;
    let mut replay = Replay {
        cache: args.endpoint.cache().await?,
        value_size: args.value_size,
        has_only_keys: requests.has_only_keys,
        counts: Counts::default(),
        known: HashMap::new(),
        deadlines: BTreeSet::new(),
    };
    let mut last_failure = None;
    let mut failures_in_a_row = 0;
    let mut start = None;
    for request in requests {
        let request = request?;
        if let Some(speed) = args.speed {
            ensure!(request.at_ms.is_some(), "--speed needs a trace with times");
            let at_ms = request.at_ms.unwrap_or_default();
            let (started, first_ms) = *start.get_or_insert((Instant::now(), at_ms));
            let due = started + Duration::from_millis(at_ms - first_ms).div_f64(speed);
            if due > Instant::now() {
                tokio::time::sleep_until(due).await;
            }
        }
        match replay.play(request).await {
            Ok(()) => failures_in_a_row = 0,
            Err(status) => {
                replay.counts.errors += 1;
                failures_in_a_row += 1;
                last_failure = Some(failed(status));
            }
        }
        if failures_in_a_row == MAX_FAILURES_IN_A_ROW {
            break;
        }
    }

    let counts = replay.counts;
    let Counts { requests, hits, misses, errors, wrong_values, writes, deletes, too_large } =
        counts;
    if errors == 0 {
        trace::check_reads(requests, hits)?;
    }
    if too_large > 0 {
        eprintln!("warning: {too_large} values were over 64 MiB, and were not written");
    }
    if args.json {
        process::print_json(&counts)?;
    } else {
        let percent = 100.0 * hits as f64 / requests.max(1) as f64;
        let changes = match writes + deletes {
            0 => String::new(),
            _ => format!("; also {writes} writes and {deletes} deletes"),
        };
        process::print(format!(
            "{requests} requests: {hits} hits ({percent:.1}%), {misses} misses, {errors} errors, {wrong_values} wrong values{changes}\n"
        ))?;
    }
    ensure!(
        wrong_values == 0,
        "{wrong_values} values were not those that a replay with this --value-size writes"
    );
    let stopped = if failures_in_a_row == MAX_FAILURES_IN_A_ROW { "stopped early; " } else { "" };
    last_failure.map_or(Ok(()), |error| {
        Err(error.context(format!("{stopped}{errors} requests failed; the last")))
    })
}

impl Replay {
    async fn play(&mut self, request: Request) -> Result<(), Status> {
        let Request { key, op, value_bytes, ttl_ms, at_ms } = request;
        let key = Bytes::from(key);
        while self.deadlines.first().is_some_and(|(deadline_ms, _)| Some(*deadline_ms) <= at_ms)
            && let Some((_, key)) = self.deadlines.pop_first()
        {
            self.cache.delete(DeleteRequest { key }).await?;
        }
        if value_bytes.is_some() || ttl_ms.is_some() {
            let known = self.known.entry(key.clone()).or_default();
            known.value_bytes = value_bytes.or(known.value_bytes);
            known.ttl_ms = ttl_ms.unwrap_or(known.ttl_ms);
        }
        match op {
            Op::Read if self.read(&key).await? => {}
            Op::Read => self.write(key, at_ms).await?,
            Op::Write => {
                self.counts.writes += 1;
                self.write(key, at_ms).await?;
            }
            Op::Delete => {
                self.counts.deletes += 1;
                self.cache.delete(DeleteRequest { key }).await?;
            }
            Op::Expire => self.renew_deadline(&key, at_ms),
        }
        Ok(())
    }

    async fn read(&mut self, key: &Bytes) -> Result<bool, Status> {
        self.counts.requests += 1;
        let request = GetRequest { key: key.clone(), cache_only: true };
        let read = self.cache.get(request).await?.into_inner();
        if read.found {
            let size = if self.has_only_keys { self.value_size } else { read.value.len() };
            self.counts.hits += 1;
            self.counts.wrong_values += u64::from(read.value != value_for(key, size));
        } else {
            self.counts.misses += 1;
        }
        Ok(read.found)
    }

    async fn write(&mut self, key: Bytes, at_ms: Option<u64>) -> Result<(), Status> {
        let known = self.known.get(&key).copied().unwrap_or_default();
        let size = known.value_bytes.map_or(self.value_size, |bytes| bytes as usize);
        if size > MAX_VALUE_BYTES {
            self.counts.too_large += 1;
            return Ok(());
        }
        self.renew_deadline(&key, at_ms);
        let ttl_ms = if at_ms.is_none() { known.ttl_ms } else { 0 };
        self.cache.put(PutRequest { value: value_for(&key, size), key, ttl_ms }).await.map(drop)
    }

    fn renew_deadline(&mut self, key: &Bytes, at_ms: Option<u64>) {
        let Some(known) = self.known.get_mut(key) else { return };
        let deadline_ms =
            at_ms.filter(|_| known.ttl_ms > 0).map(|at| at.saturating_add(known.ttl_ms));
        if let Some(old_ms) = std::mem::replace(&mut known.deadline_ms, deadline_ms) {
            self.deadlines.remove(&(old_ms, key.clone()));
        }
        self.deadlines.extend(deadline_ms.map(|deadline_ms| (deadline_ms, key.clone())));
    }
}
