//! A bucket's origin, with what this cohort has learnt of it: its health, and its objects' ETags.

use std::{num::NonZero, ops::Range, sync::Arc, time::Duration};

use futures::TryFutureExt;
use lru::LruCache;
use parking_lot::Mutex;
use tidecache_api::v1::OriginStatus;
use tidecache_origin::{Config, Info, Kind, Origin, Policy, Query, Store};
use tokio::time::Instant;

use super::infos::{Infos, Trust};
use crate::{
    cache::blocks::place_of_block,
    error::{Code, Error, Result},
};

const CHECK_EVERY: Duration = Duration::from_secs(2);
const FOLLOWED_READERS: NonZero<usize> = NonZero::new(1024).unwrap();

pub struct WatchedOrigin {
    /// The bucket's name in the spec.
    pub name: String,
    pub origin: Origin,
    /// The origin, for people.
    label: String,
    trust: Trust,
    memory: Mutex<Memory>,
}

struct Memory {
    infos: Infos,
    /// Where the last read ended, for some objects, by the place of their first block.
    read_until: LruCache<u128, u64>,
    latency: Duration,
    /// Why the origin cannot be used at all, or empty.
    failure: String,
    /// The origin has not been tried yet, or an answer suggests a mistake in the spec.
    needs_check: bool,
}

impl WatchedOrigin {
    pub fn new(name: &str, origin: &Config, store: Arc<dyn Store>, trust: Trust) -> Arc<Self> {
        let memory = Memory {
            infos: Infos::new(trust.most_bytes),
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
        Arc::new(Self {
            name: name.to_owned(),
            origin: Origin::new(store, Policy::SOLE_COPY),
            label,
            trust,
            memory: memory.into(),
        })
    }

    pub fn place(&self, key: &str, index: u64) -> u128 {
        place_of_block(&format!("{}\n{index}\n{key}", self.label))
    }

    /// The object's info, if it may be used without asking the origin.
    pub fn recall(&self, key: &str) -> Option<Info> {
        let mut memory = self.remembers().then(|| self.memory.lock())?;
        let grace = if memory.failure.is_empty() { Duration::ZERO } else { self.trust.stale_for };
        memory.infos.get(key, self.trust.fresh_for + grace)
    }

    pub fn remember(&self, key: &str, asked_at: Instant, info: &Info) {
        if self.remembers() {
            self.memory.lock().infos.insert(key, asked_at, info);
        }
    }

    /// What to answer with after the origin was asked for an object's info, and failed.
    pub fn fall_back(&self, key: &str, error: Error) -> Result<Info> {
        let Trust { fresh_for, stale_for, .. } = self.trust;
        let infos = &mut self.memory.lock().infos;
        match error.code {
            Code::ServiceUnavailable => infos.get(key, fresh_for + stale_for).ok_or(error),
            Code::SlowDown => Err(error),
            // An object that has been deleted or barred must not come back in a later outage.
            _ => {
                infos.remove(key);
                Err(error)
            }
        }
    }

    /// Whether an object's info is ever used again without asking the origin.
    pub fn remembers(&self) -> bool {
        !(self.trust.fresh_for + self.trust.stale_for).is_zero()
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
        self.memory.lock().infos.forget(key);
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
