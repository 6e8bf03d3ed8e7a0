//! The order in which a bucket's dirty objects go to the origin. Pure.
//!
//! A write goes only after every one that was acknowledged before it began, so a marker never gets
//! there before the data that it stands for. Writes that overlapped in time can go together.
//!
//! The exception is a delete that the origin's policy forbids. Nothing that a client can do would
//! take it back, so it is *set aside*: it stays dirty, and the writes of other keys pass it.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    sync::Arc,
};

use tidecache_origin::Query;
use tokio::time::Instant;

use super::dirty::Dirty;

const MAX_AT_ONCE: usize = 8;

#[derive(Default)]
pub struct Queue {
    entries: BTreeMap<u64, Arc<Dirty>>,
    latest: BTreeMap<String, Arc<Dirty>>,
    /// Each key's delete that is set aside, and why it was refused.
    set_aside: BTreeMap<String, (Arc<Dirty>, String)>,
    /// The highest sequence number so far.
    pub last: u64,
    /// The entries up to this one are due now.
    pub urgent: u64,
    bytes: u64,
    /// Why the last attempt to flush an entry failed, until one succeeds.
    failure: String,
    pub failures: u64,
}

/// How far a flush has come.
#[derive(Debug, PartialEq)]
pub enum Progress {
    Done,
    Waiting,
    Refused(String),
}

impl Queue {
    pub fn add(&mut self, dirty: Arc<Dirty>) {
        self.last = dirty.entry.sequence;
        self.bytes += dirty.entry.size;
        self.latest.insert(dirty.entry.about.key.clone(), dirty.clone());
        self.entries.insert(dirty.entry.sequence, dirty);
    }

    pub fn remove(&mut self, dirty: &Dirty) {
        let key = &dirty.entry.about.key;
        self.bytes -= self.entries.remove(&dirty.entry.sequence).map_or(0, |old| old.entry.size);
        if !self.is_superseded(dirty) {
            self.latest.remove(key);
        }
        self.set_aside.remove(key);
        self.failure.clear();
    }

    pub fn entry(&self, sequence: u64) -> Option<Arc<Dirty>> {
        self.entries.get(&sequence).cloned()
    }

    pub fn latest(&self, key: &str) -> Option<Arc<Dirty>> {
        self.latest.get(key).cloned()
    }

    /// Whether the key has been written or deleted again since.
    pub fn is_superseded(&self, dirty: &Dirty) -> bool {
        let latest = self.latest.get(&dirty.entry.about.key);
        latest.is_some_and(|latest| latest.entry.sequence != dirty.entry.sequence)
    }

    /// Each key's latest entry, for up to `most` keys that the query would list.
    pub fn list(&self, query: &Query, most: usize) -> Vec<Arc<Dirty>> {
        let from = (Bound::Included(query.prefix.max(query.after)), Bound::Unbounded);
        let listed = self
            .latest
            .range::<str, _>(from)
            .take_while(|(key, _)| key.starts_with(query.prefix))
            .filter(|(key, _)| query.name_for(key).is_some());
        listed.take(most).map(|(_, dirty)| dirty.clone()).collect()
    }

    /// The queue's bytes and entries, and why one is not reaching the origin.
    pub fn figures(&self) -> (u64, u64, String) {
        let aside = self.set_aside.values().next().map(|(_, reason)| reason);
        let failure = aside.filter(|_| self.failure.is_empty()).unwrap_or(&self.failure);
        (self.bytes, self.entries.len() as u64, failure.clone())
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn failure(&self) -> &str {
        &self.failure
    }

    pub fn note_failure(&mut self, failure: String) {
        self.failure = failure;
        self.failures += 1;
    }

    /// Returns whether the delete was in line until now.
    pub fn set_aside(&mut self, dirty: Arc<Dirty>, reason: String) -> bool {
        self.failure.clear();
        self.set_aside.insert(dirty.entry.about.key.clone(), (dirty, reason)).is_none()
    }

    /// Puts the delete of this key back in line, or all that are set aside.
    pub fn put_back(&mut self, key: Option<&str>) {
        match key {
            Some(key) => drop(self.set_aside.remove(key)),
            None => self.set_aside.clear(),
        }
    }

    pub fn is_set_aside(&self, dirty: &Dirty) -> bool {
        let aside = self.set_aside.get(&dirty.entry.about.key);
        aside.is_some_and(|(aside, _)| aside.entry.sequence == dirty.entry.sequence)
    }

    /// The delete that is set aside whose key comes next, going round.
    pub fn set_aside_after(&self, key: &str) -> Option<Arc<Dirty>> {
        let later = self.set_aside.range::<str, _>((Bound::Excluded(key), Bound::Unbounded));
        later.chain(&self.set_aside).next().map(|(_, (dirty, _))| dirty.clone())
    }

    fn in_line(&self) -> impl Iterator<Item = &Arc<Dirty>> {
        self.entries.values().filter(|dirty| !self.is_set_aside(dirty))
    }

    /// The entries that may go now, and when another becomes due.
    pub fn ready(&self, now: Instant) -> (Vec<Arc<Dirty>>, Option<Instant>) {
        let mut in_line = self.in_line().take(MAX_AT_ONCE).peekable();
        let first = in_line.peek().map_or(0, |dirty| dirty.entry.sequence);
        let mut keys = BTreeSet::new();
        let mut ready = Vec::new();
        for dirty in in_line {
            if dirty.entry.sequence > self.urgent && dirty.due > now {
                return (ready, Some(dirty.due));
            }
            let key = &dirty.entry.about.key;
            if keys.insert(key) && dirty.after < first {
                // A delete of the same key that is set aside has to be out of the way first.
                ready.push(self.set_aside.get(key).map_or(dirty, |(aside, _)| aside).clone());
            }
        }
        (ready, None)
    }

    /// Whether the entries up to `last` have been flushed. A write of one `key` need not wait for
    /// the deletes of others that are set aside.
    pub fn progress(&self, last: u64, key: Option<&str>) -> Progress {
        let aside = match key {
            Some(key) => self.set_aside.get(key),
            None => self.set_aside.values().next(),
        };
        match aside {
            _ if self.in_line().next().is_some_and(|first| first.entry.sequence <= last) => {
                Progress::Waiting
            }
            Some((dirty, reason)) if dirty.entry.sequence <= last => {
                Progress::Refused(reason.clone())
            }
            _ => Progress::Done,
        }
    }
}
