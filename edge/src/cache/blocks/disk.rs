//! The disk disk_tier the blocks in memory. Whatever goes wrong with it is only a miss.

use std::{
    io::{self, ErrorKind},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tidecache_disk::{BlockFiles, is_full};
use tidecache_layers::Layer;
use tidecache_machine::blocking;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};

use super::{BlockId, Blocks, CachedBlock};

/// Each read or write takes a thread and a block's memory, even if the disk hangs.
const MAX_READS: usize = 16;
const MAX_WRITES: usize = 8;
const READ_TIMEOUT: Duration = Duration::from_secs(2);
/// A fetch waits this long for the disk to catch up, and then keeps its block only in memory.
const WRITE_PATIENCE: Duration = Duration::from_millis(500);
/// After a failure, the disk gets no call of that kind for this long.
const REST: Duration = Duration::from_secs(5);

pub struct DiskTier {
    files: Arc<BlockFiles>,
    /// The turns of reads, and those of writes.
    turns: [Arc<Semaphore>; 2],
    /// This is held while files are removed, so that a caller who needs their room can wait for it.
    removing: Mutex<()>,
    failures: Mutex<[Option<(Instant, String)>; 2]>,
}

#[derive(Clone, Copy)]
enum Kind {
    Read,
    Write,
}

fn in_background(work: impl FnOnce() + Send + 'static) {
    tokio::spawn(blocking(move || {
        work();
        Ok(())
    }));
}

impl DiskTier {
    pub fn new(files: BlockFiles) -> Self {
        Self {
            files: files.into(),
            turns: [MAX_READS, MAX_WRITES].map(|most| Semaphore::new(most).into()),
            removing: Mutex::default(),
            failures: Mutex::default(),
        }
    }

    async fn turn(&self, kind: Kind, patience: Duration) -> Option<OwnedSemaphorePermit> {
        if self.failures.lock()[kind as usize].as_ref().is_some_and(|(at, _)| at.elapsed() < REST) {
            return None;
        }
        let turn = timeout(patience, self.turns[kind as usize].clone().acquire_owned()).await;
        turn.inspect_err(|_| self.note(kind, Some(&ErrorKind::TimedOut.into()))).ok()?.ok()
    }

    fn note(&self, kind: Kind, error: Option<&io::Error>) {
        let failure = error.map(|error| (Instant::now(), error.to_string()));
        if let (None, Some(error)) =
            (std::mem::replace(&mut self.failures.lock()[kind as usize], failure), error)
        {
            tracing::warn!("the disk fails, so more is read from origins: {error}");
        }
    }
}

impl Blocks {
    /// Why the last read or write of the disk failed, if it did.
    pub fn disk_failure(&self) -> String {
        let failures =
            self.disk_tier.iter().flat_map(|disk_tier| disk_tier.failures.lock().clone());
        failures.flatten().map(|(_, reason)| reason).next().unwrap_or_default()
    }

    pub(super) fn find_files(&self) {
        let Some(disk_tier) = &self.disk_tier else { return };
        let mut state = self.state.lock();
        for (id, length) in disk_tier
            .files
            .scan()
            .inspect_err(|error| disk_tier.note(Kind::Write, Some(error)))
            .unwrap_or_default()
        {
            state.remove(id.place);
            state.layers.insert(
                id.place,
                Layer::Home,
                self.weight(length),
                CachedBlock { is_on_disk: true, ..CachedBlock::new(id.version, length) },
            );
            state.trim();
        }
        state.doomed.drain(..).for_each(|(id, length)| disk_tier.files.remove(id, length));
    }

    pub(super) async fn read_file(self: &Arc<Self>, id: BlockId) -> Option<Bytes> {
        let disk_tier = self.disk_tier.as_ref()?;
        let length = self.state.lock().get(id).filter(|kept| kept.is_on_disk)?.length;
        let files = disk_tier.files.clone();
        let turn = disk_tier.turn(Kind::Read, READ_TIMEOUT).await?;
        let read = timeout(
            READ_TIMEOUT,
            blocking(move || {
                let _turn = turn;
                files.read(id, length)
            }),
        )
        .await;
        let read = read.unwrap_or_else(|late| Err(late.into()));
        match read.as_ref().map_err(io::Error::kind) {
            Err(ErrorKind::InvalidData | ErrorKind::NotFound) => {
                tracing::warn!("a block on the disk is damaged or gone, and is fetched again")
            }
            _ => disk_tier.note(Kind::Read, read.as_ref().err()),
        }
        if read.is_err()
            && let mut state = self.state.lock()
            && state.get(id).is_some()
        {
            // Its file is written anew, so it must not be removed later.
            state.get(id).into_iter().for_each(|kept| kept.is_on_disk = false);
            state.remove(id.place);
        }
        read.ok()
    }

    pub(super) async fn turn_to_write(&self) -> Option<OwnedSemaphorePermit> {
        self.disk_tier.as_ref()?.turn(Kind::Write, WRITE_PATIENCE).await
    }

    pub(super) fn write_file(
        self: &Arc<Self>,
        id: BlockId,
        bytes: Bytes,
        turn: OwnedSemaphorePermit,
    ) {
        let blocks = self.clone();
        in_background(move || {
            let Some(disk_tier) = &blocks.disk_tier else { return };
            blocks.remove_doomed(disk_tier);
            let written = disk_tier.files.write(id, &bytes);
            disk_tier.note(Kind::Write, written.as_ref().err());
            let mut state = blocks.state.lock();
            match state.get(id) {
                Some(kept) => {
                    kept.is_on_disk = written.is_ok();
                    kept.writing = None;
                }
                None => state.doomed.push((id, bytes.len())),
            }
            if written.is_err() && !state.memory.contains(&id.place) {
                state.remove(id.place);
            }
            // Dirty data needs the room more.
            if written.is_err_and(|error| is_full(&error)) {
                let used_bytes = state.layers.used_bytes();
                state.layers.shrink_to(blocks.memory_capacity.max(used_bytes / 10 * 9));
                state.trim();
            }
            drop((state, turn));
            blocks.remove_doomed(disk_tier);
        });
    }

    pub(super) fn give_way_to_dirty_data(self: &Arc<Self>) {
        let blocks = Arc::downgrade(self);
        if let Some(disk_tier) = &self.disk_tier {
            disk_tier.files.room().provide(move || blocks.upgrade().is_some_and(|b| b.make_room()));
        }
    }

    /// Removes the files of the tenth of the blocks that were used longest ago, and says whether
    /// there were any. The layers shrink, so that new blocks do not take the room back. This blocks.
    fn make_room(&self) -> bool {
        let Some(disk_tier) = &self.disk_tier else { return false };
        disk_tier.note(Kind::Write, Some(&ErrorKind::StorageFull.into()));
        let mut state = self.state.lock();
        let on_disk = state.layers.iter().filter(|(_, kept)| kept.is_on_disk);
        let mut oldest: Vec<_> = on_disk.map(|(place, kept)| (kept.used_at, place)).collect();
        oldest.sort_unstable();
        oldest.truncate(oldest.len().div_ceil(10));
        oldest.iter().for_each(|&(_, place)| state.remove(place));
        self.evictions.fetch_add(oldest.len() as u64, Relaxed);
        let used_bytes = state.layers.used_bytes();
        state.layers.shrink_to(self.memory_capacity.max(used_bytes));
        let has_made_room = !state.doomed.is_empty();
        drop(state);
        self.remove_doomed(disk_tier);
        has_made_room
    }

    pub(super) fn sweep(self: &Arc<Self>) {
        let blocks = self.clone();
        in_background(move || {
            blocks.disk_tier.iter().for_each(|disk_tier| blocks.remove_doomed(disk_tier))
        });
    }

    fn remove_doomed(&self, disk_tier: &DiskTier) {
        let _alone = disk_tier.removing.lock();
        let doomed = std::mem::take(&mut self.state.lock().doomed);
        doomed.into_iter().for_each(|(id, length)| disk_tier.files.remove(id, length));
    }
}
