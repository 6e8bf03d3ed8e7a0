//! A store, with retries and with checks on its answers.

mod list;
mod probe;
mod read;
mod uploads;
mod write;

use std::sync::{Arc, atomic::AtomicBool};

use self::probe::Findings;
pub use self::probe::{Change, PROBE_PREFIX};
use crate::{Policy, Promises, Result, Store, retry::Retrier};

/// A clone shares the retry budget, and what has been learnt of the store.
#[derive(Clone)]
pub struct Origin {
    store: Arc<dyn Store>,
    shared: Arc<Shared>,
}

struct Shared {
    retrier: Retrier,
    findings: Findings,
    /// The store has given an intact object an ETag that looks like an MD5 and is not its MD5.
    has_other_etags: AtomicBool,
}

impl Origin {
    pub fn new(store: Arc<dyn Store>, policy: Policy) -> Self {
        let shared = Shared {
            retrier: Retrier::new(policy),
            findings: Findings::new(store.promises()),
            has_other_etags: AtomicBool::new(false),
        };
        Self { store, shared: shared.into() }
    }

    /// Refuses a key that the store could never hold.
    pub fn check_key(&self, key: &str) -> Result<()> {
        self.store.check_key(key)
    }

    pub fn promises(&self) -> Promises {
        self.store.promises()
    }

    /// Makes the store ready for use, and clears what a crash left half-written.
    pub async fn prepare(&self) -> Result<()> {
        self.store.prepare().await
    }

    fn retrier(&self) -> &Retrier {
        &self.shared.retrier
    }
}
