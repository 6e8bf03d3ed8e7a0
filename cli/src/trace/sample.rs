//! A trace of any length, cut down to some of its keys with all of their requests. A cache for that
//! part of the keys then misses as the whole would (Waldspurger et al., "Cache Modeling and
//! Optimization using Miniature Simulations").

use std::{
    collections::HashMap,
    fs::File,
    io::{BufWriter, Write},
    os::unix::fs::FileExt,
    time::Duration,
};

use anyhow::{Context, ensure};
use tidecache_simulator::trace::{Event, FixedCache, MEAN_WEIGHT};
use xxhash_rust::xxh3::xxh3_64;

use super::{Op, Request};

/// A request in the spool is its digest, its time, and its time to live above its operation.
const RECORD_BYTES: usize = 24;
/// How much of the spool is read at a time.
const READ_BYTES: u64 = 4096 * RECORD_BYTES as u64;
const OPS: [Op; 4] = [Op::Read, Op::Write, Op::Delete, Op::Expire];
/// This TTL in a record means that the request gives none.
const UNKNOWN_TTL: u64 = u64::MAX >> 2;
const MOST_WHOLE_KEYS: usize = 1 << 25;
/// About what the store takes for an entry beyond its key and value.
const ENTRY_OVERHEAD_BYTES: f64 = 40.0;

/// What the whole trace says of a key.
struct Known {
    key_bytes: usize,
    largest_value_bytes: Option<u64>,
    /// The last that a request gave it. A miss is filled with this.
    ttl_ms: u64,
}

pub struct Sample {
    /// These three are of the whole trace.
    pub requests: u64,
    pub reads: u64,
    /// The time from the trace's first request to its last, if it has times.
    pub duration: Option<Duration>,
    /// Whether a key that was kept came twice. An estimate cannot tell no hits from a few.
    pub has_repeats: bool,
    /// One key in 2 to this power is kept.
    halvings: u32,
    keys: HashMap<u64, Known>,
    /// The size of the values that the trace gives none for.
    usual_value_bytes: u64,
    /// The requests that were kept when they came, in order. The file has no name, so the system
    /// frees it however the process ends.
    spool: File,
}

impl Sample {
    /// A key with no size of its own has `value_bytes`. By default that is the mean of the others,
    /// or else 1 KiB.
    pub fn of(
        requests: impl Iterator<Item = anyhow::Result<Request>>,
        value_bytes: Option<usize>,
        most_keys: usize,
    ) -> anyhow::Result<Self> {
        let mut sample = Self {
            requests: 0,
            reads: 0,
            duration: None,
            has_repeats: false,
            halvings: 0,
            keys: HashMap::new(),
            usual_value_bytes: 0,
            spool: tempfile::tempfile().context("cannot make a temporary file")?,
        };
        let mut spool = BufWriter::new(sample.spool.try_clone()?);
        let mut first_ms = None;
        for request in requests {
            let request = request?;
            if let Some(at_ms) = request.at_ms {
                let since_ms = at_ms.saturating_sub(*first_ms.get_or_insert(at_ms));
                sample.duration = Some(Duration::from_millis(since_ms));
            }
            if let Some(record) = sample.note(&request) {
                spool.write_all(record.map(u64::to_le_bytes).as_flattened())?;
            }
            if sample.keys.len() > most_keys {
                sample.halvings += 1;
                sample.keys.retain(|&digest, _| is_kept(digest, sample.halvings));
            }
        }
        spool.flush()?;
        ensure!(sample.reads > 0, "the trace has no keys that are read");
        let sizes = sample.value_sizes();
        let mean = sizes.clone().map(u128::from).sum::<u128>().checked_div(sizes.count() as u128);
        let given = value_bytes.map(|bytes| bytes as u64);
        sample.usual_value_bytes = given.or(mean.map(|mean| mean as u64)).unwrap_or(1024);
        sample.duration = sample.duration.filter(|duration| !duration.is_zero());
        Ok(sample)
    }

    /// Every key, which takes about 100 bytes of memory for each.
    pub fn whole(requests: impl Iterator<Item = anyhow::Result<Request>>) -> anyhow::Result<Self> {
        let sample = Self::of(requests, None, MOST_WHOLE_KEYS)?;
        ensure!(
            sample.halvings == 0,
            "the trace has sizes or times for over {MOST_WHOLE_KEYS} keys; give a part of it"
        );
        Ok(sample)
    }

    /// Counts a request, and gives its record if its key is kept.
    fn note(&mut self, request: &Request) -> Option<[u64; 3]> {
        self.requests += 1;
        self.reads += u64::from(request.op == Op::Read);
        let digest = Some(xxh3_64(&request.key)).filter(|&it| is_kept(it, self.halvings))?;
        self.has_repeats |= self.keys.contains_key(&digest);
        let new = Known { key_bytes: request.key.len(), largest_value_bytes: None, ttl_ms: 0 };
        let known = self.keys.entry(digest).or_insert(new);
        known.largest_value_bytes = known.largest_value_bytes.max(request.value_bytes);
        known.ttl_ms = request.ttl_ms.unwrap_or(known.ttl_ms);
        let at_ms = self.duration.map_or(0, |since| since.as_millis() as u64);
        let ttl_ms = request.ttl_ms.map_or(UNKNOWN_TTL, |ttl_ms| ttl_ms.min(UNKNOWN_TTL - 1));
        Some([digest, at_ms, ttl_ms << 2 | request.op as u64])
    }

    pub fn kept_keys(&self) -> u64 {
        self.keys.len() as u64
    }

    /// How many of the trace's keys each kept one stands for.
    pub fn scale(&self) -> u64 {
        1 << self.halvings
    }

    /// The sizes that the trace gives, one for each kept key.
    pub fn value_sizes(&self) -> impl Iterator<Item = u64> + Clone {
        self.keys.values().filter_map(|known| known.largest_value_bytes)
    }

    fn value_bytes(&self, known: &Known) -> u64 {
        known.largest_value_bytes.unwrap_or(self.usual_value_bytes)
    }

    /// The mean size of a key, and of a value.
    pub fn mean_bytes(&self) -> [usize; 2] {
        let mean = |bytes: &dyn Fn(&Known) -> u64| {
            let total: u128 = self.keys.values().map(|known| u128::from(bytes(known))).sum();
            total.div_ceil(self.keys.len().max(1) as u128) as usize
        };
        [mean(&|known| known.key_bytes as u64), mean(&|known| self.value_bytes(known))]
    }

    /// What gives each key's entry its weight. With no sizes in the trace, all weigh the same.
    fn scales(&self) -> impl Fn(&Known) -> u32 {
        let [key_bytes, value_bytes] = self.mean_bytes().map(|bytes| bytes as f64);
        let beyond_value = key_bytes + ENTRY_OVERHEAD_BYTES;
        move |known| {
            let part =
                (self.value_bytes(known) as f64 + beyond_value) / (value_bytes + beyond_value);
            ((part * f64::from(MEAN_WEIGHT)).round() as u32).max(1)
        }
    }

    /// The room that holds every kept key, in entries of the mean size.
    pub fn room_for_all(&self) -> f64 {
        let weight = self.scales();
        self.keys.values().map(|known| f64::from(weight(known))).sum::<f64>()
            / f64::from(MEAN_WEIGHT)
    }

    /// The kept requests in order. In a trace with no times they are all at 1 ms. Several threads
    /// can read them at once.
    pub fn events(&self) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Event>>> {
        let length = self.spool.metadata()?.len();
        let weight = self.scales();
        let event = move |record: &[u8; RECORD_BYTES]| {
            let [digest, at_ms, ttl_and_op] =
                std::array::from_fn(|n| u64::from_le_bytes(record.as_chunks().0[n]));
            let known = self.keys.get(&digest)?;
            Some(Event {
                digest,
                op: OPS[ttl_and_op as usize & 3],
                weight: weight(known),
                at_ms: at_ms + 1,
                ttl_ms: Some(ttl_and_op >> 2)
                    .filter(|&ms| ms != UNKNOWN_TTL)
                    .unwrap_or(known.ttl_ms),
            })
        };
        Ok((0..length).step_by(READ_BYTES as usize).flat_map(move |offset| {
            let mut bytes = vec![0; READ_BYTES.min(length - offset) as usize];
            match self.spool.read_exact_at(&mut bytes, offset) {
                Ok(()) => bytes.as_chunks().0.iter().filter_map(&event).map(Ok).collect(),
                Err(error) => vec![Err(error).context("cannot read the temporary file")],
            }
        }))
    }

    /// The misses of the whole trace, in a cache that has the same part of the memory as this of
    /// the keys.
    pub fn misses(&self, mut cache: FixedCache) -> anyhow::Result<u64> {
        let mut misses = 0;
        for event in self.events()? {
            misses += u64::from(cache.play(&event?) == Some(false));
        }
        Ok(self.scaled_misses(misses))
    }

    /// Hit ratios are worked out from the misses: a few hot keys have most of the hits, so those
    /// depend on whether they happen to be kept.
    pub fn scaled_misses(&self, misses: u64) -> u64 {
        self.reads.min(misses * self.scale())
    }

    pub fn hit_ratio(&self, scaled_misses: u64) -> f64 {
        1.0 - scaled_misses as f64 / self.reads as f64
    }
}

fn is_kept(digest: u64, halvings: u32) -> bool {
    digest.leading_zeros() >= halvings
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
    use tidecache_store::EvictionKind;

    use super::*;

    #[test]
    fn an_eighth_of_the_keys_gives_nearly_the_hit_ratio_of_all() {
        let estimate = |most_keys| {
            let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
            let keys = (0..150_000).map(|_| 50_000f64.powf(random.random()) as u32);
            let requests = keys.map(|key| Ok(Request::new(Op::Read, key.to_le_bytes())));
            let sample = Sample::of(requests, Some(100), most_keys).unwrap();
            let cache = FixedCache::new(4000.0 / sample.scale() as f64, EvictionKind::S3Fifo);
            assert_eq!(sample.mean_bytes(), [4, 100]);
            (sample.scale(), sample.hit_ratio(sample.misses(cache).unwrap()))
        };
        let (one, exact) = estimate(50_000);
        let (eight, sampled) = estimate(4000);
        assert_eq!([one, eight], [1, 8]);
        assert!((exact - sampled).abs() < 0.015, "{exact} and {sampled}");
    }
}
