//! One open volume: its writer, and the objects that it has in the cache.

mod access;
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
use tidecache_s3::Code;
use tidecache_upstream::Result;
use tokio::{
    sync::{OnceCell, watch},
    time::Instant,
};

use self::{durable::Log, origin::Base};
use crate::{
    Header, OBJECT_BYTES,
    object::{Object, Pages},
    volume_set::Shared,
};

pub struct Volume {
    name: String,
    shared: Arc<Shared>,
    this: Weak<Self>,
    header: Mutex<Header>,
    /// Where the origin has each object. It is listed when it is first needed.
    bases: OnceCell<Mutex<HashMap<u32, Base>>>,
    objects: RwLock<HashMap<u32, Arc<Object>>>,
    /// This lock is taken after an object's lock.
    books: Mutex<Books>,
    log: Arc<tokio::sync::Mutex<Log>>,
    /// Writes share this lock, so that a change of the header can wait for them.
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

/// The right to write, until it is dropped or detached.
pub struct Writer {
    volume: Arc<Volume>,
    token: u64,
}

impl Writer {
    pub fn token(&self) -> u64 {
        self.token
    }

    /// Completes once the token is good for nothing.
    pub async fn closed(&self) {
        let Volume { writer, is_closed, .. } = &*self.volume;
        let has_ended = |&is_closed: &bool| is_closed || writer.load(Relaxed) != self.token;
        let _ = is_closed.subscribe().wait_for(has_ended).await;
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // After a detach, the volume may have another writer, who stays.
        let _ = self.volume.writer.compare_exchange(self.token, 0, Relaxed, Relaxed);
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

impl Volume {
    pub(crate) fn new(name: &str, header: Header, shared: Arc<Shared>) -> Arc<Self> {
        let name = name.to_owned();
        let header = header.into();
        Arc::new_cyclic(|this| Self {
            name,
            shared,
            this: this.clone(),
            header,
            bases: Default::default(),
            objects: Default::default(),
            books: Default::default(),
            log: Default::default(),
            gate: Default::default(),
            writer: Default::default(),
            is_closed: Default::default(),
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
        let token = rand::random::<u64>().max(1);
        self.writer.compare_exchange(0, token, Relaxed, Relaxed).map_err(taken)?;
        Ok(Writer { volume: self.clone(), token })
    }

    /// Refuses the writer's token from now on, even in a write that has begun. Returns whether
    /// there was a writer.
    pub fn detach(&self) -> bool {
        let had_writer = self.writer.swap(0, Relaxed) != 0;
        // This wakes `Writer::closed`, which then sees that its token is gone.
        self.is_closed.send_modify(|_| {});
        had_writer
    }

    fn check_writer(&self, token: u64) -> Result<()> {
        let is_writer =
            token != 0 && token == self.writer.load(Relaxed) && !*self.is_closed.borrow();
        let reason =
            "the caller is not the volume's writer; if it was, what it had not flushed may be lost";
        is_writer.then_some(()).ok_or_else(|| Code::PreconditionFailed.because(reason))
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
        let dirty = pages.dirty;
        let progress = (pages.changes, pages.stored);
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
}
