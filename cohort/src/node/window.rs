//! How much of a move may be on its way at once.
//!
//! A held piece waits for all that is on its way, so the window is kept to what the link and the
//! target clear in [`MOST_DELAY`]. It grows while batches are acknowledged promptly, and is halved
//! when one has queued for longer than that.

use std::{collections::VecDeque, time::Duration};

use tidecache_store::Time;

const MOST_DELAY: Duration = Duration::from_millis(10);
const LEAST_BYTES: usize = 64 << 10;
const MOST_BYTES: usize = 4 << 20;

struct Sent {
    sequence: u64,
    bytes: usize,
    at: Time,
}

pub struct Window {
    in_flight: VecDeque<Sent>,
    in_flight_bytes: usize,
    limit_bytes: usize,
    /// The shortest round trip so far, which is taken to have had no queueing.
    shortest: Duration,
    /// Batches before this one were sent under a larger window, so their delay is no news.
    halved_before: u64,
}

impl Window {
    pub fn new() -> Self {
        Self {
            in_flight: VecDeque::new(),
            in_flight_bytes: 0,
            limit_bytes: LEAST_BYTES,
            shortest: Duration::MAX,
            halved_before: 0,
        }
    }

    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes
    }

    pub fn is_full(&self) -> bool {
        self.in_flight_bytes >= self.limit_bytes
    }

    /// Whether a batch that has been sent has also been acknowledged.
    pub fn has_delivered(&self, sequence: u64) -> bool {
        self.in_flight.front().is_none_or(|oldest| oldest.sequence > sequence)
    }

    /// How long the oldest batch on its way has waited.
    pub fn longest_wait(&self, now: Time) -> Duration {
        self.in_flight.front().map_or(Duration::ZERO, |oldest| between(oldest.at, now))
    }

    pub fn send(&mut self, sequence: u64, bytes: usize, now: Time) {
        self.in_flight.push_back(Sent { sequence, bytes, at: now });
        self.in_flight_bytes += bytes;
    }

    /// The target has stored this batch and all before it.
    pub fn acknowledge(&mut self, sequence: u64, now: Time) {
        while let Some(sent) = self.in_flight.pop_front_if(|sent| sent.sequence <= sequence) {
            self.in_flight_bytes -= sent.bytes;
            let round_trip = between(sent.at, now);
            self.shortest = self.shortest.min(round_trip);
            if round_trip <= self.shortest + MOST_DELAY {
                self.limit_bytes = MOST_BYTES.min(self.limit_bytes + sent.bytes);
            } else if sent.sequence >= self.halved_before {
                self.limit_bytes = LEAST_BYTES.max(self.limit_bytes / 2);
                self.halved_before = self.in_flight.back().unwrap_or(&sent).sequence + 1;
            }
        }
    }
}

fn between(earlier: Time, later: Time) -> Duration {
    Duration::from_micros(later.0.saturating_sub(earlier.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The longest that a batch waits, once the window has found its size, and the link's use.
    fn over_link(bytes_per_us: u64) -> (Duration, f64) {
        const BATCH_BYTES: usize = 16 << 10;
        const LATENCY_US: u64 = 500;
        let mut window = Window::new();
        let mut arrivals = VecDeque::new();
        let mut now = 0;
        let mut free_at = 0;
        let mut longest = Duration::ZERO;
        for sequence in 0..20_000 {
            while window.is_full() {
                let (acknowledged, at) = arrivals.pop_front().unwrap();
                now = at;
                if sequence > 10_000 {
                    longest = longest.max(window.longest_wait(Time(now)));
                }
                window.acknowledge(acknowledged, Time(now));
            }
            window.send(sequence, BATCH_BYTES, Time(now));
            free_at = free_at.max(now) + BATCH_BYTES as u64 / bytes_per_us;
            arrivals.push_back((sequence, free_at + LATENCY_US));
        }
        (longest, (20_000 * (BATCH_BYTES as u64 / bytes_per_us)) as f64 / free_at as f64)
    }

    #[test]
    fn a_link_of_any_speed_is_kept_busy_with_a_short_queue() {
        for bytes_per_us in [10, 100, 1000] {
            let (longest, busy) = over_link(bytes_per_us);
            assert!(longest < 3 * MOST_DELAY && busy > 0.95, "{longest:?}, {busy}");
        }
    }
}
