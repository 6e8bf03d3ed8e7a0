//! Paces copying and freeing by the clients' latency.
//!
//! Background work and clients take turns. A client's request waits for the clients before it and
//! for one turn of background work, so that turn is kept to a share of the clients' own: when their
//! turn takes 400 µs, the next 200 µs go to copying. With no clients, it goes at full speed.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

/// However quick the clients are, the work gets this much a turn, so that it ends.
const SHORTEST_TURN: Duration = Duration::from_micros(50);
const LONGEST_TURN: Duration = Duration::from_millis(1);
const LEAST_BATCH_BYTES: usize = 8 << 10;
const MOST_BATCH_BYTES: usize = 256 << 10;
/// Clients are taken to be there for this long after their last request.
const CLIENTS_STAY: Duration = Duration::from_millis(20);

/// Set by each client's request.
#[derive(Default)]
pub struct Demand(AtomicBool);

impl Demand {
    #[inline]
    pub fn note(&self) {
        if !self.0.load(Relaxed) {
            self.0.store(true, Relaxed);
        }
    }
}

pub struct Pace<'a> {
    demand: &'a Demand,
    clients_seen_at: Option<Instant>,
    turn: Duration,
    /// The work done in this turn, and when the present step of it began.
    worked: Duration,
    step_began_at: Instant,
    batch_bytes: usize,
}

impl<'a> Pace<'a> {
    pub fn new(demand: &'a Demand) -> Self {
        Self {
            demand,
            clients_seen_at: None,
            turn: SHORTEST_TURN,
            worked: Duration::ZERO,
            step_began_at: Instant::now(),
            batch_bytes: LEAST_BATCH_BYTES,
        }
    }

    /// Begins a step, and gives the size of a batch that would take about half a turn.
    pub fn begin_step(&mut self) -> usize {
        self.step_began_at = Instant::now();
        self.batch_bytes
    }

    /// Ends a step. If the turn is over, it returns once the clients have had theirs.
    pub async fn end_step(&mut self) {
        let ended_at = Instant::now();
        let took = ended_at - self.step_began_at;
        let change = self.batch_bytes / 8;
        self.batch_bytes = match took > self.turn / 2 {
            true => LEAST_BATCH_BYTES.max(self.batch_bytes - change),
            false => MOST_BATCH_BYTES.min(self.batch_bytes + change),
        };
        self.worked += took;
        if self.worked < self.turn {
            return;
        }
        if self.clients_seen_at.is_some() {
            // The clients of another process on this core come first too.
            std::thread::yield_now();
        }
        tokio::task::yield_now().await;
        let now = Instant::now();
        if self.demand.0.swap(false, Relaxed) {
            self.clients_seen_at = Some(now);
        }
        self.clients_seen_at.take_if(|at| now > *at + CLIENTS_STAY);
        self.turn = match self.clients_seen_at {
            Some(_) => {
                ((self.turn * 3 + (now - ended_at) / 2) / 4).clamp(SHORTEST_TURN, LONGEST_TURN)
            }
            None => LONGEST_TURN,
        };
        self.worked = Duration::ZERO;
    }
}
