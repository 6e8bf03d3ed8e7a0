//! Making room on a full disk. Dirty data is the only copy, so cached blocks give way to it.

use std::{
    fs::File,
    io::{self, ErrorKind, Write},
    sync::{Arc, OnceLock},
};

type Evict = Box<dyn Fn() -> bool + Send + Sync>;

/// Lets whatever writes dirty data ask the cache on the same disk for room. A clone asks the same cache.
#[derive(Clone, Default)]
pub struct Room(Arc<OnceLock<Evict>>);

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

impl Room {
    /// `evict` removes some cached blocks before it returns, and says whether there were any. Only
    /// the first call counts.
    pub fn provide(&self, evict: impl Fn() -> bool + Send + Sync + 'static) {
        let _ = self.0.set(Box::new(evict));
    }

    /// Repeats a step that finds the disk full, for as long as the cache has something to give up.
    pub(crate) fn run<T>(&self, mut step: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        loop {
            match step() {
                Err(error) if self.make_after(&error) => {}
                outcome => return outcome,
            }
        }
    }

    fn make_after(&self, error: &io::Error) -> bool {
        is_full(error) && self.0.get().is_some_and(|evict| evict())
    }
}

/// A file of dirty data.
pub(crate) struct DirtyFile {
    file: File,
    room: Room,
}

impl DirtyFile {
    pub fn create(room: &Room, create: impl FnMut() -> io::Result<File>) -> io::Result<Self> {
        Ok(Self { file: room.run(create)?, room: room.clone() })
    }

    /// A sync that has failed cannot be repeated, since the kernel may have dropped the pages. Room
    /// is still made, for the next write.
    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data().inspect_err(|error| _ = self.room.make_after(error))
    }
}

impl Write for DirtyFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.room.run(|| self.file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
