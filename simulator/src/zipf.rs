//! Popularity by Zipf's law.

use rand::RngExt;

/// Draws ranks from 0.
pub struct Zipf(Vec<f64>);

impl Zipf {
    pub fn new(objects: usize, exponent: f64) -> Self {
        let add = |sum: &mut f64, rank| {
            *sum += (rank as f64).powf(-exponent);
            Some(*sum)
        };
        Self((1..=objects).scan(0.0, add).collect())
    }

    pub fn draw(&self, rng: &mut impl RngExt) -> usize {
        let wanted = rng.random::<f64>() * self.0[self.0.len() - 1];
        self.0.partition_point(|&sum| sum < wanted)
    }
}
