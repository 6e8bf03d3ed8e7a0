//! What edge cohorts take from the machine: the date, random numbers, and threads for calls that
//! block. A [`Simulation`] replaces all three on its own thread, so that a seed replays.
//!
//! Code that a simulation runs measures spans of time with `tokio::time`, which can be paused.
//!
//! This crate depends on no other crate of the project.

use std::{
    cell::RefCell,
    io,
    marker::PhantomData,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use tokio::time::Instant;

/// Every simulation begins on 1 January 2026.
const FIRST_DATE: Duration = Duration::from_secs(1_767_225_600);

struct Simulated {
    began: Instant,
    /// What the wall clock would have shown at `began`.
    date: SystemTime,
    random: SmallRng,
}

thread_local! {
    static SIMULATED: RefCell<Option<Simulated>> = const { RefCell::new(None) };
}

fn simulated<T>(read: impl FnOnce(&mut Simulated) -> T) -> Option<T> {
    SIMULATED.with_borrow_mut(|simulated| simulated.as_mut().map(read))
}

/// The wall clock, which can jump either way.
pub fn now() -> SystemTime {
    simulated(|machine| machine.date + machine.began.elapsed()).unwrap_or_else(SystemTime::now)
}

/// How long this thread's simulation has run, if it has one.
pub fn simulated_uptime() -> Option<Duration> {
    simulated(|machine| machine.began.elapsed())
}

pub fn random() -> u64 {
    simulated(|machine| machine.random.random()).unwrap_or_else(rand::random)
}

/// Runs work that blocks, such as a write to the disk. It goes on if the caller is dropped.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    if simulated_uptime().is_some() {
        let done = work();
        tokio::task::yield_now().await;
        return done;
    }
    tokio::task::spawn_blocking(work).await?
}

/// Replaces the machine on this thread until it is dropped.
pub struct Simulation(PhantomData<*const ()>);

impl Simulation {
    /// Call it within a runtime that has one thread and a paused clock.
    pub fn begin(seed: u64) -> Self {
        SIMULATED.set(Some(Simulated {
            began: Instant::now(),
            date: UNIX_EPOCH + FIRST_DATE,
            random: SmallRng::seed_from_u64(seed),
        }));
        Self(PhantomData)
    }

    /// Makes the wall clock jump. Timers are not moved.
    pub fn set_date(&self, date: SystemTime) {
        simulated(|machine| machine.date = date - machine.began.elapsed());
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        SIMULATED.set(None);
    }
}
