//! Bounds the memory that connections hold while they wait for their clients.
//!
//! A client that sends half a request, or reads no replies, leaves its connection holding
//! buffers. Past the limit, the connections that have been stuck longest are closed, so such
//! clients cannot starve the others.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio_util::task::AbortOnDropHandle;

/// Every connection may hold this much without being counted.
const FREE_BYTES: usize = 3 << 10;

type Task = Arc<OnceLock<AbortHandle>>;

pub struct Buffers {
    limit_bytes: usize,
    holders: Mutex<Holders>,
    /// The bytes held by connections that have been told to close and have not yet run.
    closing_bytes: AtomicUsize,
}

#[derive(Default)]
struct Holders {
    /// The holders, by when each last made progress.
    by_age: BTreeMap<u64, (usize, Task)>,
    next_ticket: u64,
    bytes: usize,
}

/// One connection's share.
pub struct Hold {
    buffers: Arc<Buffers>,
    task: Task,
    /// The hold's ticket and bytes, while it is counted.
    counted: Option<(u64, usize)>,
}

impl Buffers {
    pub fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, holders: Mutex::default(), closing_bytes: AtomicUsize::new(0) }
    }

    pub fn hold(self: &Arc<Self>, task: Task) -> Hold {
        Hold { buffers: self.clone(), task, counted: None }
    }
}

impl Hold {
    /// Says how much the connection holds, having just made progress.
    #[inline]
    pub fn set(&mut self, bytes: usize) {
        if bytes > FREE_BYTES || self.counted.is_some() {
            self.recount(bytes);
        }
    }

    fn recount(&mut self, bytes: usize) {
        let Buffers { limit_bytes, holders, closing_bytes } = &*self.buffers;
        let mut holders = holders.lock();
        if let Some((ticket, bytes)) = self.counted.take() {
            match holders.by_age.remove(&ticket) {
                Some(_) => holders.bytes -= bytes,
                None => _ = closing_bytes.fetch_sub(bytes, Relaxed),
            }
        }
        if bytes <= FREE_BYTES {
            return;
        }
        let mut victims = Vec::new();
        while holders.bytes + bytes > *limit_bytes
            && let Some((_, (held, task))) = holders.by_age.pop_first()
        {
            holders.bytes -= held;
            closing_bytes.fetch_add(held, Relaxed);
            victims.push(task);
        }
        let ticket = holders.next_ticket;
        holders.next_ticket += 1;
        holders.bytes += bytes;
        holders.by_age.insert(ticket, (bytes, self.task.clone()));
        self.counted = Some((ticket, bytes));
        drop(holders);
        victims.iter().filter_map(|task| task.get()).for_each(AbortHandle::abort);
    }

    /// Whether closed connections have so much still to free that no new work should start.
    /// Otherwise thousands of ready connections could each allocate before any of those ran.
    #[inline]
    pub fn must_wait(&self) -> bool {
        self.buffers.closing_bytes.load(Relaxed) > self.buffers.limit_bytes / 8
    }

    /// Dropping the handle calls it off.
    pub fn close_after(
        &self,
        event: impl Future<Output = ()> + Send + 'static,
    ) -> AbortOnDropHandle<()> {
        let task = self.task.clone();
        AbortOnDropHandle::new(tokio::spawn(async move {
            event.await;
            // The event may have come before the task was even spawned.
            while task.get().inspect(|task| task.abort()).is_none() {
                tokio::task::yield_now().await;
            }
        }))
    }

    pub async fn wait(&self) {
        while self.must_wait() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_connection_that_has_been_stuck_longest_is_closed_first() {
        let buffers = Arc::new(Buffers::new(30_000));
        let tasks = [(); 3].map(|()| tokio::spawn(std::future::pending::<()>()));
        let [mut first, mut second, mut third] =
            tasks.each_ref().map(|task| buffers.hold(Arc::new(task.abort_handle().into())));
        first.set(12_000);
        second.set(12_000);
        first.set(11_000);
        third.set(12_000);
        assert!(third.must_wait());

        let [first_task, second_task, third_task] = tasks;
        assert!(second_task.await.unwrap_err().is_cancelled());
        drop(second);
        assert!(!third.must_wait() && !first_task.is_finished() && !third_task.is_finished());
    }
}
