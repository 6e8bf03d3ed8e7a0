//! What differs from one seed to the next, before its first fault.

use std::time::Duration;

use rand::{RngExt, rngs::SmallRng, seq::IndexedRandom};
use tidecache_api::v1::WritePolicy;
use tidecache_edge::{BucketConfig, Storage, Striping, WriteBackConfig};

pub const BUCKET: &str = "media";

#[derive(Debug)]
pub struct Setting {
    /// K and R. Without them, the bucket is an existing one with a single origin.
    pub code: Option<(usize, usize)>,
    pub origins: usize,
    /// The origins below this position can carry out a write long after they have failed it. The
    /// format withstands R of those.
    pub late_origins: usize,
    pub writes_back: bool,
    /// Of a thousand calls, how many each kind of fault strikes.
    pub origin_faults: u32,
    pub network_faults: u32,
    pub repair_every: Duration,
}

impl Setting {
    pub fn draw(random: &mut SmallRng) -> Self {
        let buckets =
            [(Some((2, 1)), 3), (Some((2, 1)), 3), (Some((2, 1)), 4), (Some((3, 2)), 5), (None, 1)];
        let (code, origins) = buckets[random.random_range(0..buckets.len())];
        let mut rate = || [0, 10, 30, 80].choose(random).copied().unwrap_or_default();
        Self {
            code,
            origins,
            late_origins: code.map_or(1, |(_, parity)| parity),
            origin_faults: rate(),
            network_faults: rate(),
            writes_back: code.is_none() || random.random_ratio(1, 4),
            repair_every: Duration::from_secs(random.random_range(5..25)),
        }
    }

    pub fn bucket(&self) -> BucketConfig {
        let origin =
            |position| tidecache_origin::Config { url: origin_url(position), ..Default::default() };
        let storage = match self.code {
            None => Storage::Plain { origin: origin(0), revalidate_after: Duration::ZERO },
            Some((data, parity)) => Storage::Striped(Striping {
                storage: tidecache_bucket::Config {
                    name: BUCKET.to_owned(),
                    data,
                    parity,
                    origins: (0..self.origins).map(origin).collect(),
                },
                policy: tidecache_chunks::Policy::Lru,
                half_life: None,
            }),
        };
        let keeping = WriteBackConfig {
            max_dirty_bytes: 64 << 20,
            flush_after: Duration::from_secs(1),
            volume_cache_bytes: None,
        };
        BucketConfig {
            name: BUCKET.to_owned(),
            storage,
            // A cached chunk could hide that the origins have lost it.
            write_policy: if self.writes_back { WritePolicy::Back } else { WritePolicy::Around },
            keeping: self.writes_back.then_some(keeping),
        }
    }
}

pub fn origin_url(position: usize) -> String {
    format!("s3://origin-{position}")
}
