//! Events that wait for a connection to send them.

use std::{
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicUsize,
            Ordering::{Acquire, Relaxed, Release},
        },
    },
    task::{Context, Poll, Waker},
};

use parking_lot::Mutex;
use tidecache_api::{events::Event, record};

/// What may wait for one client, and for all the clients of a process.
const MAX_CLIENT_BYTES: usize = 8 << 20;
const MAX_TOTAL_BYTES: usize = 32 << 20;
/// A client with no more than this waiting is not to blame for the total.
const BLAMELESS_BYTES: usize = 16 << 10;
/// What may wait for a coordinator or a cohort, which at first is all the topics and scripts.
const MAX_PEER_BYTES: usize = 64 << 20;

/// One that overflows is closed, and its connection must end: the reader has missed something.
#[derive(Default)]
pub struct Mailbox {
    /// For a client, what waits in all clients' mailboxes.
    total: Option<Arc<AtomicUsize>>,
    /// There is mail, or it is closed.
    is_ready: AtomicBool,
    inner: Mutex<Inner>,
}

#[derive(Default)]
struct Inner {
    records: Vec<u8>,
    waker: Option<Waker>,
    is_closed: bool,
}

impl Mailbox {
    pub(super) fn for_client(total: Arc<AtomicUsize>) -> Self {
        Self { total: Some(total), is_ready: AtomicBool::new(false), inner: Mutex::default() }
    }

    /// Says whether it is still open.
    pub fn post(&self, event: &Event) -> bool {
        let mut inner = self.inner.lock();
        if inner.is_closed {
            return false;
        }
        let before = inner.records.len();
        record::push(&mut inner.records, event);
        let added = inner.records.len() - before;
        let is_full = match &self.total {
            Some(total) => {
                let is_crowded = total.fetch_add(added, Relaxed) + added > MAX_TOTAL_BYTES;
                before + added > if is_crowded { BLAMELESS_BYTES } else { MAX_CLIENT_BYTES }
            }
            None => before + added > MAX_PEER_BYTES,
        };
        if is_full {
            inner.is_closed = true;
            self.empty(&mut inner);
        }
        self.wake(&inner);
        !is_full
    }

    pub fn close(&self) {
        let mut inner = self.inner.lock();
        inner.is_closed = true;
        self.empty(&mut inner);
        self.wake(&inner);
    }

    fn wake(&self, inner: &Inner) {
        if !self.is_ready.swap(true, Release) {
            inner.waker.iter().for_each(Waker::wake_by_ref);
        }
    }

    fn empty(&self, inner: &mut Inner) -> Vec<u8> {
        self.total.iter().for_each(|total| _ = total.fetch_sub(inner.records.len(), Relaxed));
        std::mem::take(&mut inner.records)
    }

    /// Has this task woken whenever [`Self::is_ready`] becomes true.
    pub fn wake_with(&self, context: &Context) {
        self.inner.lock().waker = Some(context.waker().clone());
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Acquire)
    }

    /// The events as records, or `None` once it is closed.
    pub fn take(&self) -> Option<Vec<u8>> {
        let mut inner = self.inner.lock();
        self.is_ready.store(inner.is_closed, Release);
        (!inner.is_closed).then(|| self.empty(&mut inner))
    }

    pub fn poll_take(&self, context: &mut Context) -> Poll<Option<Vec<u8>>> {
        self.wake_with(context);
        if self.is_ready() { Poll::Ready(self.take()) } else { Poll::Pending }
    }
}
