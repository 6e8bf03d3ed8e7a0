//! `simulate chunks`. The defaults are the set-up of Liu et al., as seen from Victoria.

use anyhow::ensure;
use clap::value_parser;
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};
use serde::Serialize;
use tidecache_chunks::{ChunkCache, Config, MAX_CHUNKS, Policy, Stripe};
use tidecache_simulator::trace::MEAN_WEIGHT;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    choices,
    plot::{Chart, Means, PlotFile},
    process,
    trace::{self, Op, Trace, sample::Sample},
};

const CHUNK_BYTES: u32 = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    trace: Trace,
    /// aca, acr, lru or lfu
    #[arg(long, default_value = "aca", value_parser = choices::chunk_policy)]
    policy: Policy,
    /// How many chunks the cache holds. If the trace has sizes, chunks of their mean
    #[arg(long, value_name = "N", default_value_t = 1000)]
    chunks: u32,
    /// The data chunks of an object
    #[arg(long, value_name = "K", default_value_t = 6, value_parser = value_parser!(u8).range(1..=MAX_CHUNKS as i64))]
    data: u8,
    /// Each site's latency
    #[arg(long, value_name = "MS,…", value_delimiter = ',', default_value = "479.3,345.5,686.3,803.9,128.3,179.3", value_parser = latency)]
    latencies: Vec<f32>,
    /// The origins at each site
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=64))]
    origins_per_site: u8,
    /// For aca and acr, the reads after which popularity has halved [default: it tunes itself]
    #[arg(long, value_name = "READS", value_parser = value_parser!(u64).range(1..))]
    half_life: Option<u64>,
    /// Decides which origins hold each object's chunks
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    plot: PlotFile,
}

fn latency(text: &str) -> Result<f32, &'static str> {
    text.trim()
        .parse()
        .ok()
        .filter(|ms| (0.001..=60_000.0).contains(ms))
        .ok_or("expected milliseconds, from 0.001 to 60000")
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Outcome {
    requests: u64,
    mean_latency_ms: f64,
    uncached_latency_ms: f64,
    /// The share of reads that fetched nothing.
    hit_ratio: f64,
    /// The half-life at the end.
    #[serde(skip_serializing_if = "Option::is_none")]
    half_life: Option<u64>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Args { policy, half_life, .. } = args;
    let origins = args.latencies.repeat(args.origins_per_site.into());
    let data = usize::from(args.data);
    ensure!(
        data <= origins.len(),
        "--data {data} needs that many origins, and there are {}",
        origins.len()
    );
    ensure!(
        half_life.is_none() || policy.has_half_life(),
        "--half-life applies only to aca and acr"
    );
    let capacity_bytes = u64::from(args.chunks) * u64::from(CHUNK_BYTES);
    let mut cache = ChunkCache::<u64, ()>::new(Config { policy, capacity_bytes, half_life });

    let mut requests = 0;
    let mut hits = 0u64;
    let mut total_ms = 0.0;
    let mut uncached_ms = 0.0;
    // The reads that the cache made any faster.
    let mut helped = 0;
    let mut means = [Means::default(), Means::default()];
    let mut play = |key: u64, op: Op, weight: u32| {
        // A write makes a new version, and objects have no time to live.
        if op != Op::Read {
            if op != Op::Expire {
                cache.remove(&key);
            }
            return;
        }
        let mut origins = origins.clone();
        let chunk_bytes = (CHUNK_BYTES / MEAN_WEIGHT).saturating_mul(weight);
        let (latencies_ms, _) =
            origins.partial_shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(key), data);
        let stripe = Stripe { key, chunk_bytes, latencies_ms };
        let latency_ms = cache.simulate(&stripe);
        requests += 1;
        hits += u64::from(latency_ms == 0.0);
        total_ms += f64::from(latency_ms);
        let slowest_ms = f64::from(stripe.latency_ms(tidecache_chunks::first(data)));
        helped += u64::from(f64::from(latency_ms) < slowest_ms);
        uncached_ms += slowest_ms;
        means[0].add(latency_ms.into());
        means[1].add(slowest_ms);
    };
    let all = args.trace.requests()?;
    if all.has_only_keys {
        for request in all {
            play(xxh3_64_with_seed(&request?.key, args.seed), Op::Read, MEAN_WEIGHT);
        }
    } else {
        for event in Sample::whole(all)?.events()? {
            let event = event?;
            play(event.digest ^ args.seed, event.op, event.weight);
        }
    }
    trace::check_reads(requests, helped)?;
    let [mean_latency_ms, uncached_latency_ms, hit_ratio] =
        [total_ms, uncached_ms, hits as f64].map(|sum| sum / requests as f64);
    args.plot.write(|| {
        let chart = Chart::new("Read latency", "reads", "mean ms");
        [chart.line(format!("{policy:?}"), means[0].points()).line("no cache", means[1].points())]
    })?;
    if args.json {
        let half_life = policy.has_half_life().then(|| cache.half_life());
        return process::print_json(&Outcome {
            requests,
            mean_latency_ms,
            uncached_latency_ms,
            hit_ratio,
            half_life,
        });
    }
    process::print(format!(
        "mean latency {mean_latency_ms:.1} ms over {requests} reads; {uncached_latency_ms:.1} ms with no cache\n"
    ))
}
