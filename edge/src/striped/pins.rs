//! The pieces and uploads that transfers in progress depend on. Nothing removes these.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tidecache_bucket::Id;

#[derive(Clone, Default)]
pub struct Pins(Arc<Mutex<HashMap<Id, usize>>>);

/// Holds some ids until it is dropped.
pub struct Pin {
    pins: Pins,
    ids: Vec<Id>,
}

impl Pins {
    pub fn pin(&self, ids: impl IntoIterator<Item = Id>) -> Pin {
        let ids = Vec::from_iter(ids);
        let mut counts = self.0.lock();
        ids.iter().for_each(|&id| *counts.entry(id).or_default() += 1);
        Pin { pins: self.clone(), ids }
    }

    pub fn all(&self) -> Vec<Id> {
        self.0.lock().keys().copied().collect()
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut counts = self.pins.0.lock();
        for id in &self.ids {
            match counts.get_mut(id) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(counts.remove(id)),
            }
        }
    }
}
