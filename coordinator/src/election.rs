//! How a coordinator comes to lead.

use tokio::sync::watch;

/// A coordinator's end of whatever picks the one that changes the rings.
#[derive(Clone)]
pub struct Election {
    pub is_leader: watch::Receiver<bool>,
    /// For each pool, whether its ring needs changing.
    pub demand: watch::Sender<[bool; 2]>,
}

impl Election {
    /// One whose outcome does not depend on demand.
    pub fn decided_by(is_leader: watch::Receiver<bool>) -> Self {
        Self { is_leader, demand: watch::Sender::default() }
    }
}
