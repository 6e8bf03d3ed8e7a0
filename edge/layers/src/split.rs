//! Chooses how much of the capacity is the near layer's.

use crate::Layer;

/// The capacity is divided in hundredths.
pub const STEPS: usize = 100;
/// The most that the split moves in one period, which bounds the evictions that follow.
const MAX_MOVE: usize = 5;
/// The weight of a new sample in the mean latency of a layer's misses.
const GAIN: f64 = 1.0 / 32.0;

pub struct Split {
    pub near_percent: usize,
    /// For each layer, its reuses by the hundredths of the capacity that they would have needed.
    reuses: [[f64; STEPS + 1]; 2],
    miss_seconds: [Option<f64>; 2],
}

impl Split {
    pub fn new(near_percent: usize) -> Self {
        Self { near_percent, reuses: [[0.0; STEPS + 1]; 2], miss_seconds: [None; 2] }
    }

    pub fn count_reuse(&mut self, layer: Layer, steps: usize) {
        self.reuses[layer as usize][steps.min(STEPS)] += 1.0;
    }

    pub fn count_miss(&mut self, layer: Layer, seconds: f64) {
        let mean = self.miss_seconds[layer as usize].get_or_insert(seconds);
        *mean += GAIN * (seconds - *mean);
    }

    /// The time that the counted reuses would have lost to misses under a split.
    fn cost(&self, near_percent: usize) -> f64 {
        let layers =
            self.reuses.iter().zip(self.miss_seconds).zip([near_percent, STEPS - near_percent]);
        // Until a layer has missed, its misses count as much as the other's.
        let known = self.miss_seconds.into_iter().flatten().next().unwrap_or(1.0);
        layers
            .map(|((reuses, seconds), size)| {
                reuses[size + 1..].iter().sum::<f64>() * seconds.unwrap_or(known)
            })
            .sum()
    }

    /// Ends a period: moves toward the cheapest split, the nearest of equals, and halves the counts.
    pub fn adapt(&mut self) {
        let now = self.near_percent;
        let costs = Vec::from_iter((0..=STEPS).map(|split| self.cost(split)));
        let best = (0..=STEPS).min_by(|&a, &b| {
            costs[a].total_cmp(&costs[b]).then(a.abs_diff(now).cmp(&b.abs_diff(now)))
        });
        self.near_percent = best.unwrap_or(now).clamp(now.saturating_sub(MAX_MOVE), now + MAX_MOVE);
        self.reuses.iter_mut().flatten().for_each(|count| *count /= 2.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_moves_five_a_period_toward_the_layer_whose_misses_cost_more_and_then_stays() {
        let path = |near_seconds| {
            let mut split = Split::new(50);
            split.count_miss(Layer::Near, near_seconds);
            split.count_miss(Layer::Home, 1.0);
            split.count_reuse(Layer::Near, 62);
            split.count_reuse(Layer::Home, 58);
            [(); 4].map(|()| {
                split.adapt();
                split.near_percent
            })
        };
        assert_eq!([path(2.0), path(0.5)], [[55, 60, 62, 62], [45, 42, 42, 42]]);
    }
}
