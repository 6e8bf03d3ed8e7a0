//! The fixed pool of page frames, and the clock that takes them back from objects.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use tidecache_disk::PAGE_BYTES;
use tokio::sync::Notify;

use crate::{
    Volume,
    object::{Frame, Object},
};

/// An object with few pages, or none, costs memory too.
const FRAMES_PER_OBJECT: usize = 2;

/// An object, with its volume and its number there.
type Enrolled = (Weak<Volume>, u32, Arc<Object>);

pub struct Pool {
    frames: usize,
    stock: Mutex<Stock>,
    /// This lock is taken before any object's lock.
    clock: Mutex<VecDeque<Enrolled>>,
    pub dirty_pages: AtomicUsize,
    /// Pages have become clean or free.
    pub relieved: Notify,
    /// A request waits for that.
    pub pressed: Notify,
}

#[derive(Default)]
struct Stock {
    free: Vec<Frame>,
    /// The frames that exist. Each is allocated when it is first needed.
    made: usize,
}

/// Frames that go back to the pool unless they are used.
pub struct Frames<'p>(pub Vec<Frame>, &'p Pool);

impl Drop for Frames<'_> {
    fn drop(&mut self) {
        self.1.give_back(std::mem::take(&mut self.0));
    }
}

impl Pool {
    pub fn new(bytes: u64) -> Self {
        Self {
            frames: bytes as usize / PAGE_BYTES,
            stock: Mutex::default(),
            clock: Mutex::default(),
            dirty_pages: Default::default(),
            relieved: Notify::new(),
            pressed: Notify::new(),
        }
    }

    /// Whether dirty pages should be stored before their time.
    pub fn is_half_dirty(&self) -> bool {
        2 * self.dirty_pages.load(Relaxed) > self.frames
    }

    pub fn enrol(&self, volume: Weak<Volume>, number: u32, object: Arc<Object>) {
        let mut clock = self.clock.lock();
        clock.push_back((volume, number, object));
        let is_crowded = clock.len() > self.frames / FRAMES_PER_OBJECT;
        drop(clock);
        if is_crowded {
            (0..4).for_each(|_| self.turn());
        }
    }

    /// All of them or none, so that no two requests wait for each other.
    pub fn try_take(&self, count: usize) -> Option<Frames<'_>> {
        let mut turns = None;
        loop {
            let mut stock = self.stock.lock();
            if stock.free.len() + self.frames.saturating_sub(stock.made) >= count {
                return Some(Frames((0..count).map(|_| stock.take()).collect(), self));
            }
            drop(stock);
            // The first lap may only clear marks.
            let left = turns.get_or_insert_with(|| 2 * self.clock.lock().len());
            if *left == 0 || self.dirty_pages.load(Relaxed) + count > self.frames {
                return None;
            }
            *left -= 1;
            self.turn();
        }
    }

    /// Waits for dirty pages to be stored, however long that takes.
    pub async fn take(&self, count: usize) -> Frames<'_> {
        loop {
            let relieved = self.relieved.notified();
            if let Some(frames) = self.try_take(count) {
                return frames;
            }
            self.pressed.notify_one();
            relieved.await;
        }
    }

    /// A frame for a page from the log, which must be held even if the pool has been made smaller.
    pub fn overdraw(&self) -> Frame {
        self.stock.lock().take()
    }

    pub fn give_back(&self, frames: Vec<Frame>) {
        if frames.is_empty() {
            return;
        }
        let stock = &mut *self.stock.lock();
        let surplus = stock.made.saturating_sub(self.frames).min(frames.len());
        stock.made -= surplus;
        stock.free.extend(frames.into_iter().skip(surplus));
        self.relieved.notify_waiters();
    }

    /// Looks at one object, and evicts it unless it has been used since the last look.
    fn turn(&self) {
        let Some((volume, number, object)) = self.clock.lock().pop_front() else { return };
        let mut frames = Vec::new();
        let owner = volume.upgrade();
        let is_gone = {
            let mut pages = object.pages.lock();
            if owner.is_none() || (!std::mem::take(&mut pages.is_referenced) && pages.pins == 0) {
                pages.evict(&mut frames);
                pages.is_gone = pages.is_empty();
            }
            pages.is_gone
        };
        match owner {
            Some(owner) if is_gone => owner.forget(number, &object),
            _ if is_gone => {}
            _ => self.clock.lock().push_back((volume, number, object)),
        }
        self.give_back(frames);
    }
}

impl Stock {
    fn take(&mut self) -> Frame {
        self.free.pop().unwrap_or_else(|| {
            self.made += 1;
            Box::new([0; PAGE_BYTES])
        })
    }
}
