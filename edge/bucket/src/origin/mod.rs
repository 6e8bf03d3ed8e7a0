//! One origin: its store, with limits on every call and a record of how they went.

mod fault;
mod health;
mod set;

use std::{
    ops::Range,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tidecache_origin::{Opener, Policy, Query};
use tokio::{sync::Semaphore, time::Instant};

pub use self::{
    fault::{Fault, Listing},
    health::Health,
    set::{Answers, Origins},
};
use crate::{Error, format::names};

/// The calls that may be in progress at once, and how many more may wait.
const MAX_CALLS: usize = 128;
const MAX_WAITING_CALLS: usize = 4096;
const DELETES_AT_ONCE: usize = 8;
const CALL_TIMEOUT: Duration = Duration::from_secs(15);
/// The time limit for a call that carries a value, perhaps over a link that many others share.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(45);
const PROBE_EVERY: Duration = Duration::from_secs(2);

pub type OriginConfig = tidecache_origin::Config;

pub struct Origin {
    id: u32,
    label: String,
    /// What every name is stored under.
    root: String,
    client: tidecache_origin::Origin,
    health: Mutex<Health>,
    /// A read has passed it over, so nothing else would show that it has become faster.
    was_avoided: AtomicBool,
    admitted: Semaphore,
    running: Semaphore,
}

impl Origin {
    fn open(bucket: &str, config: &OriginConfig, open: Opener) -> Result<Self, Error> {
        let url = config.url.trim_end_matches('/');
        let endpoint = config.endpoint.trim_end_matches('/');
        let label =
            if endpoint.is_empty() { url.to_owned() } else { format!("{url} at {endpoint}") };
        let store = open(config).map_err(|error| Error::Config(error.message))?;
        Ok(Self {
            id: xxhash_rust::xxh3::xxh3_64(label.as_bytes()) as u32,
            label,
            root: names::root(bucket),
            client: tidecache_origin::Origin::new(store, Policy::WITH_PARITY),
            health: Mutex::default(),
            was_avoided: AtomicBool::new(true),
            admitted: Semaphore::new(MAX_CALLS + MAX_WAITING_CALLS),
            running: Semaphore::new(MAX_CALLS),
        })
    }

    pub fn label(&self) -> &str {
        &self.label
    }

    pub fn health(&self) -> Health {
        self.health.lock().clone()
    }

    pub fn latency_ms(&self) -> f32 {
        self.health.lock().latency_ms
    }

    pub fn is_down(&self) -> bool {
        self.health.lock().failure.is_some()
    }

    /// A fault as an error message lists it.
    pub fn blame(&self, fault: &Fault) -> String {
        format!("{} {fault}", self.label)
    }

    pub fn note_fetch(&self, took: Duration) {
        self.health.lock().note_fetch(took);
    }

    pub fn note_avoided(&self) {
        self.was_avoided.store(true, Relaxed);
    }

    /// Counts it as down until its next call succeeds, because one is far overdue.
    pub fn note_silence(&self) -> Fault {
        let fault = Fault::Failed("it does not answer".to_owned());
        self.note(Some(&fault));
        fault
    }

    fn note(&self, fault: Option<&Fault>) {
        let mut health = self.health.lock();
        let failure = if let Some(Fault::Failed(reason)) = fault { Some(reason) } else { None };
        match (&health.failure, failure) {
            (None, Some(reason)) => tracing::warn!("the origin {} is down: {reason}", self.label),
            (Some(_), None) => tracing::info!("the origin {} is back", self.label),
            _ => {}
        }
        health.failure = failure.cloned();
        if fault == Some(&Fault::IgnoresRange)
            && !std::mem::replace(&mut health.ignores_range, true)
        {
            tracing::warn!(
                "the origin {} ignores Range, so only whole chunks are read",
                self.label
            );
        }
    }

    async fn call<T>(
        &self,
        timeout: Duration,
        call: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let overloaded = |_| Fault::Failed("too many calls are waiting for it".to_owned());
        let _admitted = self.admitted.try_acquire().map_err(overloaded)?;
        let in_turn = async {
            let _running = self.running.acquire().await;
            let started = Instant::now();
            call.await.inspect(|_| self.health.lock().note_other_call(started.elapsed()))
        };
        let late = |_| Err(Fault::Failed(format!("it did not answer within {timeout:?}")));
        let result = tokio::time::timeout(timeout, in_turn).await.unwrap_or_else(late);
        self.note(result.as_ref().err());
        result
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.root)
    }

    /// The value or a range of it, unless that is longer than `most_bytes`.
    pub async fn get(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        most_bytes: usize,
    ) -> Result<Vec<Bytes>, Fault> {
        let get = async {
            let download = self.client.get(&self.key(name), range.clone(), None).await?;
            let sent = match (range, download.range) {
                (Some(_), None) => return Err(Fault::IgnoresRange),
                (_, sent) => sent.unwrap_or(0..download.info.size),
            };
            if sent.end - sent.start > most_bytes as u64 {
                return Err(Fault::Damaged("is too long"));
            }
            Ok(download.body.try_collect().await?)
        };
        self.call(TRANSFER_TIMEOUT, get).await
    }

    pub async fn put(&self, name: &str, parts: Vec<Bytes>) -> Result<(), Fault> {
        let put = async { Ok(self.client.put_immutable(&self.key(name), &parts.into()).await?) };
        self.call(TRANSFER_TIMEOUT, put).await
    }

    /// A name that is not there is no failure.
    pub async fn delete(&self, name: &str) -> Result<(), Fault> {
        let delete = async { Ok(self.client.delete_immutable(&self.key(name)).await?) };
        self.call(CALL_TIMEOUT, delete).await
    }

    pub async fn delete_each(&self, names: &[String]) -> Result<(), Fault> {
        let deletes = futures::stream::iter(0..names.len()).map(|n| self.delete(&names[n]));
        deletes.buffer_unordered(DELETES_AT_ONCE).try_collect().await
    }

    /// Up to `most` names with this prefix that come after `after`. The listings of several origins
    /// are merged by name, so one that is out of order is a failure.
    pub async fn list(&self, prefix: &str, after: &str, most: usize) -> Result<Listing, Fault> {
        let list = async {
            let after = if after.is_empty() { String::new() } else { self.key(after) };
            let query = Query { prefix: &self.key(prefix), delimiter: "", after: &after, most };
            let page = self.client.list(&query, None).await?;
            let keys = page.entries.iter().map(|(key, _)| key);
            if !std::iter::once(&after).chain(keys).is_sorted_by(|a, b| a < b) {
                return Err(Fault::Failed("its listings are out of order".to_owned()));
            }
            let names = page.entries.into_iter().filter_map(|(key, info)| {
                Some((key.strip_prefix(&self.root)?.to_owned(), info?.size))
            });
            Ok(Listing { names: names.collect(), is_truncated: page.is_truncated })
        };
        self.call(CALL_TIMEOUT, list).await
    }

    pub async fn prepare(&self) {
        let _ = self.call(CALL_TIMEOUT, async { Ok(self.client.prepare().await?) }).await;
    }

    pub async fn watch(&self) {
        loop {
            if self.was_avoided.swap(false, Relaxed) || self.is_down() {
                let started = Instant::now();
                if self.list(&names::piece(crate::Id(0)), "", 1).await.is_ok() {
                    self.note_fetch(started.elapsed());
                }
            }
            tokio::time::sleep(PROBE_EVERY).await;
        }
    }
}
