//! A bucket's dirty objects: writes and deletes that are on disk, in order, and not yet at the origin.

use std::{
    io,
    ops::Range,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use parking_lot::{Mutex, MutexGuard};

use tidecache_disk::{Draft, JournalFiles};
use tidecache_origin::Query;
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, futures::Notified},
    time::{Instant, timeout},
};

use super::{
    dirty::{About, Dirty},
    queue::{Progress, Queue},
};
use crate::{
    config::WriteBackConfig,
    error::{Code, Result},
    transfer::Download,
};

/// Room is counted in this many equal parts, and a write takes at least one, which bounds their number.
const ROOM_PARTS: u64 = 1 << 14;
/// How long a write waits for room before it is refused.
const PATIENCE: Duration = Duration::from_secs(20);
/// A caller that waits for a flush is told once so many attempts have failed.
const FAILURES_TO_TELL: u64 = 2;

pub struct Journal {
    files: Arc<JournalFiles>,
    queue: Mutex<Queue>,
    changed: Notify,
    room: Arc<Semaphore>,
    most_bytes: u64,
    flush_after: Duration,
    /// This is held while a write gets its number and becomes durable, so that they do so in order.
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
    tidecache_machine::blocking(work).await.map_err(|error| {
        Code::ServiceUnavailable.because(format_args!("the keeper's disk has failed: {error}"))
    })
}

impl Staged {
    pub async fn push(mut self, data: Vec<bytes::Bytes>) -> Result<Self> {
        blocking(move || data.iter().try_for_each(|part| self.draft.push(part)).map(|()| self))
            .await
    }
}

impl Journal {
    pub fn open(files: JournalFiles, keeping: &WriteBackConfig) -> io::Result<Self> {
        let journal = Self {
            files: files.into(),
            queue: Mutex::default(),
            changed: Notify::new(),
            room: Semaphore::new(ROOM_PARTS as usize).into(),
            most_bytes: keeping.max_dirty_bytes,
            flush_after: keeping.flush_after,
            committing: Default::default(),
        };
        let mut queue = Queue::default();
        for entry in journal.files.scan::<About>()? {
            let _room =
                journal.room.clone().try_acquire_many_owned(journal.parts_for(entry.size)).ok();
            queue.add(Arc::new(Dirty { entry, after: queue.last, due: Instant::now(), _room }));
        }
        // The numbers go on from the clock, so that those from before a restart stay lower.
        let now = tidecache_machine::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        queue.last = queue.last.max(now.as_micros() as u64);
        Ok(Self { queue: queue.into(), ..journal })
    }

    /// The queue, for reading. [`Self::change`] tells those who wait.
    pub fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock()
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Queue) -> T) -> T {
        let outcome = change(&mut self.queue.lock());
        self.changed.notify_waiters();
        outcome
    }

    /// Completes at the first change after this call.
    pub fn changed(&self) -> Notified<'_> {
        self.changed.notified()
    }

    fn parts_for(&self, size: u64) -> u32 {
        size.div_ceil(self.most_bytes.div_ceil(ROOM_PARTS).max(1)).clamp(1, ROOM_PARTS) as u32
    }

    /// The journal's bytes and entries, and why the last attempt to flush one failed.
    pub fn dirty(&self) -> (u64, u64, String) {
        self.queue().figures()
    }

    pub fn is_empty(&self) -> bool {
        self.queue().is_empty()
    }

    pub fn can_hold(&self, size: u64) -> bool {
        size <= self.most_bytes
    }

    pub async fn stage(&self, size: u64) -> Result<Staged> {
        let after = self.queue().last;
        let parts = self.parts_for(size);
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
        let room = room.ok_or_else(full)?;
        let files = self.files.clone();
        Ok(Staged { draft: blocking(move || files.draft()).await?, after, room })
    }

    /// Returns once the write survives a crash, and is what readers get. It must run to its end.
    pub async fn commit(
        &self,
        Staged { mut draft, after, room }: Staged,
        about: About,
    ) -> Result<()> {
        let (mut entry, draft) = blocking(move || Ok((draft.seal(about)?, draft))).await?;
        let _in_order = self.committing.lock().await;
        let files = self.files.clone();
        let sequence = self.queue().last + 1;
        blocking(move || files.commit(draft, sequence)).await?;
        entry.sequence = sequence;
        let due = Instant::now() + self.flush_after;
        self.change(|queue| queue.add(Arc::new(Dirty { entry, after, due, _room: Some(room) })));
        if (self.room.available_permits() as u64) < ROOM_PARTS / 2 {
            self.hurry();
        }
        Ok(())
    }

    pub fn lookup(&self, key: &str) -> Option<Arc<Dirty>> {
        self.queue().latest(key)
    }

    /// Each key's latest entry, for up to `most` keys that the query would list.
    pub fn list(&self, query: &Query, most: usize) -> Vec<Arc<Dirty>> {
        self.queue().list(query, most)
    }

    /// With an ETag, an entry that has another counts as flushed.
    pub async fn read(
        &self,
        sequence: u64,
        etag: Option<&str>,
        range: Range<u64>,
    ) -> Result<Download> {
        let is_wanted = |dirty: &Arc<Dirty>| etag.is_none_or(|etag| etag == dirty.entry.about.etag);
        let find = || self.queue().entry(sequence).filter(is_wanted);
        let flushed =
            || Code::OperationAborted.because("the object has just been flushed to the origin");
        let dirty = find().ok_or_else(flushed)?;
        let files = self.files.clone();
        let opener = files.clone();
        let opened = blocking(move || Ok(opener.open(sequence))).await?;
        let file = Arc::new(opened.map_err(|error| {
            Code::OperationAborted
                .because(format_args!("the dirty object cannot be opened: {error}"))
        })?);
        let mut at = range.start;
        let end = range.end.min(dirty.entry.size);
        let entry = Arc::new(dirty.entry.sums_only());
        Ok(Box::pin(async_stream::try_stream! {
            while at < end {
                let files = files.clone();
                let file = file.clone();
                let entry = entry.clone();
                let mut part = blocking(move || files.read(&file, &entry, at)).await?;
                part.truncate((end - at) as usize);
                at += part.len() as u64;
                yield part;
            }
        }))
    }

    /// Makes every write so far due, and returns the last one's number.
    pub fn hurry(&self) -> u64 {
        self.change(|queue| {
            queue.urgent = queue.last;
            queue.last
        })
    }

    /// Returns once the origin has every write from before the call. For a write of one `key`, the
    /// deletes of others that the origin forbids do not count.
    pub async fn flush(&self, key: Option<&str>) -> Result<()> {
        self.change(|queue| queue.put_back(key));
        let last = self.hurry();
        let failures = self.queue().failures;
        let reason = loop {
            let changed = self.changed();
            {
                let queue = self.queue();
                match queue.progress(last, key) {
                    Progress::Done => return Ok(()),
                    Progress::Refused(reason) => break reason,
                    Progress::Waiting if queue.failures >= failures + FAILURES_TO_TELL => {
                        break queue.failure().to_owned();
                    }
                    Progress::Waiting => {}
                }
            }
            changed.await;
        };
        Err(Code::ServiceUnavailable
            .because(format_args!("earlier writes cannot be flushed: {reason}")))
    }

    /// Removes an entry that the origin has, or no longer needs.
    pub async fn remove(&self, dirty: &Dirty) -> Result<()> {
        let files = self.files.clone();
        let sequence = dirty.entry.sequence;
        blocking(move || files.remove(sequence)).await?;
        self.change(|queue| queue.remove(dirty));
        Ok(())
    }
}
