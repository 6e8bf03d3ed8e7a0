//! Passes each coordinator's read-through figures on to the others, which all watch this cohort.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tidecache_api::internal::ReadThroughReport;

/// The newest report of one coordinator. It is passed on until this is dropped.
pub type Latest = Arc<Mutex<Option<ReadThroughReport>>>;

#[derive(Default)]
pub struct Relay(Mutex<Vec<Weak<Mutex<Option<ReadThroughReport>>>>>);

impl Relay {
    /// Makes a place for a coordinator that has begun to watch.
    pub fn join(&self) -> Latest {
        let latest = Latest::default();
        let mut all = self.0.lock();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&latest));
        latest
    }

    pub fn reports(&self) -> Vec<ReadThroughReport> {
        self.0.lock().iter().filter_map(|latest| latest.upgrade()?.lock().clone()).collect()
    }
}
