//! A lock for each key, which takes no memory while nobody wants it.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::striped::names::Name;

/// Those who wait for a key get it in the order in which they came.
#[derive(Default)]
pub struct KeyLocks(Mutex<HashMap<Name, Arc<tokio::sync::Mutex<()>>>>);

pub struct KeyGuard<'a> {
    locks: &'a KeyLocks,
    name: &'a Name,
    guard: Option<OwnedMutexGuard<()>>,
}

impl KeyLocks {
    pub async fn lock<'a>(&'a self, name: &'a Name) -> KeyGuard<'a> {
        let mut held = KeyGuard { locks: self, name, guard: None };
        let lock = self.0.lock().entry(name.clone()).or_default().clone();
        held.guard = Some(lock.lock_owned().await);
        held
    }
}

impl Drop for KeyGuard<'_> {
    fn drop(&mut self) {
        let mut locks = self.locks.0.lock();
        self.guard = None;
        if locks.get(self.name).is_some_and(|lock| Arc::strong_count(lock) == 1) {
            locks.remove(self.name);
        }
    }
}
