//! What recent calls say of an origin. Pure.

use std::time::Duration;

/// The weight of a new sample in the moving averages: one minus the paper's α.
const GAIN: f32 = 0.125;
/// Added to every deadline, so that the jitter of a near origin is not taken for slowness.
const SLACK_MS: f32 = 100.0;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Health {
    /// The moving average of its chunk fetches, or the time of its last other call before the first.
    pub latency_ms: f32,
    deviation_ms: f32,
    has_fetched: bool,
    /// Why its last call failed, if it did.
    pub failure: Option<String>,
    /// The origin answers a request for a range with the whole value, so it is no longer sent any.
    pub ignores_range: bool,
}

impl Health {
    pub(super) fn note_fetch(&mut self, took: Duration) {
        if !std::mem::replace(&mut self.has_fetched, true) {
            self.start_from(took);
        }
        let error = took.as_secs_f32() * 1000.0 - self.latency_ms;
        self.latency_ms += GAIN * error;
        self.deviation_ms += GAIN * (error.abs() - self.deviation_ms);
    }

    pub(super) fn note_other_call(&mut self, took: Duration) {
        if !self.has_fetched {
            self.start_from(took);
        }
    }

    fn start_from(&mut self, took: Duration) {
        self.latency_ms = took.as_secs_f32() * 1000.0;
        self.deviation_ms = self.latency_ms / 4.0;
    }

    /// After this long, a fetch is unusually slow for this origin.
    pub(crate) fn usual_limit_ms(&self) -> f32 {
        2.0 * self.latency_ms + 4.0 * self.deviation_ms + SLACK_MS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_fetches_move_the_average_once_there_has_been_one() {
        let mut health = Health::default();
        let ms = Duration::from_millis;
        health.note_other_call(ms(50));
        assert_eq!(health.latency_ms, 50.0);
        health.note_fetch(ms(500));
        health.note_other_call(ms(50));
        health.note_fetch(ms(1000));
        assert_eq!(health.latency_ms, 562.5);
    }
}
