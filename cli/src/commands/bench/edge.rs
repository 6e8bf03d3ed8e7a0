//! `bench codec` and `bench chunks`: an edge cohort's two algorithms, with no I/O.

use std::{hint::black_box, time::Instant};

use anyhow::ensure;
use hdrhistogram::Histogram;
use rand::{Rng, RngExt, SeedableRng, rngs::SmallRng, seq::SliceRandom};
use serde_json::json;
use tidecache_chunks::{ChunkCache, Config, Policy, Stripe};
use tidecache_erasure::Code;

use crate::{choices, process};

const CHUNK_BYTES: usize = 1 << 20;
const DATA: usize = 6;
const PARITY: usize = 3;
const LATENCIES_MS: [f32; 6] = [479.3, 345.5, 686.3, 803.9, 128.3, 179.3];

#[derive(clap::Args)]
pub struct CodecArgs {
    /// How many times the stripe is coded, each way
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

pub fn codec(CodecArgs { rounds }: CodecArgs) -> anyhow::Result<()> {
    let code = Code::new(DATA, PARITY)?;
    let mut random = SmallRng::seed_from_u64(1);
    let mut chunks = vec![vec![0; CHUNK_BYTES]; DATA + PARITY];
    chunks.iter_mut().for_each(|chunk| random.fill_bytes(chunk));
    let first = chunks[0].clone();
    let mut gigabytes_a_second = |lost: std::ops::Range<usize>| {
        chunks[lost.clone()].iter_mut().for_each(|chunk| chunk.fill(0));
        let all = chunks.iter_mut().map(|chunk| &mut chunk[..]).enumerate();
        let (mut targets, sources): (Vec<_>, Vec<_>) =
            all.partition(|(index, _)| lost.contains(index));
        let sources: Vec<_> = sources.into_iter().map(|(index, chunk)| (index, &*chunk)).collect();
        let started = Instant::now();
        (0..rounds).try_for_each(|_| code.derive(black_box(&sources), black_box(&mut targets)))?;
        anyhow::Ok(
            f64::from(rounds) * (DATA * CHUNK_BYTES) as f64 / started.elapsed().as_secs_f64() / 1e9,
        )
    };
    let encode = gigabytes_a_second(DATA..DATA + PARITY)?;
    let rebuild = gigabytes_a_second(0..PARITY)?;
    ensure!(chunks[0] == first, "a rebuilt chunk is wrong");
    process::print_json(
        &json!({"backEnd": tidecache_erasure::back_end_name(), "encodeGBps": encode, "rebuildGBps": rebuild}),
    )
}

#[derive(clap::Args)]
pub struct ChunksArgs {
    /// How many chunks the cache holds
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(6..=20_000_000))]
    chunks: u32,
    /// aca, acr, lru or lfu
    #[arg(long, default_value = "aca", value_parser = choices::chunk_policy)]
    policy: Policy,
}

/// Times the reads that need a decision: those that miss a chunk while the cache is full.
pub fn chunks(ChunksArgs { chunks, policy }: ChunksArgs) -> anyhow::Result<()> {
    const DECISIONS: u64 = 1_000_000;
    let capacity_bytes = u64::from(chunks) * CHUNK_BYTES as u64;
    let mut cache = ChunkCache::<u128, ()>::new(Config { policy, capacity_bytes, half_life: None });
    let mut random = SmallRng::seed_from_u64(1);
    let mut nanoseconds = Histogram::<u64>::new(3)?;
    while nanoseconds.len() < DECISIONS {
        // Nearly Zipf 0.9, over ten objects for each chunk of room.
        let key = (1.0 + random.random::<f64>() * ((10.0 * f64::from(chunks)).powf(0.1) - 1.0))
            .powi(10) as u64;
        let mut origins: [_; 18] = std::array::from_fn(|origin| LATENCIES_MS[origin / 3]);
        let (latencies_ms, _) = origins.partial_shuffle(&mut SmallRng::seed_from_u64(key), DATA);
        let is_full = cache.free_bytes() < (DATA * CHUNK_BYTES) as u64;
        let started = Instant::now();
        if cache.simulate(&Stripe {
            key: key.into(),
            chunk_bytes: CHUNK_BYTES as u32,
            latencies_ms,
        }) > 0.0
            && is_full
        {
            nanoseconds.record(started.elapsed().as_nanos() as u64)?;
        }
    }
    let [median, p99] =
        [0.5, 0.99].map(|quantile| nanoseconds.value_at_quantile(quantile) as f64 / 1e3);
    let cached = (capacity_bytes - cache.free_bytes()) / CHUNK_BYTES as u64;
    process::print_json(
        &json!({"cachedChunks": cached, "meanUs": nanoseconds.mean() / 1e3, "medianUs": median, "p99Us": p99}),
    )
}
