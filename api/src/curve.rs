//! The sizes at which a pool's hit curve is measured, and reading it between them.

use crate::v1::{CurvePoint, PoolSizing};

/// The sizes in cohorts, up to the first that is at least twice `max`: a quarter, a half, 1 to 6,
/// and then 8, 11, 16, 23 and so on, each √2 times the last.
pub fn sizes(max: usize) -> Vec<f64> {
    let large = (6..=24).map(|half_doublings| 2f64.powf(f64::from(half_doublings) / 2.0).round());
    let mut sizes = Vec::new();
    for size in [0.25, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0].into_iter().chain(large) {
        sizes.push(size);
        if size >= 2.0 * max as f64 {
            break;
        }
    }
    sizes
}

/// The height at `x` of the line through these points, which are in order of their `x`. The line is
/// level beyond its ends, and 0 if there is no point.
pub fn interpolate(points: impl IntoIterator<Item = (f64, f64)>, x: f64) -> f64 {
    let mut before = None;
    for (right, high) in points {
        if right >= x {
            return before.map_or(high, |(left, low): (f64, f64)| {
                low + (high - low) * (x - left) / (right - left)
            });
        }
        before = Some((right, high));
    }
    before.map_or(0.0, |(_, height)| height)
}

impl PoolSizing {
    pub fn hit_ratio_at(&self, cohorts: usize) -> f64 {
        self.at(cohorts, |point| point.hit_ratio)
    }

    pub fn saved_ratio_at(&self, cohorts: usize) -> f64 {
        self.at(cohorts, |point| point.saved_ratio)
    }

    fn at(&self, cohorts: usize, height: fn(&CurvePoint) -> f64) -> f64 {
        interpolate(self.curve.iter().map(|point| (point.cohorts, height(point))), cohorts as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sizes_reach_twice_max() {
        assert_eq!(sizes(1), [0.25, 0.5, 1.0, 2.0]);
        assert_eq!(sizes(8)[7..], [6.0, 8.0, 11.0, 16.0]);
        assert_eq!(sizes(1024).last(), Some(&2048.0));
    }

    #[test]
    fn a_curve_is_straight_between_its_points_and_level_beyond_them() {
        let at = |x| interpolate([(1.0, 10.0), (3.0, 20.0)], x);
        assert_eq!([0.0, 1.0, 2.0, 3.0, 9.0].map(at), [10.0, 10.0, 15.0, 20.0, 20.0]);
    }
}
