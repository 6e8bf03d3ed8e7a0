//! One open volume: reads and writes through the page cache.

mod durable;
mod origin;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tidecache_disk::PAGE_BYTES;
use tidecache_s3::Code;
use tidecache_upstream::Result;
use tokio::{
    sync::{OnceCell, watch},
    time::Instant,
};

use self::{durable::Log, origin::Base};
use crate::{
    Header, OBJECT_BYTES,
    object::{Object, Pages, cut},
    shelf::Shared,
};

/// A miss brings at least the aligned run of this many pages that it is in.
const LOAD_PAGES: u16 = 16;

pub struct Volume {
    name: String,
    shared: Arc<Shared>,
    this: Weak<Self>,
    header: Mutex<Header>,
    /// Where the origin has each object. It is listed when it is first needed.
    bases: OnceCell<Mutex<HashMap<u32, Base>>>,
    objects: RwLock<HashMap<u32, Arc<Object>>>,
    /// Taken after an object's lock.
    books: Mutex<Books>,
    log: Arc<tokio::sync::Mutex<Log>>,
    /// Shared by writes, so that a change of the header can wait for them.
    gate: tokio::sync::RwLock<()>,
    /// The writer's token, or 0.
    writer: AtomicU64,
    is_closed: watch::Sender<bool>,
}

#[derive(Default)]
struct Books {
    /// Since when each object has been dirty.
    dirty: BTreeMap<u32, Instant>,
    /// The objects of which the log is out of date.
    touched: BTreeSet<u32>,
}

/// The right to write, until it is dropped.
pub struct Writer(Arc<Volume>);

impl Writer {
    pub fn token(&self) -> u64 {
        self.0.writer.load(Relaxed)
    }

    /// Completes once the token is good for nothing.
    pub async fn closed(&self) {
        let _ = self.0.is_closed.subscribe().wait_for(|&is_closed| is_closed).await;
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.0.writer.store(0, Relaxed);
    }
}

/// Keeps an object's pages in the cache.
struct Pin<'v>(Arc<Object>, &'v Volume);

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        self.0.pages.lock().pins -= 1;
        self.1.shared.pool.relieved.notify_waiters();
    }
}

/// The objects that some bytes of a volume touch, each with its part of them.
fn objects_of(bytes: Range<u64>) -> impl Iterator<Item = (u32, Range<usize>)> {
    let size = OBJECT_BYTES as u64;
    let numbers =
        if bytes.is_empty() { 0..0 } else { bytes.start / size..bytes.end.div_ceil(size) };
    numbers.map(move |number| {
        let [start, end] =
            [bytes.start, bytes.end].map(|at| at.saturating_sub(number * size).min(size) as usize);
        (number as u32, start..end)
    })
}

fn bytes_of(pages: &Range<u16>) -> Range<usize> {
    usize::from(pages.start) * PAGE_BYTES..usize::from(pages.end) * PAGE_BYTES
}

impl Volume {
    pub(crate) fn new(name: &str, header: Header, shared: Arc<Shared>) -> Arc<Self> {
        let (bases, objects, books, log, gate, writer, is_closed) = Default::default();
        let (name, header) = (name.to_owned(), header.into());
        Arc::new_cyclic(|this| Self {
            name,
            shared,
            this: this.clone(),
            header,
            bases,
            objects,
            books,
            log,
            gate,
            writer,
            is_closed,
        })
    }

    pub fn header(&self) -> Header {
        self.header.lock().clone()
    }

    pub fn has_writer(&self) -> bool {
        self.writer.load(Relaxed) != 0
    }

    pub fn attach(self: &Arc<Self>) -> Result<Writer> {
        let taken = |_| {
            Code::OperationAborted
                .because(format_args!("the volume {} has a writer already", self.name))
        };
        self.writer
            .compare_exchange(0, rand::random::<u64>().max(1), Relaxed, Relaxed)
            .map_err(taken)?;
        Ok(Writer(self.clone()))
    }

    fn check_writer(&self, token: u64) -> Result<()> {
        let is_writer =
            token != 0 && token == self.writer.load(Relaxed) && !*self.is_closed.borrow();
        let reason =
            "the caller is not the volume's writer; if it was, what it had not flushed may be lost";
        is_writer.then_some(()).ok_or_else(|| Code::PreconditionFailed.because(reason))
    }

    fn span(&self, offset: u64, length: u64) -> Result<Range<u64>> {
        let size = self.header.lock().size;
        let outside = || {
            Code::InvalidRange
                .because(format_args!("{length} bytes at {offset} are outside the volume's {size}"))
        };
        offset
            .checked_add(length)
            .filter(|&end| end <= size)
            .map(|end| offset..end)
            .ok_or_else(outside)
    }

    /// Runs `act` on an object that is in the cache.
    fn with<T>(&self, number: u32, act: impl FnOnce(&Arc<Object>, &mut Pages) -> T) -> T {
        loop {
            let known = self.objects.read().get(&number).cloned();
            let (object, is_new) = known.map_or_else(|| self.add(number), |object| (object, false));
            let mut pages = object.pages.lock();
            if pages.is_gone {
                drop(pages);
                self.forget(number, &object);
                continue;
            }
            let result = self.accounting(number, &mut pages, |pages| act(&object, pages));
            drop(pages);
            if is_new {
                self.shared.pool.enrol(self.this.clone(), number, object);
            }
            return result;
        }
    }

    fn add(&self, number: u32) -> (Arc<Object>, bool) {
        let mut objects = self.objects.write();
        let is_new = !objects.contains_key(&number);
        (objects.entry(number).or_default().clone(), is_new)
    }

    pub(crate) fn forget(&self, number: u32, object: &Arc<Object>) {
        let mut objects = self.objects.write();
        if objects.get(&number).is_some_and(|known| Arc::ptr_eq(known, object)) {
            objects.remove(&number);
        }
    }

    /// Keeps the books and the pool's count in step with what `act` does.
    fn accounting<T>(
        &self,
        number: u32,
        pages: &mut Pages,
        act: impl FnOnce(&mut Pages) -> T,
    ) -> T {
        let (dirty, progress) = (pages.dirty, (pages.changes, pages.stored));
        let result = act(pages);
        if (pages.changes, pages.stored) != progress {
            self.shared.pool.dirty_pages.fetch_add(pages.dirty.wrapping_sub(dirty), Relaxed);
            let mut books = self.books.lock();
            books.touched.insert(number);
            if pages.stored != progress.1 {
                books.dirty.remove(&number);
            }
            if pages.is_dirty() {
                books.dirty.entry(number).or_insert_with(Instant::now);
            }
        }
        result
    }

    fn pin(&self, number: u32) -> Pin<'_> {
        self.with(number, |object, pages| {
            pages.pins += 1;
            Pin(object.clone(), self)
        })
    }

    pub async fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let (span, mut data) = (self.span(offset, length as u64)?, vec![0; length]);
        let mut rest = &mut data[..];
        for (number, part) in objects_of(span) {
            let into = rest.split_off_mut(..part.len()).unwrap_or_default();
            if self.with(number, |_, pages| pages.read(part.start, into)).is_some() {
                Box::pin(self.read_missing(number, part.start, into)).await?;
            }
        }
        Ok(data)
    }

    /// It never waits for frames: without them, what it loads is not kept.
    async fn read_missing(&self, number: u32, start: usize, into: &mut [u8]) -> Result<()> {
        let pin = self.pin(number);
        let look = |into: &mut [u8]| {
            let mut pages = pin.0.pages.lock();
            pages.read(start, into).map(|missing| (missing, pages.zeroings))
        };
        while let Some((missing, zeroings)) = look(into) {
            let wanted =
                missing.start / LOAD_PAGES * LOAD_PAGES..missing.end.next_multiple_of(LOAD_PAGES);
            let (from, loaded) =
                (bytes_of(&wanted).start, self.load(number, bytes_of(&wanted)).await?);
            let mut frames = self.shared.pool.try_take(loaded.len().div_ceil(PAGE_BYTES));
            let mut pages = pin.0.pages.lock();
            if pages.zeroings != zeroings {
                continue;
            }
            for (at, byte) in (start..).zip(&mut *into) {
                *byte = loaded.get(at.wrapping_sub(from)).copied().unwrap_or(0);
            }
            pages.read(start, into);
            for (page, bytes) in wanted.zip(loaded.chunks(PAGE_BYTES)) {
                if !pages.has(page)
                    && let Some(frame) = frames.as_mut().and_then(|frames| frames.0.pop())
                {
                    pages.fill(page, frame, bytes);
                }
            }
            break;
        }
        Ok(())
    }

    /// Under write-through, it returns once the origin has the bytes.
    pub async fn write(&self, token: u64, offset: u64, data: &[u8]) -> Result<()> {
        let (_shared, span) = (self.gate.read().await, self.span(offset, data.len() as u64)?);
        self.check_writer(token)?;
        let mut rest = data;
        for (number, part) in objects_of(span.clone()) {
            self.write_part(
                token,
                number,
                part.start,
                rest.split_off(..part.len()).unwrap_or_default(),
            )
            .await?;
        }
        self.write_through(span).await
    }

    /// The bytes read as zeros afterwards. Whole objects give their room back.
    pub async fn trim(&self, token: u64, offset: u64, length: u64) -> Result<()> {
        let (_shared, span) = (self.gate.read().await, self.span(offset, length)?);
        self.check_writer(token)?;
        let bases = self.bases().await?;
        for (number, part) in objects_of(span.clone()) {
            tokio::task::coop::consume_budget().await;
            // In this order: an object that is stored leaves the cache only after it has a base.
            if !self.objects.read().contains_key(&number)
                && bases.lock().get(&number).is_none_or(Base::is_empty)
            {
                continue;
            }
            match part.len() {
                OBJECT_BYTES => {
                    self.shared.pool.give_back(self.change(token, number, Pages::zero)?)
                }
                length => self.write_part(token, number, part.start, &vec![0; length]).await?,
            }
        }
        self.write_through(span).await
    }

    /// A write that has waited must not land on those of the next writer.
    fn change<T>(&self, token: u64, number: u32, act: impl FnOnce(&mut Pages) -> T) -> Result<T> {
        self.with(number, |_, pages| self.check_writer(token).map(|()| act(pages)))
    }

    async fn write_part(&self, token: u64, number: u32, start: usize, data: &[u8]) -> Result<()> {
        let parts = cut(start..start + data.len());
        let has_all = |pages: &Pages| parts.clone().all(|(page, _)| pages.has(page));
        if self
            .change(token, number, |pages| has_all(pages).then(|| pages.write(start, data)))?
            .is_some()
        {
            return Ok(());
        }
        // Frames come first: a pin that waited for them could keep them from ever being free.
        let (mut frames, pin) =
            (self.shared.pool.take(parts.clone().count()).await, self.pin(number));
        loop {
            let (partial, zeroings) = {
                let pages = pin.0.pages.lock();
                let partial = parts.clone().filter(|(page, part)| {
                    part.len() < PAGE_BYTES && !pages.has(*page) && !pages.is_zeroed
                });
                (Vec::from_iter(partial.map(|(page, _)| page)), pages.zeroings)
            };
            let loads = partial.iter().map(|&page| self.load(number, bytes_of(&(page..page + 1))));
            let loaded = futures::future::try_join_all(loads).await?;
            let mut apply = |pages: &mut Pages| {
                for (page, _) in parts.clone() {
                    if !pages.has(page)
                        && let Some(frame) = frames.0.pop()
                    {
                        let before =
                            partial.iter().position(|&other| other == page).map(|n| &loaded[n][..]);
                        pages.fill(page, frame, before.unwrap_or_default());
                    }
                }
                pages.write(start, data);
            };
            if self
                .change(token, number, |pages| (pages.zeroings == zeroings).then(|| apply(pages)))?
                .is_some()
            {
                return Ok(());
            }
        }
    }
}
