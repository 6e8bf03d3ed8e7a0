//! Has the connections that are ready together send their replies together.
//!
//! A reply that wakes a sleeping client costs the sender more than a dozen commands do. If ten
//! connections first run their requests and then write one after the other, a client that has all
//! ten is woken once, and the store's code and the kernel's each stay in the processor's cache.

use std::{
    cell::Cell,
    future::poll_fn,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    task::Poll,
};

/// Each connection that waits keeps its buffers meanwhile.
const MAX_WAITING: usize = 32;
/// Waiting alone gains nothing, so a thread that has done that sends this many replies at once
/// before it tries again.
const SENT_ALONE: u32 = 64;

static WAITING: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static LEFT_ALONE: Cell<u32> = const { Cell::new(0) };
}

/// A place among the waiting. A task can be aborted while it has one.
struct Place {
    others: usize,
}

impl Drop for Place {
    fn drop(&mut self) {
        WAITING.fetch_sub(1, Relaxed);
    }
}

/// Lets the tasks that are ready now run first. It waits for no timer and no socket.
#[inline]
pub async fn let_others_run() {
    if LEFT_ALONE.replace(LEFT_ALONE.get().saturating_sub(1)) > 0 {
        return;
    }
    let place = Place { others: WAITING.fetch_add(1, Relaxed) };
    if place.others >= MAX_WAITING {
        return;
    }
    // `tokio::task::yield_now` would also poll the sockets, which is a system call.
    let mut has_waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
    if place.others == 0 && WAITING.load(Relaxed) == 1 {
        LEFT_ALONE.set(SENT_ALONE);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn tasks_that_are_ready_together_all_run_before_any_sends_and_a_lone_one_stops_waiting() {
        let (log, steps) = mpsc::channel();
        let connection = |log: mpsc::Sender<_>| async move {
            log.send("run").unwrap();
            let_others_run().await;
            log.send("send").unwrap();
        };
        futures::future::join_all([(); 2].map(|()| tokio::spawn(connection(log.clone())))).await;
        assert_eq!(Vec::from_iter(steps.try_iter()), ["run", "run", "send", "send"]);

        let_others_run().await;
        assert!(futures::poll!(Box::pin(let_others_run())).is_ready());
    }
}
