//! When a call that has failed is made again.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use tokio::time::Instant;

use crate::{Error, Kind, Result};

/// The retries that an origin can have saved up.
const BUDGET_RETRIES: u32 = 200;

/// How hard an origin is tried. Each pause is twice the last, plus jitter of up to as much again.
#[derive(Debug, Clone, Copy)]
pub struct Policy {
    pub read_attempts: usize,
    pub write_attempts: usize,
    pub first_pause: Duration,
    pub longest_pause: Duration,
    /// No further attempt begins this long after the first has failed.
    pub patience: Duration,
}

impl Policy {
    /// The policy for an origin that has the only copy. If a fifth of attempts fail, one call in
    /// ten million does.
    pub const SOLE_COPY: Self = Self {
        read_attempts: 10,
        write_attempts: 10,
        first_pause: Duration::from_millis(25),
        longest_pause: Duration::from_millis(500),
        patience: Duration::from_secs(15),
    };

    /// The policy for one origin of an erasure-coded bucket. A read soon turns to parity instead,
    /// but a write may have no spare origin to turn to.
    pub const WITH_PARITY: Self = Self {
        read_attempts: 4,
        write_attempts: 10,
        first_pause: Duration::from_millis(10),
        longest_pause: Duration::from_millis(150),
        patience: Duration::from_secs(10),
    };
}

/// One origin's policy and budget. A retry spends one from the budget, and an answer earns one back,
/// so an origin that is down soon gets a single attempt for each call.
pub(crate) struct Retrier {
    policy: Policy,
    budget: AtomicU32,
}

/// The retries that one call has left.
pub(crate) struct Retries<'a> {
    retrier: &'a Retrier,
    attempts: usize,
    /// The pauses to come, and when the first attempt failed.
    backoff: Option<(ExponentialBackoff, Instant)>,
}

impl Retrier {
    pub fn new(policy: Policy) -> Self {
        Self { policy, budget: AtomicU32::new(BUDGET_RETRIES) }
    }

    pub fn for_read(&self) -> Retries<'_> {
        Retries { retrier: self, attempts: self.policy.read_attempts, backoff: None }
    }

    pub fn for_write(&self) -> Retries<'_> {
        Retries { retrier: self, attempts: self.policy.write_attempts, backoff: None }
    }

    /// Passes an attempt's outcome through, and adds to the budget if the origin answered.
    pub fn noted<T>(&self, outcome: Result<T>) -> Result<T> {
        if outcome.as_ref().err().is_none_or(Error::is_lasting) {
            let earn = |saved| (saved < BUDGET_RETRIES).then_some(saved + 1);
            let _ = self.budget.fetch_update(Relaxed, Relaxed, earn);
        }
        outcome
    }
}

impl Retries<'_> {
    /// Waits until the next attempt is due, or gives the error back if there is to be none.
    pub async fn pause_after(&mut self, error: Error) -> Result<()> {
        if !matches!(error.kind, Kind::NotDone | Kind::Unknown) {
            return Err(error);
        }
        let Retrier { policy, budget } = self.retrier;
        let (pauses, first_failure) = self.backoff.get_or_insert_with(|| {
            let pauses = ExponentialBuilder::new()
                .with_min_delay(policy.first_pause)
                .with_max_delay(policy.longest_pause)
                .with_max_times(self.attempts.saturating_sub(1))
                .with_jitter()
                .with_jitter_seed(tidecache_machine::random());
            (pauses.build(), Instant::now())
        });
        let spend = || budget.fetch_update(Relaxed, Relaxed, |saved| saved.checked_sub(1)).is_ok();
        match pauses.next() {
            Some(pause) if first_failure.elapsed() < policy.patience && spend() => {
                tracing::debug!("trying again in {pause:?}, because {error}");
                tokio::time::sleep(pause).await;
                Ok(())
            }
            _ => Err(error),
        }
    }

    /// Repeats a call for which any number of attempts does no more than one.
    pub async fn run<T, F>(&mut self, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        loop {
            match self.retrier.noted(attempt().await) {
                Ok(answer) => return Ok(answer),
                Err(error) => self.pause_after(error).await?,
            }
        }
    }
}
