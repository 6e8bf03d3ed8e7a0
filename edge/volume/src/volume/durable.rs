//! Flushing: dirty pages go to a log on disk, from which they come back after a crash.

use std::{io, sync::Arc};

use tidecache_disk::{Logged, PAGE_BYTES, PageLog, Record};
use tidecache_s3::Code;
use tidecache_upstream::Result;

use super::Volume;
use crate::{Header, OBJECT_BYTES, volume_set::Shared};

#[derive(Default)]
pub struct Log {
    /// Without an open log, the next flush writes a new one.
    open: Option<PageLog>,
    has_file: bool,
    has_failed: bool,
}

impl Volume {
    pub(crate) fn recover(name: &str, shared: Arc<Shared>) -> io::Result<Arc<Self>> {
        let Logged { header, objects } = PageLog::read(&shared.logs, name)?;
        let volume =
            Self::new(name, Header::decode(&header).map_err(io::Error::other)?, shared.clone());
        for (number, (is_zeroed, logged)) in objects {
            volume.with(number, |_, pages| {
                if is_zeroed {
                    pages.zero();
                }
                for (page, data) in logged {
                    let start = usize::from(page) * PAGE_BYTES;
                    if data.len() != PAGE_BYTES || start >= OBJECT_BYTES {
                        return Err(io::Error::other(format!(
                            "the log of the volume {name} has a page that cannot exist"
                        )));
                    }
                    pages.fill(page, shared.pool.overdraw(), &[]);
                    pages.write(start, &data);
                }
                Ok(())
            })?;
        }
        // The first flush must replace or remove the file, even if nothing in it is dirty.
        *volume.log.try_lock().map_err(io::Error::other)? =
            Log { open: None, has_file: true, has_failed: true };
        Ok(volume)
    }

    /// Returns once every write from before the call survives a crash.
    pub async fn flush(&self, token: u64) -> Result<()> {
        self.check_writer(token)?;
        self.sync(true).await
    }

    /// After a put, an older copy of its pages in the log must not come back over them.
    pub(crate) async fn update_log(&self) -> Result<()> {
        self.sync(false).await
    }

    pub(crate) async fn is_clean(&self) -> bool {
        !self.log.lock().await.has_file && self.books.lock().dirty.is_empty()
    }

    pub(crate) fn dirty_objects(&self) -> usize {
        self.books.lock().dirty.len()
    }

    /// Flushes that wait for the same one are then done together.
    async fn sync(&self, may_create: bool) -> Result<()> {
        let mut log = self.log.clone().lock_owned().await;
        let volume = self.this.upgrade();
        let is_due = (may_create || log.has_file)
            && (log.has_failed || !self.books.lock().touched.is_empty());
        let Some(volume) = volume.filter(|_| is_due) else { return Ok(()) };
        let written = tokio::task::spawn_blocking(move || {
            let written = volume.write_log(&mut log);
            log.has_failed = written.is_err();
            written
        });
        let failed = |error| {
            Code::ServiceUnavailable
                .because(format_args!("the keeper's disk cannot be written: {error}"))
        };
        written.await.unwrap_or_else(|error| Err(error.into())).map_err(failed)
    }

    fn write_log(&self, log: &mut Log) -> io::Result<()> {
        let folder = &self.shared.logs;
        let open = log.open.take().filter(|open| open.bytes() < self.shared.cache_bytes * 3 / 2);
        let numbers = {
            let mut books = self.books.lock();
            let touched = std::mem::take(&mut books.touched);
            (!books.dirty.is_empty()).then(|| {
                if open.is_some() { touched } else { books.dirty.keys().copied().collect() }
            })
        };
        let Some(numbers) = numbers else {
            log.has_file.then(|| PageLog::remove(folder, &self.name)).transpose()?;
            log.has_file = false;
            return Ok(());
        };
        let is_new = open.is_none();
        let mut file = open
            .map_or_else(|| PageLog::create_with_room(folder, &self.name, &self.shared.room), Ok)?;
        if is_new {
            file.push(Record::Header(&self.header().encode()))?;
        }
        log.has_file = true;
        for object in numbers {
            let (is_zeroed, (is_afresh, pages)) =
                self.with(object, |_, pages| (pages.is_zeroed, pages.take_unlogged(is_new)));
            if is_afresh {
                file.push(Record::Reset { object, is_zeroed })?;
            }
            pages.iter().try_for_each(|(page, frame)| {
                file.push(Record::Page { object, page: *page, data: &**frame })
            })?;
        }
        file.push(Record::Commit)?;
        log.open = Some(file);
        Ok(())
    }
}
