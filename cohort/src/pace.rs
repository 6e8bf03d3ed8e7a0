//! Paces copying and freeing by the clients' latency.
//!
//! Background work and clients take turns. A client's request waits for the clients before it and
//! for one turn of background work, so that turn is kept to half of the clients' own: when their
//! turns take 400 µs, the next 200 µs go to copying. With no clients, it goes at full speed.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::{runtime::Handle, sync::Notify, task::yield_now, time::timeout};

/// However quick the clients are, the work gets this much a turn, so that it ends.
const SHORTEST_TURN: Duration = Duration::from_micros(50);
const LONGEST_TURN: Duration = Duration::from_micros(400);
const LEAST_BATCH_BYTES: usize = 8 << 10;
const MOST_BATCH_BYTES: usize = 256 << 10;
/// Clients are taken to be there for this long after their last request.
const CLIENTS_STAY: Duration = Duration::from_millis(20);

/// The flag is set by each client's request.
#[derive(Default)]
pub struct Demand {
    is_there: AtomicBool,
    has_come: Notify,
}

impl Demand {
    #[inline]
    pub fn note(&self) {
        if !self.is_there.load(Relaxed) {
            self.is_there.store(true, Relaxed);
            self.has_come.notify_waiters();
        }
    }
}

pub struct Pace<'a> {
    demand: &'a Demand,
    has_one_thread: bool,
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
            has_one_thread: Handle::current().metrics().num_workers() == 1,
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
        self.let_clients_run().await;
        let now = Instant::now();
        if self.demand.is_there.swap(false, Relaxed) {
            self.clients_seen_at = Some(now);
        }
        self.clients_seen_at.take_if(|at| now > *at + CLIENTS_STAY);
        let share = (now - ended_at) / 2;
        self.turn = match self.clients_seen_at {
            Some(_) => ((3 * self.turn + share) / 4).clamp(SHORTEST_TURN, LONGEST_TURN),
            None => LONGEST_TURN,
        };
        self.worked = Duration::ZERO;
    }

    async fn let_clients_run(&self) {
        let has_come = self.demand.has_come.notified();
        yield_now().await;
        // On one core, the clients may all be waiting for another process there, such as the move's
        // other cohort. The kernel would let it run only after some milliseconds, unless this sleeps.
        let are_elsewhere = self.clients_seen_at.is_some() && !self.demand.is_there.load(Relaxed);
        if self.has_one_thread && are_elsewhere {
            let _ = timeout(LONGEST_TURN, has_come).await;
        }
    }
}
