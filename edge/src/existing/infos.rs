//! What an origin last said of its objects, so that a read need not ask again.

use std::time::Duration;

use lru::LruCache;
use tidecache_origin::Info;
use tokio::time::Instant;

/// What the list spends on an object beside its texts, and a map on its first header and on each, about.
const ENTRY_BYTES: usize = 208;
const MAP_BYTES: usize = 640;
const HEADER_BYTES: usize = 96;

/// How long answers are used, and how much memory they may take.
#[derive(Clone, Copy)]
pub struct Trust {
    pub fresh_for: Duration,
    /// While the origin is down, an answer is used for this much longer.
    pub stale_for: Duration,
    pub most_bytes: usize,
}

/// The least recently used make way.
pub struct Infos {
    /// Each object's info, with when the origin was asked for it.
    by_key: LruCache<String, (Instant, Info)>,
    bytes: usize,
    most_bytes: usize,
    /// An answer to a question from before this may be out of date.
    changed_at: Instant,
}

fn weight(key: &str, Info { etag, headers, .. }: &Info) -> usize {
    let texts = headers.iter().map(|(name, value)| HEADER_BYTES + name.len() + value.len());
    let map = if headers.is_empty() { 0 } else { MAP_BYTES };
    ENTRY_BYTES + key.len() + etag.len() + map + texts.sum::<usize>()
}

impl Infos {
    pub fn new(most_bytes: usize) -> Self {
        Self { by_key: LruCache::unbounded(), bytes: 0, most_bytes, changed_at: Instant::now() }
    }

    pub fn get(&mut self, key: &str, most_age: Duration) -> Option<Info> {
        let (asked_at, info) = self.by_key.get(key)?;
        (asked_at.elapsed() < most_age).then(|| info.clone())
    }

    pub fn insert(&mut self, key: &str, asked_at: Instant, info: &Info) {
        if asked_at <= self.changed_at {
            return;
        }
        self.remove(key);
        self.by_key.put(key.to_owned(), (asked_at, info.clone()));
        self.bytes += weight(key, info);
        while self.bytes > self.most_bytes
            && let Some((key, (_, info))) = self.by_key.pop_lru()
        {
            self.bytes -= weight(&key, &info);
        }
    }

    /// Forgets one object, or all, and refuses the answers that are on their way.
    pub fn forget(&mut self, key: Option<&str>) {
        match key {
            Some(key) => {
                self.changed_at = Instant::now();
                self.remove(key);
            }
            None => *self = Self::new(self.most_bytes),
        }
    }

    pub fn remove(&mut self, key: &str) {
        self.bytes -= self.by_key.pop(key).map_or(0, |(_, info)| weight(key, &info));
    }
}
