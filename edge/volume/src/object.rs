//! The cached pages of one object, under a lock of their own. Pure.

use std::ops::Range;

use foldhash::HashMap;
use parking_lot::Mutex;
use tidecache_disk::PAGE_BYTES;

use crate::OBJECT_BYTES;

pub type Frame = Box<[u8; PAGE_BYTES]>;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Clean,
    Dirty,
    /// The page is in a put that may yet fail, and has not been written since.
    Storing,
}

struct Page {
    frame: Frame,
    stage: Stage,
    is_logged: bool,
}

#[derive(Default)]
pub struct Object {
    pub pages: Mutex<Pages>,
    /// This is held for a put, so that one is in flight at a time and the next takes all that has
    /// gathered.
    pub storing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
pub struct Pages {
    all: HashMap<u16, Page>,
    /// The pages that are not clean.
    pub dirty: usize,
    /// The origin's copy no longer counts: a page that is not here is zeros.
    pub is_zeroed: bool,
    pub zeroings: u64,
    /// How many changes there have been, and how many of them the origin has.
    pub changes: u64,
    pub stored: u64,
    /// What the log has of the object is still right. Otherwise its next records start afresh.
    extends_log: bool,
    /// Reads of the origin in progress. No page may leave meanwhile, or they could bring back its past.
    pub pins: usize,
    pub is_referenced: bool,
    /// The object has left the cache, and its number must be looked up again.
    pub is_gone: bool,
}

/// What a put has of the object.
#[derive(Clone, Copy)]
pub struct Snapshot {
    changes: u64,
    zeroings: u64,
}

/// The pages that some bytes of an object touch, each with its part of them.
pub fn cut(bytes: Range<usize>) -> impl Iterator<Item = (u16, Range<usize>)> + Clone {
    let pages = bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES);
    pages.map(move |page| {
        (page as u16, bytes.start.max(page * PAGE_BYTES)..bytes.end.min((page + 1) * PAGE_BYTES))
    })
}

fn in_page(part: &Range<usize>) -> Range<usize> {
    part.start % PAGE_BYTES..part.start % PAGE_BYTES + part.len()
}

impl Pages {
    pub fn has(&self, page: u16) -> bool {
        self.all.contains_key(&page)
    }

    pub fn is_whole(&self) -> bool {
        self.is_zeroed || self.all.len() == OBJECT_BYTES / PAGE_BYTES
    }

    pub fn is_dirty(&self) -> bool {
        self.stored < self.changes
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty() && !self.is_dirty()
    }

    /// Copies what it has of the bytes from `start` on, and returns the pages from the first to the
    /// last that it lacks.
    pub fn read(&mut self, start: usize, into: &mut [u8]) -> Option<Range<u16>> {
        self.is_referenced = true;
        let mut missing: Option<Range<u16>> = None;
        for (page, part) in cut(start..start + into.len()) {
            let into = &mut into[part.start - start..part.end - start];
            match self.all.get(&page) {
                Some(Page { frame, .. }) => into.copy_from_slice(&frame[in_page(&part)]),
                None if self.is_zeroed => into.fill(0),
                None => missing.get_or_insert(page..page).end = page + 1,
            }
        }
        missing
    }

    /// Adds a page as the origin has it.
    pub fn fill(&mut self, page: u16, mut frame: Frame, bytes: &[u8]) {
        frame[..bytes.len()].copy_from_slice(bytes);
        frame[bytes.len()..].fill(0);
        self.all.insert(page, Page { frame, stage: Stage::Clean, is_logged: false });
    }

    /// Every page that it touches must be here.
    pub fn write(&mut self, start: usize, data: &[u8]) {
        self.is_referenced = true;
        self.changes += 1;
        for (page, part) in cut(start..start + data.len()) {
            let page = self.all.get_mut(&page).expect("the caller has filled it");
            page.frame[in_page(&part)].copy_from_slice(&data[part.start - start..part.end - start]);
            self.dirty += usize::from(page.stage == Stage::Clean);
            page.stage = Stage::Dirty;
            page.is_logged = false;
        }
    }

    /// Returns the frames of all its pages.
    pub fn zero(&mut self) -> Vec<Frame> {
        self.is_zeroed = true;
        self.extends_log = false;
        self.dirty = 0;
        self.zeroings += 1;
        self.changes += 1;
        std::mem::take(&mut self.all).into_values().map(|page| page.frame).collect()
    }

    /// Lays its pages over the origin's copy.
    pub fn begin_put(&mut self, object: &mut [u8]) -> Snapshot {
        if self.is_zeroed {
            object.fill(0);
        }
        for (&number, page) in &mut self.all {
            object[usize::from(number) * PAGE_BYTES..][..PAGE_BYTES].copy_from_slice(&*page.frame);
            page.stage = if page.stage == Stage::Clean { Stage::Clean } else { Stage::Storing };
        }
        Snapshot { changes: self.changes, zeroings: self.zeroings }
    }

    /// Call this only after a put that succeeded. After any other, its pages simply stay dirty.
    pub fn end_put(&mut self, snapshot: Snapshot) {
        for page in self.all.values_mut().filter(|page| page.stage == Stage::Storing) {
            page.stage = Stage::Clean;
            self.dirty -= 1;
        }
        self.is_zeroed &= self.zeroings != snapshot.zeroings;
        self.stored = snapshot.changes;
        self.extends_log = false;
    }

    /// Copies of the pages that the log lacks, and whether they replace what it has.
    pub fn take_unlogged(&mut self, is_new_log: bool) -> (bool, Vec<(u16, Frame)>) {
        let is_afresh = !std::mem::replace(&mut self.extends_log, true) || is_new_log;
        let wanted = self
            .all
            .iter_mut()
            .filter(|(_, page)| page.stage != Stage::Clean && (is_afresh || !page.is_logged));
        let copy = |(&number, page): (&u16, &mut Page)| {
            page.is_logged = true;
            (number, page.frame.clone())
        };
        (is_afresh, wanted.map(copy).collect())
    }

    /// Gives up its clean pages. The dirty ones stay until they are stored, and a request in the
    /// meantime finds them.
    pub fn evict(&mut self, frames: &mut Vec<Frame>) {
        if self.all.len() > self.dirty {
            frames.extend(
                self.all
                    .extract_if(|_, page| page.stage == Stage::Clean)
                    .map(|(_, page)| page.frame),
            );
            self.all.shrink_to_fit();
        }
    }
}
