//! Whole edge cohorts, over origins and a network that misbehave.
//!
//! ```text
//! clients ─ S3 ─▶ cohorts ◀─ gRPC, over `network` ─▶ cohorts ─▶ `origins`
//!                    ▲ rings and leases from `pool`       `chaos` strikes all of them
//! ```
//!
//! The cohorts are the product's own, with their retries, chores, repair passes and disks. They run
//! on one thread whose clock jumps from timer to timer. Every read is checked against `history`.
//! Once the faults have ended, `audit` reads every key from cold caches, and looks for garbage.

mod audit;
mod chaos;
mod clients;
mod cohorts;
mod history;
mod network;
mod origins;
mod pool;
mod setting;

use std::{ops::Range, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde::Serialize;
pub use tidecache_edge::Shortcut;
use tidecache_machine::Simulation;
use tokio::time::{Instant, sleep, timeout};

use self::{cohorts::Cohort, history::History, origins::Origin, setting::Setting};

const CHAOS_TIME: Duration = Duration::from_secs(25);
/// No call that a fault has held up is carried out later than this after the last fault.
const MAX_LATENESS: Duration = Duration::from_secs(20);
/// A run that has not ended by then is stuck.
const RUN_TIMEOUT: Duration = Duration::from_secs(400);

#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    pub shortcut: Option<Shortcut>,
    /// Keep a log of faults, rings, requests and the origins' writes.
    pub is_verbose: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Counts {
    pub requests: u64,
    pub failed_requests: u64,
    pub completed_uploads: u64,
    pub origin_calls: u64,
    /// Writes that an origin carried out after their sender had given up.
    pub late_writes: u64,
    pub crashes: u64,
    pub rings: u64,
}

impl std::ops::AddAssign<&Self> for Counts {
    fn add_assign(&mut self, other: &Self) {
        self.requests += other.requests;
        self.failed_requests += other.failed_requests;
        self.completed_uploads += other.completed_uploads;
        self.origin_calls += other.origin_calls;
        self.late_writes += other.late_writes;
        self.crashes += other.crashes;
        self.rings += other.rings;
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    pub violation: Option<String>,
    pub counts: Counts,
    pub log: Vec<String>,
}

/// What the parts of one run share.
struct World {
    options: Options,
    setting: Setting,
    began: Instant,
    random: Mutex<SmallRng>,
    origins: Vec<Origin>,
    /// The running process of each pod, if it has one.
    cohorts: Mutex<Vec<Option<Arc<Cohort>>>>,
    history: Mutex<History>,
    outcome: Mutex<Outcome>,
}

pub fn run(seed: u64, options: Options) -> Outcome {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let runtime = runtime.expect("a runtime without I/O takes nothing from the system");
    let _context = runtime.enter();
    let machine = Simulation::begin(seed);
    let mut random = SmallRng::seed_from_u64(!seed);
    let setting = Setting::draw(&mut random);
    let world = Arc::new(World {
        options,
        began: Instant::now(),
        origins: (0..setting.origins).map(|_| Origin::default()).collect(),
        setting,
        random: random.into(),
        cohorts: Mutex::default(),
        history: Mutex::default(),
        outcome: Mutex::default(),
    });
    world.note(|| format!("{:?}", world.setting));
    let ended = runtime.block_on(timeout(RUN_TIMEOUT, live(&world, &machine)));
    if let Err(violation) = ended.unwrap_or_else(|_| Err("the run is stuck".to_owned())) {
        world.fail(violation);
    }
    // The cohorts refer to the world, so they would never be freed with it.
    world.cohorts.lock().clear();
    std::mem::take(&mut *world.outcome.lock())
}

async fn live(world: &Arc<World>, machine: &Simulation) -> Result<(), String> {
    let disks = cohorts::Disks::new().map_err(|error| format!("no folder for disks: {error}"))?;
    for pod in 0..cohorts::PODS {
        world.start_cohort(pod, &disks)?;
    }
    let pool = pool::Pool::start(world);
    let clients = futures::future::join_all((0..clients::CLIENTS).map(|n| clients::run(world, n)));
    let (struck, _) = futures::join!(chaos::run(world, machine, &disks, &pool), clients);
    struck?;
    sleep(MAX_LATENESS).await;
    audit::run(world, machine, &disks, &pool).await
}

impl World {
    fn now(&self) -> Duration {
        self.began.elapsed()
    }

    fn is_calm(&self) -> bool {
        self.now() >= CHAOS_TIME
    }

    fn below(&self, count: usize) -> usize {
        self.random.lock().random_range(0..count)
    }

    fn chance(&self, per_thousand: u32) -> bool {
        self.random.lock().random_ratio(per_thousand, 1000)
    }

    /// Whether a fault that strikes so many calls in a thousand strikes this one.
    fn strikes(&self, per_thousand: u32) -> bool {
        !self.is_calm() && self.chance(per_thousand)
    }

    fn span(&self, ms: Range<u64>) -> Duration {
        Duration::from_millis(self.random.lock().random_range(ms))
    }

    fn count(&self, add: impl FnOnce(&mut Counts)) {
        add(&mut self.outcome.lock().counts);
    }

    fn note(&self, line: impl FnOnce() -> String) {
        if self.options.is_verbose {
            let line = format!("{:7.3} {}", self.now().as_secs_f64(), line());
            self.outcome.lock().log.push(line);
        }
    }

    fn fail(&self, violation: String) {
        self.note(|| format!("VIOLATION: {violation}"));
        let violation = format!("at {:.3?}, {violation}", self.now());
        self.outcome.lock().violation.get_or_insert(violation);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_seeds_pass_and_replay_exactly() {
        for seed in 0..3 {
            let options = Options { is_verbose: true, ..Options::default() };
            let outcome = run(seed, options);
            assert_eq!(outcome.violation, None, "{}", outcome.log.join("\n"));
            assert!(outcome.counts.requests > 10 && outcome.counts.rings > 3);
            assert!(run(seed, options) == outcome, "seed {seed} does not replay");
        }
    }
}
