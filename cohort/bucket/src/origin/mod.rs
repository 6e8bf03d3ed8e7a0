//! One origin: its store, with limits on every call and a record of how they went.

mod folder;
mod health;
mod s3;
mod set;
mod store;

use std::{
    ops::Range,
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::Instant};

use self::{folder::Folder, s3::S3, store::Store};
pub use self::{
    health::Health,
    set::{Answers, Origins},
    store::{Fault, Listing},
};
use crate::{Error, format::names};

/// The calls that may be in progress at once, and how many more may wait.
const MAX_CALLS: usize = 128;
const MAX_WAITING_CALLS: usize = 4096;
const DELETES_AT_ONCE: usize = 8;
const CALL_TIMEOUT: Duration = Duration::from_secs(15);
/// For a call that carries a value, perhaps over a link that many others share.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(45);
const PROBE_EVERY: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct OriginConfig {
    /// `s3://BUCKET[/PREFIX]` or `file://FOLDER`.
    pub url: String,
    /// Empty for AWS.
    pub endpoint: String,
    pub region: String,
    /// The folder of the Secret with its credentials. Without one, requests are not signed.
    pub secret: Option<PathBuf>,
}

pub struct Origin {
    id: u32,
    label: String,
    store: Box<dyn Store>,
    health: Mutex<Health>,
    /// A read has passed it over, so nothing else would show that it has become faster.
    was_avoided: AtomicBool,
    admitted: Semaphore,
    running: Semaphore,
}

impl Origin {
    fn open(bucket: &str, config: &OriginConfig) -> Result<Self, Error> {
        let (url, endpoint) =
            (config.url.trim_end_matches('/'), config.endpoint.trim_end_matches('/'));
        let label =
            if endpoint.is_empty() { url.to_owned() } else { format!("{url} at {endpoint}") };
        let store: Box<dyn Store> = match url.split_once("://") {
            Some(("file", path)) => Box::new(Folder::new(path.into(), names::root(bucket))),
            Some(("s3", location)) => Box::new(
                S3::new(location, config, &names::root(bucket))
                    .map_err(|fault| Error::Config(format!("{label} {fault}")))?,
            ),
            _ => return Err(Error::Config(format!("{url} is not an s3:// or file:// URL"))),
        };
        Ok(Self {
            id: xxhash_rust::xxh3::xxh3_64(label.as_bytes()) as u32,
            label,
            store,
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

    pub async fn get(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        most_bytes: usize,
    ) -> Result<Vec<Bytes>, Fault> {
        self.call(TRANSFER_TIMEOUT, self.store.get(name, range, most_bytes)).await
    }

    pub async fn put(&self, name: &str, parts: Vec<Bytes>) -> Result<(), Fault> {
        self.call(TRANSFER_TIMEOUT, self.store.put(name, parts)).await
    }

    pub async fn delete(&self, name: &str) -> Result<(), Fault> {
        self.call(CALL_TIMEOUT, self.store.delete(name)).await
    }

    pub async fn delete_each(&self, names: &[String]) -> Result<(), Fault> {
        let deletes = futures::stream::iter(0..names.len()).map(|n| self.delete(&names[n]));
        deletes.buffer_unordered(DELETES_AT_ONCE).try_collect().await
    }

    pub async fn list(&self, prefix: &str, after: &str, most: usize) -> Result<Listing, Fault> {
        self.call(CALL_TIMEOUT, self.store.list(prefix, after, most)).await
    }

    pub async fn prepare(&self) {
        let _ = self.call(CALL_TIMEOUT, self.store.prepare()).await;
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
