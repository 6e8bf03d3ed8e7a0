//! A cluster under crashes, restarts, pauses, partitions, delays and duplicates, all drawn from one
//! seed. Its cohorts are real [`Node`](tidecache_cohort::node::Node)s, its coordinators real
//! [`Steward`](tidecache_coordinator::steward::Steward)s with the real
//! [`Routing`](tidecache_coordinator::routing::Routing), and its operator the real scaling policy.
//! The network, the API server, the tasks that carry messages, and clients are simulated.

mod bank;
mod chaos;
mod cohort;
mod coordinator;
mod history;
mod kubernetes;
mod moves;
mod network;
mod routing;
mod tracking;

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde::Serialize;
use tidecache_crds::{CacheClusterSpec, PoolSpec};

use self::{
    cohort::Pod,
    coordinator::Coordinator,
    history::History,
    kubernetes::Kubernetes,
    network::{Host, Message, Network},
};

const CLUSTER_ID: &str = "simulated";
const COORDINATORS: usize = 2;
const CHAOS_TIME: Duration = Duration::from_secs(20);
/// Once the faults end, all is healed, and the cluster has this long to be whole again.
const RECOVERY_TIME: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    /// Cohorts install any ring that comes, and not only a newer one.
    pub without_epoch_check: bool,
    /// Keep a line for each fault and each change of the ring.
    pub is_verbose: bool,
}

/// What happened in one run, or in many.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Counts {
    pub reads: u64,
    pub writes: u64,
    pub faults: u64,
    pub migrations: u64,
    pub abandoned_migrations: u64,
    pub failovers: u64,
    /// The migrations that began while another ran, and those that gave way to another.
    pub concurrent_migrations: u64,
    pub preempted_migrations: u64,
    /// The rings that committed pieces.
    pub commits: u64,
    /// The requests that were refused while a move's backlog was at its limit.
    pub slowed_requests: u64,
    pub silent_misses: u64,
    /// The transactions that read every account, and found the right total.
    pub audits: u64,
    /// The values that a tracking client has kept.
    pub tracked_copies: u64,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.reads += other.reads;
        self.writes += other.writes;
        self.faults += other.faults;
        self.migrations += other.migrations;
        self.abandoned_migrations += other.abandoned_migrations;
        self.failovers += other.failovers;
        self.concurrent_migrations += other.concurrent_migrations;
        self.preempted_migrations += other.preempted_migrations;
        self.commits += other.commits;
        self.slowed_requests += other.slowed_requests;
        self.silent_misses += other.silent_misses;
        self.audits += other.audits;
        self.tracked_copies += other.tracked_copies;
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Outcome {
    pub violation: Option<String>,
    pub counts: Counts,
    pub log: Vec<String>,
}

/// What a seed draws at its start.
struct Setting {
    link_bytes_per_second: f64,
    /// The size of every eighth key's value.
    large_value_bytes: usize,
    writes_fail: bool,
    /// Some cohorts move in one piece, as those of release 0.1.0 do.
    is_upgrading: bool,
}

impl Setting {
    fn draw(random: &mut Xoshiro256PlusPlus) -> Self {
        Self {
            link_bytes_per_second: [3e5, 1e6, 1e7, 1e8][random.random_range(0..4)],
            // Two of the smaller fill a window or a backlog. The larger is too long for a cell.
            large_value_bytes: if random.random_ratio(1, 16) { 132 << 10 } else { 36 << 10 },
            writes_fail: random.random(),
            is_upgrading: random.random_ratio(1, 8),
        }
    }
}

struct World {
    options: Options,
    setting: Setting,
    /// Requests come thick until then: a move or a fault has just begun.
    busy_until: Duration,
    random: Xoshiro256PlusPlus,
    now: Duration,
    /// There are two copies, and only one cohort fails at a time, so no write may be lost.
    is_careful: bool,
    spec: PoolSpec,
    network: Network,
    kubernetes: Kubernetes,
    coordinators: Vec<Coordinator>,
    pods: Vec<Pod>,
    history: History,
    outcome: Outcome,
}

/// The same seed always gives the same outcome.
pub fn run(seed: u64, options: Options) -> Outcome {
    let (is_careful, copies) = [(false, 1), (false, 2), (true, 2)][(seed % 3) as usize];
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut world = World {
        options,
        setting: Setting::draw(&mut random),
        busy_until: Duration::ZERO,
        random,
        now: Duration::ZERO,
        is_careful,
        spec: PoolSpec { copies, ..CacheClusterSpec::default().key_pool() },
        network: Network::default(),
        kubernetes: Kubernetes::default(),
        coordinators: Vec::new(),
        pods: Vec::new(),
        history: History::default(),
        outcome: Outcome::default(),
    };
    world.resize();
    (0..COORDINATORS).for_each(|number| world.start_coordinator(number));
    for first in [Message::Operate, Message::Request, Message::Strike] {
        world.after(Duration::ZERO, Host::Outside, first);
    }
    while world.outcome.violation.is_none() && !(world.is_calm() && world.history.is_done()) {
        let (host, message) = world.next_message();
        match host {
            _ if world.now > CHAOS_TIME + RECOVERY_TIME => {
                world.note_views();
                world.fail("the cluster did not recover".to_owned())
            }
            Host::Pod(pod) => world.deliver_to_cohort(pod, message),
            Host::Coordinator(number) => world.deliver_to_coordinator(number, message),
            Host::ApiServer => world.deliver_to_api_server(message),
            Host::Outside => world.deliver_outside(message),
        }
    }
    world.outcome
}

impl World {
    fn deliver_outside(&mut self, message: Message) {
        match message {
            Message::Operate => self.operate(),
            Message::Request => self.send_request(),
            Message::Answer(operation, answer) => self.check_answer(operation, answer),
            Message::Strike => self.strike_and_go_on(),
            Message::StrikeAt(victim) => self.strike(victim),
            Message::Mend(mend) => self.mend(mend),
            _ => {}
        }
    }

    fn is_calm(&self) -> bool {
        self.now >= CHAOS_TIME
    }

    fn up_to(&mut self, most_ms: u64) -> Duration {
        Duration::from_micros(self.random.random_range(1..=most_ms * 1000))
    }

    fn chance(&mut self, percent: u32) -> bool {
        self.random.random_ratio(percent, 100)
    }

    fn note(&mut self, line: impl FnOnce() -> String) {
        if self.options.is_verbose {
            self.outcome.log.push(format!("{:7.3} {}", self.now.as_secs_f64(), line()));
        }
    }

    fn fail(&mut self, violation: String) {
        self.outcome.violation.get_or_insert(format!("at {:.3?}, {violation}", self.now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_of_each_kind_passes_and_replays_exactly() {
        for seed in 0..3 {
            let options = Options { is_verbose: true, ..Options::default() };
            let outcome = run(seed, options);
            assert_eq!(outcome.violation, None, "{}", outcome.log.join("\n"));
            assert!(
                outcome.counts.reads > 100
                    && outcome.counts.migrations > 0
                    && outcome.counts.faults > 0
                    && outcome.counts.audits > 0
                    && outcome.counts.tracked_copies > 0
            );
            assert_eq!(run(seed, options), outcome);
        }
    }
}
