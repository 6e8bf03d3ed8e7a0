//! A bucket's floor, as this cohort knows it: no new manifest may name a piece with a lower id.
//!
//! A repair pass removes only pieces below the floor. It first stores the floor on the origins, and
//! then tells every home, which answers with the pieces that it is committing. A cohort that becomes
//! a home later reads the floor from the origins. So each commit is either seen or refused.

use parking_lot::Mutex;
use tidecache_bucket::{Bucket, Error, Id};

#[derive(Default)]
pub struct Floor {
    known: Mutex<Id>,
    /// The last epoch in which the origins were asked.
    read_in: tokio::sync::Mutex<Option<u64>>,
}

impl Floor {
    /// The floor may be higher than this, on a cohort that is no home or has committed nothing.
    pub fn known(&self) -> Id {
        *self.known.lock()
    }

    pub fn learn(&self, floor: Id) {
        let mut known = self.known.lock();
        *known = floor.max(*known);
    }

    /// The floor, for a cohort that is a home in this epoch.
    pub async fn current(&self, store: &Bucket, epoch: u64) -> Result<Id, Error> {
        let mut read_in = self.read_in.lock().await;
        if *read_in < Some(epoch) {
            self.learn(store.floor().await?);
            *read_in = Some(epoch);
        }
        Ok(self.known())
    }
}
