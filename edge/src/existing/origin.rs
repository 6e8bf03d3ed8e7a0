//! A bucket's origin, with what this cohort has learnt of it: its health, and its objects' ETags.

use std::{num::NonZero, ops::Range, sync::Arc, time::Duration};

use futures::TryFutureExt;
use lru::LruCache;
use parking_lot::Mutex;
use tidecache_api::v1::OriginStatus;
use tidecache_origin::{Config, Info, Kind, Layout, Opener, Origin, Policy, Query};
use tokio::time::Instant;

use crate::{
    cache::blocks::place_of_block,
    error::{Code, Result},
};

const REMEMBERED_OBJECTS: NonZero<usize> = NonZero::new(8192).unwrap();
const CHECK_EVERY: Duration = Duration::from_secs(2);
const FOLLOWED_READERS: NonZero<usize> = NonZero::new(1024).unwrap();

pub struct WatchedOrigin {
    /// The bucket's name in the spec.
    pub name: String,
    pub origin: Origin,
    /// The origin, for people.
    label: String,
    revalidate_after: Duration,
    memory: Mutex<Memory>,
}

struct Memory {
    /// Each object's info, with when the origin was asked for it.
    infos: LruCache<String, (Instant, Info)>,
    /// An answer to a question from before this may be out of date.
    changed_at: Instant,
    /// Where the last read ended, for some objects, by the place of their first block.
    read_until: LruCache<u128, u64>,
    latency: Duration,
    /// Why the origin cannot be used at all, or empty.
    failure: String,
    /// The origin has not been tried yet, or an answer suggests a mistake in the spec.
    needs_check: bool,
}

impl WatchedOrigin {
    /// A simulation gives `open`, which supplies the store.
    pub fn open(
        name: &str,
        origin: &Config,
        revalidate_after: Duration,
        open: Option<Opener>,
    ) -> Result<Arc<Self>> {
        let store = match open {
            Some(open) => open(origin)?,
            None => tidecache_origin::open(origin, Layout::Objects)?,
        };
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
            origin: Origin::new(store, Policy::SOLE_COPY),
            label,
            revalidate_after,
            memory: memory.into(),
        }))
    }

    pub fn place(&self, key: &str, index: u64) -> u128 {
        place_of_block(&format!("{}\n{index}\n{key}", self.label))
    }

    pub fn recall(&self, key: &str) -> Option<Info> {
        let mut memory = self.remembers().then(|| self.memory.lock())?;
        memory
            .infos
            .get(key)
            .filter(|(asked_at, _)| asked_at.elapsed() < self.revalidate_after)
            .map(|(_, info)| info.clone())
    }

    pub fn remember(&self, key: &str, asked_at: Instant, info: &Info) {
        let mut memory = self.memory.lock();
        if self.remembers() && asked_at > memory.changed_at {
            memory.infos.put(key.to_owned(), (asked_at, info.clone()));
        }
    }

    /// Whether an object's info is ever used again without asking the origin.
    pub fn remembers(&self) -> bool {
        !self.revalidate_after.is_zero()
    }

    /// Notes a read of part of an object, and says whether it begins where the last one ended.
    pub fn is_sequential(&self, first_place: u128, range: &Range<u64>) -> bool {
        self.memory.lock().read_until.put(first_place, range.end) == Some(range.start)
    }

    pub fn latency(&self) -> Duration {
        self.memory.lock().latency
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
