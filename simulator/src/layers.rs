//! Edge cohorts in racks, with the product's two layers, under the three experiments of Kaynar et
//! al. Their trace is not public in a form with racks, so each workload here is synthetic.
//!
//! A read costs the time of one block on the slowest link that it crosses.

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde::Serialize;
use tidecache_layers::{Found, Layer, Layers, Start};

use crate::zipf::Zipf;

const RACKS: usize = 10;
/// The capacity of each rack.
const CAPACITY_BLOCKS: usize = 1000;
const BLOCK_BYTES: u64 = 4 << 20;
/// The paper's links, in Gbit/s for one rack: to its clients, to other racks, and to the origin.
const NEAR_GBITS: f64 = 40.0;
const PEER_GBITS: f64 = 12.0;
const CONGESTED_GBITS: f64 = PEER_GBITS / 15.0;
const ORIGIN_GBITS: f64 = 6.0;
/// A quarter as many come first, and are not timed.
const READS: usize = 400_000;
const FIXED_PERCENTS: [usize; 11] = [0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Experiment {
    /// All reads come from one rack, and from halfway on from another.
    MovingLoad,
    /// Every rack reads the same blocks, and one's link is congested for the middle half.
    Congestion,
    /// This part of a block's reads comes from the rack that it belongs to.
    Locality(f64),
}

impl Experiment {
    pub const ALL: [Self; 4] =
        [Self::MovingLoad, Self::Congestion, Self::Locality(1.0), Self::Locality(0.8)];

    pub fn name(self) -> String {
        match self {
            Self::MovingLoad => "moving-load".to_owned(),
            Self::Congestion => "congestion".to_owned(),
            Self::Locality(part) => format!("locality-{:.0}", 100.0 * part),
        }
    }

    /// How many blocks there are, and the exponent of their popularity.
    fn blocks(self) -> (usize, f64) {
        let pool = RACKS * CAPACITY_BLOCKS;
        match self {
            // One rack's share of the work, which is twice its cache.
            Self::MovingLoad => (2 * CAPACITY_BLOCKS, 0.7),
            Self::Congestion => (pool * 6 / 5, 1.0),
            Self::Locality(_) => (pool, 0.7),
        }
    }

    fn reader(self, block: usize, progress: f64, rng: &mut StdRng) -> usize {
        match self {
            Self::MovingLoad => [1, 4][usize::from(progress >= 0.5)],
            Self::Locality(part) if rng.random_bool(part) => block % RACKS,
            _ => rng.random_range(0..RACKS),
        }
    }

    fn peer_gbits(self, racks: [usize; 2], progress: f64) -> f64 {
        let is_congested =
            self == Self::Congestion && racks.contains(&4) && (0.25..0.75).contains(&progress);
        if is_congested { CONGESTED_GBITS } else { PEER_GBITS }
    }
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub experiment: String,
    /// The mean time of a read.
    pub adaptive_ms: f64,
    /// The paper's static 50/50, and the same if either layer may use the other's free room.
    pub even_ms: f64,
    pub lending_even_ms: f64,
    pub best_fixed_ms: f64,
    /// The near layer's, in every rack.
    pub best_fixed_percent: usize,
    /// The adaptive split of each rack, at each hundredth of the run.
    pub near_percents: Vec<[usize; RACKS]>,
}

fn block_time(gbits: f64) -> Duration {
    Duration::from_secs_f64(8.0 * BLOCK_BYTES as f64 / (gbits * 1e9))
}

/// Reads through one layer of a rack. `miss` gives the time of getting the block from elsewhere.
fn read(
    racks: &mut [Layers<usize, ()>],
    (rack, layer): (usize, Layer),
    block: usize,
    miss: impl FnOnce(&mut [Layers<usize, ()>]) -> Duration,
) -> Duration {
    let found = racks[rack].access(block, layer, BLOCK_BYTES);
    if found == Found::Hit {
        return block_time(NEAR_GBITS);
    }
    let took = miss(racks);
    let rack = &mut racks[rack];
    if layer == Layer::Home || found == Found::Reuse {
        rack.count_miss(layer, took);
    }
    rack.insert(block, layer, BLOCK_BYTES, ());
    while rack.evict().is_some() {}
    took
}

fn run(experiment: Experiment, start: Start, seed: u64) -> (f64, Vec<[usize; RACKS]>) {
    let racks = &mut [(); RACKS].map(|()| Layers::new(CAPACITY_BLOCKS as u64 * BLOCK_BYTES, start));
    let (blocks, exponent) = experiment.blocks();
    let rng = &mut StdRng::seed_from_u64(seed);
    let law = Zipf::new(blocks, exponent);
    let homes = Vec::from_iter((0..blocks).map(|_| rng.random_range(0..RACKS)));
    let warm_up = READS / 4;
    let mut total = Duration::ZERO;
    let mut splits = Vec::new();
    for step in 0..warm_up + READS {
        let progress = step.saturating_sub(warm_up) as f64 / READS as f64;
        let block = law.draw(rng);
        let reader = experiment.reader(block, progress, rng);
        let home = homes[block];
        let at_home =
            |racks: &mut _| read(racks, (home, Layer::Home), block, |_| block_time(ORIGIN_GBITS));
        let link = block_time(experiment.peer_gbits([reader, home], progress));
        let took = match reader == home {
            true => at_home(racks),
            false => read(racks, (reader, Layer::Near), block, |racks| at_home(racks).max(link)),
        };
        if step >= warm_up {
            total += took;
            splits.extend(
                (step % (READS / 100) == 0).then(|| racks.each_ref().map(Layers::near_percent)),
            );
        }
    }
    (1000.0 * total.as_secs_f64() / READS as f64, splits)
}

/// Runs the same reads under the adaptive split, from 50/50, and under each tenth as a fixed one.
pub fn compare(experiment: Experiment, seed: u64) -> Outcome {
    let fixed =
        FIXED_PERCENTS.map(|percent| (run(experiment, Start::Fixed(percent), seed).0, percent));
    let (best_fixed_ms, best_fixed_percent) =
        fixed.into_iter().fold(fixed[0], |a, b| if b.0 < a.0 { b } else { a });
    let (adaptive_ms, near_percents) = run(experiment, Start::Adaptive(50), seed);
    Outcome {
        experiment: experiment.name(),
        adaptive_ms,
        even_ms: run(experiment, Start::Rigid(50), seed).0,
        lending_even_ms: fixed[5].0,
        best_fixed_ms,
        best_fixed_percent,
        near_percents,
    }
}
