//! The misses at each size over a sliding window, kept as sixteen periods.

use std::collections::VecDeque;

use tidecache_api::curve::interpolate;

pub const PERIODS: usize = 16;

/// An estimate of one size's misses and of their cost, each made in two ways.
///
/// Two sizes sample different keys, so their direct estimates differ by chance even where they miss
/// alike, and that would pass for hits to be gained. The chained estimate is that of the size below
/// plus the difference on the keys that both sample, which is then exactly 0.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    pub direct: Missed,
    pub chained: Missed,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Missed {
    pub reads: f64,
    pub cost: f64,
}

impl Missed {
    pub fn add(&mut self, reads: f64, cost_of_each: f64) {
        self.reads += reads;
        self.cost += reads * cost_of_each;
    }
}

impl From<Counts> for [f64; 4] {
    fn from(Counts { direct, chained }: Counts) -> Self {
        [direct.reads, direct.cost, chained.reads, chained.cost]
    }
}

impl From<[f64; 4]> for Counts {
    fn from([reads, cost, chained_reads, chained_cost]: [f64; 4]) -> Self {
        Self {
            direct: Missed { reads, cost },
            chained: Missed { reads: chained_reads, cost: chained_cost },
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Period {
    pub seconds: f64,
    /// Every read, as if nothing were cached.
    pub all: Missed,
    /// The counts for each size.
    pub counts: Vec<Counts>,
}

impl Period {
    pub fn new(sizes: usize) -> Self {
        Self { counts: vec![Counts::default(); sizes], ..Self::default() }
    }

    /// Adds a part of another's counts, and none of its time.
    pub fn add(&mut self, other: &Self, part: f64) {
        self.all.reads += part * other.all.reads;
        self.all.cost += part * other.all.cost;
        for (ours, &theirs) in self.counts.iter_mut().zip(&other.counts) {
            let [before, more] = [*ours, theirs].map(<[f64; 4]>::from);
            *ours = std::array::from_fn(|n| before[n] + part * more[n]).into();
        }
    }

    /// The same period, which was measured at the sizes `from`, at the sizes `to`.
    pub fn at_sizes(&self, from: &[f64], to: &[f64]) -> Self {
        let at = |&size: &f64| {
            let figure = |n: usize| {
                let heights = self.counts.iter().map(|&counts| <[f64; 4]>::from(counts)[n]);
                interpolate(from.iter().copied().zip(heights), size)
            };
            Counts::from(std::array::from_fn(figure))
        };
        Self { counts: to.iter().map(at).collect(), ..*self }
    }
}

#[derive(Debug, Default)]
pub struct History {
    /// The periods, newest first.
    pub periods: VecDeque<Period>,
}

impl History {
    /// Adds the latest counts, and forgets the periods that have left the window.
    pub fn push(&mut self, latest: &Period, window_seconds: f64) {
        match self.periods.front_mut() {
            Some(open) if open.seconds < window_seconds / PERIODS as f64 => {
                open.add(latest, 1.0);
                open.seconds += latest.seconds;
            }
            _ => self.periods.push_front(latest.clone()),
        }
        let in_window = self.parts(window_seconds).take_while(|&(_, part)| part > 0.0).count();
        self.periods.truncate(in_window.min(PERIODS + 2));
    }

    /// Adds another cohort's periods, which end at the same moment as these.
    pub fn merge(&mut self, theirs: impl Iterator<Item = Period>) {
        for (place, period) in theirs.take(PERIODS + 2).enumerate() {
            match self.periods.get_mut(place) {
                Some(ours) => {
                    ours.add(&period, 1.0);
                    ours.seconds = ours.seconds.max(period.seconds);
                }
                None => self.periods.push_back(period),
            }
        }
    }

    pub fn total(&self, sizes: usize, window_seconds: f64) -> Period {
        let mut total = Period::new(sizes);
        for (period, part) in self.parts(window_seconds) {
            total.add(period, part);
            total.seconds += period.seconds;
        }
        Period { seconds: total.seconds.min(window_seconds), ..total }
    }

    /// Each period, and how much of it is within the window.
    fn parts(&self, window_seconds: f64) -> impl Iterator<Item = (&Period, f64)> {
        self.periods.iter().scan(window_seconds, |left, period| {
            let part = (*left / period.seconds.max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
            *left -= period.seconds;
            Some((period, part))
        })
    }
}
