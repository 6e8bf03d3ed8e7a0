//! A bucket's dirty objects: writes and deletes that are on disk, in order, and not yet at the origin.

use std::{
    collections::BTreeMap,
    io,
    ops::{Bound, Range},
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};
use tidecache_disk::{Draft, Entry, JournalFiles};
use tidecache_upstream::{Body, Headers, Query};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::{Instant, timeout},
};

use crate::{
    Keeping,
    error::{Code, Result},
};

/// Room is counted in this many equal parts, and a write takes at least one, which bounds their number.
const ROOM_PARTS: u64 = 1 << 14;
/// How long a write waits for room before it is refused.
const PATIENCE: Duration = Duration::from_secs(20);
/// A caller that waits for a flush is told once so many attempts have failed.
const FAILURES_TO_TELL: u64 = 2;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct About {
    pub key: String,
    pub is_deleted: bool,
    pub etag: String,
    pub headers: Headers,
    pub modified_ms: i64,
}

pub struct Dirty {
    pub entry: Entry<About>,
    /// The last write that had been acknowledged when this one began. It must reach the origin first.
    pub after: u64,
    pub due: Instant,
    _room: Option<OwnedSemaphorePermit>,
}

#[derive(Default)]
pub struct State {
    pub entries: BTreeMap<u64, Arc<Dirty>>,
    latest: BTreeMap<String, Arc<Dirty>>,
    last: u64,
    /// Those up to this one are due now.
    pub urgent: u64,
    bytes: u64,
    failure: String,
    failures: u64,
}

pub struct Journal {
    files: Arc<JournalFiles>,
    pub state: watch::Sender<State>,
    room: Arc<Semaphore>,
    most_bytes: u64,
    flush_after: Duration,
    /// Held while a write gets its number and becomes durable, so that they do so in order.
    committing: tokio::sync::Mutex<()>,
}

/// A write that has room, and whose data is coming.
pub struct Staged {
    draft: Draft,
    after: u64,
    room: OwnedSemaphorePermit,
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let done = tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(error.into()));
    done.map_err(|error| {
        Code::ServiceUnavailable.because(format_args!("the keeper's disk has failed: {error}"))
    })
}

impl Staged {
    pub async fn push(mut self, data: Vec<bytes::Bytes>) -> Result<Self> {
        blocking(move || data.iter().try_for_each(|part| self.draft.push(part)).map(|()| self))
            .await
    }
}

impl State {
    fn add(&mut self, dirty: Arc<Dirty>) {
        (self.last, self.bytes) = (dirty.entry.sequence, self.bytes + dirty.entry.size);
        self.latest.insert(dirty.entry.about.key.clone(), dirty.clone());
        self.entries.insert(dirty.entry.sequence, dirty);
    }
}

impl Journal {
    pub fn open(files: JournalFiles, keeping: &Keeping) -> io::Result<Self> {
        let journal = Self {
            files: files.into(),
            state: watch::Sender::default(),
            room: Semaphore::new(ROOM_PARTS as usize).into(),
            most_bytes: keeping.max_dirty_bytes,
            flush_after: keeping.flush_after,
            committing: Default::default(),
        };
        let mut state = State::default();
        for entry in journal.files.scan::<About>()? {
            let _room =
                journal.room.clone().try_acquire_many_owned(journal.parts_for(entry.size)).ok();
            state.add(Arc::new(Dirty { entry, after: state.last, due: Instant::now(), _room }));
        }
        // No number is used twice, so a reader cannot get another write's bytes across a restart.
        state.last =
            state
                .last
                .max(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros()
                    as u64);
        journal.state.send_replace(state);
        Ok(journal)
    }

    fn parts_for(&self, size: u64) -> u32 {
        size.div_ceil(self.most_bytes.div_ceil(ROOM_PARTS).max(1)).clamp(1, ROOM_PARTS) as u32
    }

    /// Its bytes and entries, and why the last attempt to flush one failed.
    pub fn dirty(&self) -> (u64, u64, String) {
        let state = self.state.borrow();
        (state.bytes, state.entries.len() as u64, state.failure.clone())
    }

    pub fn is_empty(&self) -> bool {
        self.state.borrow().entries.is_empty()
    }

    pub fn can_hold(&self, size: u64) -> bool {
        size <= self.most_bytes
    }

    pub async fn stage(&self, size: u64) -> Result<Staged> {
        let (after, parts) = (self.state.borrow().last, self.parts_for(size));
        if (self.room.available_permits() as u64) < ROOM_PARTS / 2 + u64::from(parts) {
            self.hurry();
        }
        let room = timeout(PATIENCE, self.room.clone().acquire_many_owned(parts))
            .await
            .ok()
            .and_then(std::result::Result::ok);
        let full = || {
            Code::SlowDown.because(format_args!(
                "the bucket has its writeBack.maxDirty of {} bytes waiting for the origin",
                self.most_bytes
            ))
        };
        let (room, files) = (room.ok_or_else(full)?, self.files.clone());
        Ok(Staged { draft: blocking(move || files.draft()).await?, after, room })
    }

    /// Returns once the write survives a crash, and is what readers get. It must run to its end.
    pub async fn commit(
        &self,
        Staged { mut draft, after, room }: Staged,
        about: About,
    ) -> Result<()> {
        let (mut entry, draft) = blocking(move || Ok((draft.seal(about)?, draft))).await?;
        let (_in_order, files) = (self.committing.lock().await, self.files.clone());
        let sequence = self.state.borrow().last + 1;
        blocking(move || files.commit(draft, sequence)).await?;
        entry.sequence = sequence;
        self.state.send_modify(|state| {
            state.add(Arc::new(Dirty {
                entry,
                after,
                due: Instant::now() + self.flush_after,
                _room: Some(room),
            }))
        });
        if (self.room.available_permits() as u64) < ROOM_PARTS / 2 {
            self.hurry();
        }
        Ok(())
    }

    pub fn lookup(&self, key: &str) -> Option<Arc<Dirty>> {
        self.state.borrow().latest.get(key).cloned()
    }

    /// Each key's latest entry, for up to `most` keys that the query would list.
    pub fn list(&self, query: &Query, most: usize) -> Vec<Arc<Dirty>> {
        let state = self.state.borrow();
        let from = state
            .latest
            .range::<str, _>((Bound::Included(query.prefix.max(query.after)), Bound::Unbounded));
        let listed = from
            .take_while(|(key, _)| key.starts_with(query.prefix))
            .filter(|(key, _)| query.name_for(key).is_some());
        listed.take(most).map(|(_, dirty)| dirty.clone()).collect()
    }

    pub async fn read(&self, sequence: u64, range: Range<u64>) -> Result<Body> {
        let find = || self.state.borrow().entries.get(&sequence).cloned();
        let flushed =
            || Code::OperationAborted.because("the object has just been flushed to the origin");
        let (dirty, files) = (find().ok_or_else(flushed)?, self.files.clone());
        let opener = files.clone();
        let opened = blocking(move || Ok(opener.open(sequence))).await?;
        let file = Arc::new(opened.map_err(|error| {
            Code::OperationAborted
                .because(format_args!("the dirty object cannot be opened: {error}"))
        })?);
        let (mut at, end, entry) =
            (range.start, range.end.min(dirty.entry.size), Arc::new(dirty.entry.sums_only()));
        Ok(Box::pin(async_stream::try_stream! {
            while at < end {
                let (files, file, entry) = (files.clone(), file.clone(), entry.clone());
                let mut part = blocking(move || files.read(&file, &entry, at)).await?;
                part.truncate((end - at) as usize);
                at += part.len() as u64;
                yield part;
            }
        }))
    }

    /// Makes every write so far due, and returns the last one's number.
    pub fn hurry(&self) -> u64 {
        let mut last = 0;
        self.state.send_if_modified(|state| {
            last = state.last;
            std::mem::replace(&mut state.urgent, last) != last
        });
        last
    }

    /// Returns once the origin has every write from before the call.
    pub async fn flush(&self) -> Result<()> {
        let (last, failures) = (self.hurry(), self.state.borrow().failures);
        let is_done =
            |state: &State| state.entries.first_key_value().is_none_or(|(first, _)| *first > last);
        let mut states = self.state.subscribe();
        match states
            .wait_for(|state| is_done(state) || state.failures >= failures + FAILURES_TO_TELL)
            .await
        {
            Ok(state) if !is_done(&state) => Err(Code::ServiceUnavailable
                .because(format_args!("earlier writes cannot be flushed: {}", state.failure))),
            _ => Ok(()),
        }
    }

    pub fn note_failure(&self, failure: String) {
        self.state
            .send_modify(|state| (state.failure, state.failures) = (failure, state.failures + 1));
    }

    /// For an entry that the origin has, or no longer needs.
    pub async fn remove(&self, dirty: &Dirty) -> Result<()> {
        let (files, sequence) = (self.files.clone(), dirty.entry.sequence);
        blocking(move || files.remove(sequence)).await?;
        self.state.send_modify(|state| {
            state.bytes -= state.entries.remove(&sequence).map_or(0, |dirty| dirty.entry.size);
            if state
                .latest
                .get(&dirty.entry.about.key)
                .is_some_and(|latest| latest.entry.sequence == sequence)
            {
                state.latest.remove(&dirty.entry.about.key);
            }
            state.failure.clear();
        });
        Ok(())
    }
}
