//! The metrics of commands that had to wait, and of silent cohorts.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use prometheus_client::{
    metrics::{counter::Counter, family::Family},
    registry::Registry,
};
use tidecache_api::v1::Pool;

use super::{Labels, gauges, in_pool};
use crate::routing::{Cause, Tally};

/// The labels are in the order of [`Cause`].
const CAUSES: [&str; 5] = ["held", "moved", "unreachable", "silent", "slow"];

/// A cohort's name, and its link's flag for as long as there is a link.
type Silence = (String, Weak<AtomicBool>);

/// Clones share the counts.
#[derive(Clone, Default)]
pub struct Waits {
    counts: [Counter; CAUSES.len()],
    seconds: [Counter<f64, AtomicU64>; CAUSES.len()],
    silent_misses: Counter,
    silent_failures: Counter,
    silences: Arc<Mutex<Vec<Silence>>>,
}

impl Waits {
    pub fn note(&self, cause: Cause, took: Duration, tally: &Tally) {
        self.counts[cause as usize].inc();
        self.seconds[cause as usize].inc_by(took.as_secs_f64());
        self.silent_misses.inc_by(tally.silent_misses);
        self.silent_failures.inc_by(tally.silent_failures);
    }

    pub fn silence_of(&self, cohort: &str) -> Arc<AtomicBool> {
        let flag = Arc::default();
        let mut all = self.silences.lock();
        all.retain(|(name, flag)| name != cohort && flag.strong_count() > 0);
        all.push((cohort.to_owned(), Arc::downgrade(&flag)));
        flag
    }

    pub fn register(&self, all: &mut Registry) {
        let counts = Family::<Labels, Counter>::default();
        let seconds = Family::<Labels, Counter<f64, AtomicU64>>::default();
        for (n, cause) in CAUSES.into_iter().enumerate() {
            let labels = vec![("cause", cause.to_owned())];
            counts.get_or_create(&labels).inc_by(self.counts[n].get());
            seconds.get_or_create(&labels).inc_by(self.seconds[n].get());
        }
        all.register("waits", "Clients' batches that a cohort did not run at once", counts);
        all.register("wait_seconds", "The time that those batches took", seconds);
        all.register(
            "silent_misses",
            "Reads that missed because their cohort was silent",
            self.silent_misses.clone(),
        );
        all.register(
            "silent_failures",
            "Commands that failed because their cohort was silent",
            self.silent_failures.clone(),
        );
        let silences = self.silences.lock();
        let silent = silences.iter().filter_map(|(name, flag)| {
            Some((in_pool(Pool::Keys, "cohort", name), flag.upgrade()?.load(Relaxed).into()))
        });
        all.register("cohort_silent", "Whether it leaves commands unanswered", gauges(silent));
    }
}
