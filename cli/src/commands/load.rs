//! `load`: checked traffic, for watching a cluster scale.

use std::{ops::AddAssign, time::Duration};

use anyhow::ensure;
use bytes::Bytes;
use clap::value_parser;
use serde::Serialize;
use tidecache_api::v1::{self, cache_client::CacheClient, operation::Kind, outcome};
use tidecache_crds::Span;
use tokio::time::Instant;

use crate::{
    endpoint::Endpoint,
    process,
    values::{parse_size, value_for},
};
use tidecache_api::access::{Connection, resending};

const BATCHES_PER_SECOND: f64 = 50.0;
const MAX_BATCH_KEYS: usize = 1024;
const MAX_BATCH_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    load: Load,
    #[command(flatten)]
    endpoint: Endpoint,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// Write each key once, and with each write read back an earlier key
    Fill,
    /// Read the keys that a fill wrote, at least once each
    Read,
    /// Delete the keys that a fill wrote
    Delete,
    /// Read the keys and write each that misses, as an application in front of a database does
    Aside,
}

#[derive(Clone, Copy, clap::Args)]
pub struct Load {
    /// What to do with the keys
    pub mode: Mode,
    /// How many keys: load-0, load-1 and so on
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u64).range(1..))]
    pub keys: u64,
    /// The size of each value, in bytes or like 4Ki
    #[arg(long, value_name = "N", default_value = "1Ki", value_parser = parse_size)]
    pub value_size: usize,
    /// Keys a second
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    pub rate: u32,
    /// How much the rate rises each second
    #[arg(long, default_value_t = 0)]
    pub rise: u32,
    /// Go round the keys again until this time has passed
    #[arg(long, default_value = "0s")]
    pub duration: Span,
    /// With aside, the part of the reads that are for a new key, which is never read again
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = value_parser!(u8).range(0..=100))]
    pub one_time: u8,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Counts {
    pub requests: u64,
    pub errors: u64,
    /// Keys that had been written and were not there.
    pub lost: u64,
    pub wrong_values: u64,
    /// Only [`Mode::Aside`] expects any misses.
    pub misses: u64,
}

impl Counts {
    pub fn check(&self) -> anyhow::Result<()> {
        let Self { errors, lost, wrong_values, .. } = self;
        ensure!(
            errors + lost + wrong_values == 0,
            "{errors} requests failed, {lost} entries were missing and {wrong_values} values were wrong"
        );
        Ok(())
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        self.requests += more.requests;
        self.errors += more.errors;
        self.lost += more.lost;
        self.wrong_values += more.wrong_values;
        self.misses += more.misses;
    }
}

pub async fn run(Args { load, endpoint }: Args) -> anyhow::Result<()> {
    ensure!(load.one_time == 0 || load.mode == Mode::Aside, "--one-time applies only to aside");
    let counts = load.send(endpoint.cache().await?).await;
    process::print_json(&counts)?;
    counts.check()
}

fn key(number: u64) -> Bytes {
    format!("load-{number}").into()
}

impl Load {
    pub async fn send(self, mut cache: CacheClient<Connection>) -> Counts {
        let started = Instant::now();
        let mut counts = Counts::default();
        let mut sent = 0;
        let mut due = started;
        while sent < self.keys || started.elapsed() < self.duration.0 {
            tokio::time::sleep_until(due).await;
            let rate = f64::from(self.rate) + f64::from(self.rise) * (due - started).as_secs_f64();
            let wanted = ((rate / BATCHES_PER_SECOND) as usize)
                .min(MAX_BATCH_BYTES / self.value_size.max(1));
            let batch = (wanted.clamp(1, MAX_BATCH_KEYS) as u64).min(self.keys - sent % self.keys);
            let operations: Vec<_> =
                (sent..sent + batch).flat_map(|step| self.operations(step)).collect();
            let missed = self.check(&mut cache, operations, &mut counts).await;
            if self.mode != Mode::Aside {
                counts.lost += missed.len() as u64;
            } else if !missed.is_empty() {
                counts.misses += missed.len() as u64;
                let fills = missed.into_iter().map(|key| self.put(key)).collect();
                self.check(&mut cache, fills, &mut counts).await;
            }
            sent += batch;
            due += Duration::from_secs_f64(batch as f64 / rate);
        }
        counts
    }

    fn operations(self, step: u64) -> impl Iterator<Item = Kind> {
        let own = key(step % self.keys);
        let get = |key| Kind::Get(v1::GetRequest { key, cache_only: true });
        let first = match self.mode {
            Mode::Fill => self.put(own),
            Mode::Aside if rand::random_range(0..100) < self.one_time => {
                get(format!("once-{:016x}", rand::random::<u64>()).into())
            }
            Mode::Read | Mode::Aside => get(own),
            Mode::Delete => Kind::Delete(v1::DeleteRequest { key: own }),
        };
        let earlier = (self.mode == Mode::Fill)
            .then(|| get(key(rand::random_range(0..=step.min(self.keys - 1)))));
        std::iter::once(first).chain(earlier)
    }

    fn put(self, key: Bytes) -> Kind {
        Kind::Put(v1::PutRequest { value: value_for(&key, self.value_size), key, ttl_ms: 0 })
    }

    /// Returns the keys that were read and missed.
    async fn check(
        self,
        cache: &mut CacheClient<Connection>,
        kinds: Vec<Kind>,
        counts: &mut Counts,
    ) -> Vec<Bytes> {
        let operations =
            kinds.iter().map(|kind| v1::Operation { kind: Some(kind.clone()) }).collect();
        let cache = &*cache;
        let batch = v1::BatchRequest { operations };
        let mut outcomes =
            match resending(|| async { cache.clone().batch(batch.clone()).await }).await {
                Ok(response) => response.into_inner().outcomes.into_iter(),
                Err(status) => {
                    note_error(counts, status.message());
                    Vec::new().into_iter()
                }
            };
        let mut missed = Vec::new();
        for kind in kinds {
            counts.requests += 1;
            match (kind, outcomes.next().and_then(|outcome| outcome.kind)) {
                (Kind::Get(get), Some(outcome::Kind::Get(got))) => {
                    counts.wrong_values +=
                        u64::from(got.found && got.value != value_for(&get.key, self.value_size));
                    missed.extend((!got.found).then_some(get.key));
                }
                (_, Some(outcome::Kind::Failure(failure))) => {
                    note_error(counts, &failure.message);
                    counts.errors += 1;
                }
                (_, outcome) => counts.errors += u64::from(outcome.is_none()),
            }
        }
        missed
    }
}

fn note_error(counts: &Counts, message: &str) {
    if counts.errors == 0 {
        eprintln!("first error: {message}");
    }
}
