//! A trace of any length, cut down to some of its keys with all of their requests. A cache for that
//! part of the keys then misses as the whole would (Waldspurger et al., "Cache Modeling and
//! Optimization using Miniature Simulations").

use std::{
    collections::HashMap,
    fs::File,
    io::{BufWriter, Write},
    os::unix::fs::FileExt,
};

use anyhow::Context;
use xxhash_rust::xxh3::xxh3_64;

use crate::trace::Request;

/// How much of the spool is read at a time. It is a multiple of a digest's 8 bytes.
const READ_BYTES: u64 = 64 << 10;

pub struct Sample {
    /// Of the whole trace.
    pub requests: u64,
    /// Whether a key that was kept came twice. An estimate cannot tell no hits from a few.
    pub has_repeats: bool,
    /// One key in 2 to this power is kept.
    halvings: u32,
    /// The size of each kept key and of its largest value, by digest.
    sizes: HashMap<u64, [usize; 2]>,
    /// The digests that were kept when they came, in order. The file has no name, so the system
    /// frees it however the process ends.
    spool: File,
}

impl Sample {
    /// A request with no size of its own has `value_bytes`.
    pub fn of(
        requests: impl Iterator<Item = anyhow::Result<Request>>,
        value_bytes: usize,
        most_keys: usize,
    ) -> anyhow::Result<Self> {
        let mut sample = Self {
            requests: 0,
            has_repeats: false,
            halvings: 0,
            sizes: HashMap::new(),
            spool: tempfile::tempfile().context("cannot make a temporary file")?,
        };
        let mut spool = BufWriter::new(sample.spool.try_clone()?);
        for request in requests {
            let request = request?;
            let digest = xxh3_64(&request.key);
            sample.requests += 1;
            if is_kept(digest, sample.halvings) {
                spool.write_all(&digest.to_le_bytes())?;
                sample.has_repeats |= sample.sizes.contains_key(&digest);
                // A log gives a miss or a delete the size 0.
                let [_, largest] = sample.sizes.entry(digest).or_insert([request.key.len(), 0]);
                *largest = request.value_bytes.unwrap_or(value_bytes).max(*largest);
            }
            if sample.sizes.len() > most_keys {
                sample.halvings += 1;
                sample.sizes.retain(|&digest, _| is_kept(digest, sample.halvings));
            }
        }
        spool.flush()?;
        Ok(sample)
    }

    pub fn kept_keys(&self) -> u64 {
        self.sizes.len() as u64
    }

    /// How many of the trace's keys each kept one stands for.
    pub fn scale(&self) -> u64 {
        1 << self.halvings
    }

    /// Of a key, and of a value.
    pub fn mean_bytes(&self) -> [usize; 2] {
        [0, 1].map(|part| {
            self.sizes
                .values()
                .map(|sizes| sizes[part])
                .sum::<usize>()
                .div_ceil(self.sizes.len().max(1))
        })
    }

    /// Of the whole trace. It is worked out from the misses: a few hot keys have most of the hits,
    /// so those depend on whether they happen to be kept.
    pub fn hit_ratio(
        &self,
        mut is_hit: impl FnMut(u64) -> anyhow::Result<bool>,
    ) -> anyhow::Result<f64> {
        let length = self.spool.metadata()?.len();
        let mut bytes = Vec::new();
        let mut misses = 0;
        // Several threads read the file at once, so none can use its cursor.
        for offset in (0..length).step_by(READ_BYTES as usize) {
            bytes.resize(READ_BYTES.min(length - offset) as usize, 0);
            self.spool.read_exact_at(&mut bytes, offset)?;
            for digest in bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes) {
                misses += u64::from(is_kept(digest, self.halvings) && !is_hit(digest)?);
            }
        }
        Ok((1.0 - (misses * self.scale()) as f64 / self.requests as f64).max(0.0))
    }
}

fn is_kept(digest: u64, halvings: u32) -> bool {
    digest.leading_zeros() >= halvings
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
    use tidecache_simulator::eviction::Cache;
    use tidecache_store::EvictionKind;

    use super::*;

    #[test]
    fn an_eighth_of_the_keys_gives_nearly_the_hit_ratio_of_all() {
        let estimate = |most_keys| {
            let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
            let keys = (0..150_000).map(|_| 50_000f64.powf(random.random()) as u32);
            let requests =
                keys.map(|key| Ok(Request { key: key.to_le_bytes().into(), value_bytes: None }));
            let sample = Sample::of(requests, 100, most_keys).unwrap();
            let mut cache = Cache::new(4000 / sample.scale(), EvictionKind::S3Fifo);
            assert_eq!(sample.mean_bytes(), [4, 100]);
            (sample.scale(), sample.hit_ratio(|digest| Ok(cache.read(digest.into())?)).unwrap())
        };
        let ((one, exact), (eight, sampled)) = (estimate(50_000), estimate(4000));
        assert_eq!([one, eight], [1, 8]);
        assert!((exact - sampled).abs() < 0.015, "{exact} and {sampled}");
    }
}
