//! A request that goes round the whole ring, one command at a time.

use tidecache_api::{
    command::{Action, Cursor, Task, Walk},
    reply::Reply,
};

use crate::Host;

pub struct Walker {
    walk: Walk,
    total: u64,
}

impl Walker {
    /// On a cohort, the walk covers that cohort's own keys.
    pub fn new(task: Task, from: Cursor, host: &impl Host) -> Self {
        Self { walk: Walk { task, from, own_only: host.cohort().is_some() }, total: 0 }
    }

    /// The next step.
    pub fn action(&self) -> Action<'static> {
        Action::Walk(self.walk)
    }

    /// Takes a step's reply.
    pub fn advance(&mut self, reply: &Reply) -> Progress {
        let Reply::Walked { next, count, .. } = *reply else { return Progress::Failed };
        self.total += count;
        self.walk.from = next.unwrap_or_default();
        if next.is_some() { Progress::Unfinished } else { Progress::Finished { total: self.total } }
    }
}

pub enum Progress {
    Unfinished,
    Finished { total: u64 },
    Failed,
}
