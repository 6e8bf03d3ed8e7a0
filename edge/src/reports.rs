//! Where the parts of a cohort meet its report: any of them can ask for an early one.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::Relaxed},
};

use tidecache_api::internal::Report;
use tokio::sync::{Notify, watch};

pub struct Reports {
    /// Each coordinator that follows the cohort has a receiver.
    pub latest: watch::Sender<Report>,
    hurried: Notify,
    nbd_clients: AtomicU32,
}

/// Counts an NBD connection in the report until it is dropped.
pub struct NbdClient(Arc<Reports>);

impl Reports {
    pub fn new(first: Report) -> Self {
        Self { latest: watch::Sender::new(first), hurried: Notify::new(), nbd_clients: 0.into() }
    }

    /// Asks for a report ahead of the next periodic one.
    pub fn hurry(&self) {
        self.hurried.notify_one();
    }

    /// Completes when an early report has been asked for.
    pub async fn hurried(&self) {
        self.hurried.notified().await;
    }

    /// How many NBD connections have chosen a volume.
    pub fn nbd_clients(&self) -> u32 {
        self.nbd_clients.load(Relaxed)
    }

    pub fn count_nbd_client(self: &Arc<Self>) -> NbdClient {
        self.nbd_clients.fetch_add(1, Relaxed);
        // The operator must hear of the client before it next chooses a cohort to remove.
        self.hurry();
        NbdClient(self.clone())
    }
}

impl Drop for NbdClient {
    fn drop(&mut self) {
        self.0.nbd_clients.fetch_sub(1, Relaxed);
    }
}
