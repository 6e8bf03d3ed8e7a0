//! A bucket that is cached as it is, in blocks.
//!
//! ```text
//! read ─▶ this cohort's near layer ─▶ the block's home ─▶ any cohort that has it ─▶ the origin
//! ```
//!
//! A block is named by its object's ETag, so a cached one cannot be stale. What can be is the ETag,
//! which is asked of the origin on every read, or after `revalidateAfter`.

mod fetch;
mod peers;
mod read;
mod service;
mod write;

use std::{num::NonZero, sync::Arc, time::Duration};

use futures::TryFutureExt;
use lru::LruCache;
use parking_lot::Mutex;
use tidecache_api::v1::OriginStatus;
use tidecache_origin::{Config, Info, Kind, Layout, Opener, Origin, Policy, Query};
use tokio::time::Instant;

pub use self::{fetch::Fetches, service::service, write::PlainWriter};
use crate::{
    blocks::{BLOCK_BYTES, BlockId, place_of_block},
    error::{Code, Result},
};

const REMEMBERED_OBJECTS: NonZero<usize> = NonZero::new(8192).unwrap();
const CHECK_EVERY: Duration = Duration::from_secs(2);
const FOLLOWED_READERS: NonZero<usize> = NonZero::new(1024).unwrap();

pub struct Plain {
    pub name: String,
    pub origin: Origin,
    /// The origin, for people.
    label: String,
    revalidate_after: Duration,
    memory: Mutex<Memory>,
}

struct Memory {
    /// With when the origin was asked.
    infos: LruCache<String, (Instant, Info)>,
    /// An answer to a question from before this may be out of date.
    changed_at: Instant,
    /// For some objects, by the place of their first block, where the last read ended.
    read_until: LruCache<u128, u64>,
    latency: Duration,
    /// Why the origin cannot be used at all, or empty.
    failure: String,
    /// The origin has not been tried yet, or an answer suggests a mistake in the spec.
    needs_check: bool,
}

/// One block of one version of an object.
#[derive(Clone)]
pub struct Wanted {
    plain: Arc<Plain>,
    key: Arc<str>,
    etag: Arc<str>,
    size: u64,
    index: u64,
}

impl Wanted {
    fn new(plain: &Arc<Plain>, key: &str, etag: &str, size: u64) -> Self {
        Self { plain: plain.clone(), key: key.into(), etag: etag.into(), size, index: 0 }
    }

    fn at(&self, index: u64) -> Self {
        Self { index, ..self.clone() }
    }

    fn id(&self) -> BlockId {
        BlockId {
            place: self.plain.place(&self.key, self.index),
            version: xxhash_rust::xxh3::xxh3_64_with_seed(self.etag.as_bytes(), self.size),
        }
    }

    fn start(&self) -> u64 {
        self.index.saturating_mul(BLOCK_BYTES)
    }

    fn length(&self) -> usize {
        self.size.saturating_sub(self.start()).min(BLOCK_BYTES) as usize
    }
}

impl Plain {
    pub fn open(name: &str, origin: &Config, revalidate_after: Duration) -> Result<Arc<Self>> {
        let open = |origin: &Config| tidecache_origin::open(origin, Layout::Objects);
        Self::open_with(name, origin, revalidate_after, &open)
    }

    /// The same, over the store that `open` gives.
    pub fn open_with(
        name: &str,
        origin: &Config,
        revalidate_after: Duration,
        open: Opener,
    ) -> Result<Arc<Self>> {
        let memory = Memory {
            infos: LruCache::new(REMEMBERED_OBJECTS),
            changed_at: Instant::now(),
            read_until: LruCache::new(FOLLOWED_READERS),
            latency: Duration::ZERO,
            failure: String::new(),
            needs_check: true,
        };
        let label = if origin.endpoint.is_empty() {
            origin.url.clone()
        } else {
            format!("{} at {}", origin.url, origin.endpoint)
        };
        Ok(Arc::new(Self {
            name: name.to_owned(),
            origin: Origin::new(open(origin)?, Policy::SOLE_COPY),
            label,
            revalidate_after,
            memory: memory.into(),
        }))
    }

    fn place(&self, key: &str, index: u64) -> u128 {
        place_of_block(&format!("{}\n{index}\n{key}", self.label))
    }

    fn recall(&self, key: &str) -> Option<Info> {
        let mut memory = (!self.revalidate_after.is_zero()).then(|| self.memory.lock())?;
        memory
            .infos
            .get(key)
            .filter(|(asked_at, _)| asked_at.elapsed() < self.revalidate_after)
            .map(|(_, info)| info.clone())
    }

    fn remember(&self, key: &str, asked_at: Instant, info: &Info) {
        let mut memory = self.memory.lock();
        if !self.revalidate_after.is_zero() && asked_at > memory.changed_at {
            memory.infos.put(key.to_owned(), (asked_at, info.clone()));
        }
    }

    /// Forgets one object, or all.
    pub fn forget(&self, key: Option<&str>) {
        let mut memory = self.memory.lock();
        memory.changed_at = Instant::now();
        match key {
            Some(key) => drop(memory.infos.pop(key)),
            None => memory.infos.clear(),
        }
    }

    /// Makes a call to the origin, and notes how that went. An origin that refuses a request, or
    /// asks for fewer, is not down.
    pub async fn watch<T>(
        &self,
        call: impl Future<Output = tidecache_origin::Result<T>>,
    ) -> Result<T> {
        let started = Instant::now();
        let outcome = call.await;
        let mut memory = self.memory.lock();
        match &outcome {
            Err(error) if error.kind == Kind::Misconfigured => memory.needs_check = true,
            Err(error) if error.code == Code::ServiceUnavailable => {
                memory.failure.clone_from(&error.message)
            }
            _ => {
                memory.failure.clear();
                memory.latency = (memory.latency * 7 + started.elapsed()) / 8;
            }
        }
        Ok(outcome?)
    }

    /// Keeps trying an origin that has failed, so that the status follows it with no client's help.
    /// The status also names a mistake in the spec, once a listing of our own has met it too.
    pub async fn watch_origin(&self) {
        let query = Query { prefix: "tidecache-probe/", most: 1, ..Query::default() };
        loop {
            let is_due = {
                let mut memory = self.memory.lock();
                std::mem::take(&mut memory.needs_check) || !memory.failure.is_empty()
            };
            if is_due {
                let check = self.origin.list(&query, None).inspect_err(|error| {
                    if error.kind == Kind::Misconfigured {
                        self.memory.lock().failure.clone_from(&error.message);
                    }
                });
                let _ = self.watch(check).await;
            }
            tokio::time::sleep(CHECK_EVERY).await;
        }
    }

    pub fn status(&self) -> OriginStatus {
        let Memory { latency, failure, .. } = &*self.memory.lock();
        OriginStatus {
            name: self.label.clone(),
            latency_ms: latency.as_millis() as u32,
            failure: failure.clone(),
            ignores_range: false,
        }
    }
}
