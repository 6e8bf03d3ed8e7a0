//! The time that a script has left, and why it was stopped.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use crate::{MAX_MEMORY_BYTES, Stopped};

/// The clock is read once in this many steps of work in Rust.
const STEPS_PER_CHECK: u32 = 256;

#[derive(Default)]
pub struct Meter {
    limit: Cell<Duration>,
    /// When the clock was first read, and when last.
    checks: Cell<Option<(Instant, Instant)>>,
    /// The longest time between two checks does not count: the machine may have been busy then.
    longest_gap: Cell<Duration>,
    steps: Cell<u32>,
    stopped: RefCell<Option<Stopped>>,
}

impl Meter {
    pub fn start(&self, limit: Duration) {
        self.limit.set(limit);
        self.checks.set(None);
        self.longest_gap.set(Duration::ZERO);
        self.steps.set(0);
        self.stopped.take();
    }

    pub fn check(&self) -> mlua::Result<()> {
        let now = Instant::now();
        let (first, last) = self.checks.get().unwrap_or((now, now));
        self.checks.set(Some((first, now)));
        self.longest_gap.set(self.longest_gap.get().max(now - last));
        if now - first > self.limit.get() + self.longest_gap.get() {
            let limit = self.limit.get();
            return Err(
                self.stop(Stopped(format!("the script ran for over its limit of {limit:?}")))
            );
        }
        Ok(())
    }

    #[inline]
    pub fn step(&self) -> mlua::Result<()> {
        self.steps.set(self.steps.get().wrapping_add(1));
        if self.steps.get().is_multiple_of(STEPS_PER_CHECK) { self.check() } else { Ok(()) }
    }

    /// Counts a step that builds bytes outside the interpreter, whose own limit cannot see them.
    #[inline]
    pub fn step_with(&self, bytes: usize) -> mlua::Result<()> {
        if bytes > MAX_MEMORY_BYTES { Err(self.stop(out_of_memory())) } else { self.step() }
    }

    pub fn stop(&self, reason: Stopped) -> mlua::Error {
        self.stopped.borrow_mut().get_or_insert(reason);
        mlua::Error::runtime("the script was stopped")
    }

    pub fn take_stop(&self) -> Option<Stopped> {
        self.stopped.take()
    }
}

pub fn out_of_memory() -> Stopped {
    Stopped(format!("the script used over its limit of {} MiB", MAX_MEMORY_BYTES >> 20))
}
