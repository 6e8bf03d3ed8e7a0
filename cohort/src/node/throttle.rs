//! Measures a tenant's request rate in one cohort, and holds it to that cohort's part of its limit.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;

/// A tenant that has been idle may send this long's worth of requests at once.
const BURST: Duration = Duration::from_secs(1);
/// The time in which a change of request rate is 63% reflected.
const RATE_TIME_CONSTANT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Throttle {
    /// What a request costs; 0 with no limit.
    interval_ns: AtomicU64,
    /// The uptime until which the requests so far have been paid for.
    paid_until_ns: AtomicU64,
    /// The requests since the rate was last updated.
    requests: AtomicU64,
    refusals: AtomicU64,
    refused_reads: AtomicU64,
    rates: Mutex<Rates>,
}

/// The rates are in requests a second.
#[derive(Default)]
struct Rates {
    limit: f64,
    /// The part of `limit` that goes with this cohort's slots.
    by_slots: f64,
    here: f64,
    elsewhere: f64,
}

impl Throttle {
    /// A limit of 0 is none. `part` is this cohort's part of the ring.
    pub fn set_limit(&self, limit: f64, part: f64) {
        self.change(|rates| {
            rates.limit = limit;
            rates.by_slots = limit * part;
        });
    }

    /// A hot key can have whatever the tenant does not use elsewhere.
    pub fn set_rate_elsewhere(&self, rate: f64) {
        self.change(|rates| rates.elsewhere = rate);
    }

    fn change(&self, change: impl FnOnce(&mut Rates)) {
        let rates = &mut *self.rates.lock();
        change(rates);
        let allowed = rates.by_slots.max(rates.limit - rates.elsewhere).max(rates.limit * 1e-4);
        let interval_ns = if rates.limit > 0.0 { (1e9 / allowed).max(1.0) as u64 } else { 0 };
        if self.interval_ns.swap(interval_ns, Relaxed) > 2 * interval_ns {
            self.paid_until_ns.store(0, Relaxed);
        }
    }

    /// Whether so many requests may run now. A transaction longer than a burst runs after a rest.
    #[inline]
    pub fn admit(&self, requests: u64, uptime: Duration) -> bool {
        let cost_ns = self.interval_ns.load(Relaxed).saturating_mul(requests);
        let now_ns = uptime.as_nanos() as u64;
        let pay = |until_ns: u64| {
            let later_ns = until_ns.max(now_ns).saturating_add(cost_ns);
            (until_ns <= now_ns || later_ns - now_ns <= BURST.as_nanos() as u64).then_some(later_ns)
        };
        let is_admitted =
            cost_ns == 0 || self.paid_until_ns.fetch_update(Relaxed, Relaxed, pay).is_ok();
        if !is_admitted {
            self.refusals.fetch_add(requests, Relaxed);
        }
        is_admitted
    }

    /// Counts requests that have run.
    #[inline]
    pub fn count(&self, requests: u64) {
        self.requests.fetch_add(requests, Relaxed);
    }

    pub fn update_rate(&self, elapsed: Duration) {
        let recent = self.requests.swap(0, Relaxed) as f64 / elapsed.as_secs_f64().max(1e-3);
        let kept = (-elapsed.div_duration_f64(RATE_TIME_CONSTANT)).exp();
        let here = &mut self.rates.lock().here;
        *here = Some(*here * kept + recent * (1.0 - kept))
            .filter(|&rate| rate >= 1e-3)
            .unwrap_or_default();
    }

    pub fn rate(&self) -> f64 {
        self.rates.lock().here
    }

    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }

    /// Counts refused requests that would have been a hit or a miss.
    pub fn count_refused_reads(&self, reads: u64) {
        self.refused_reads.fetch_add(reads, Relaxed);
    }

    pub fn refused_reads(&self) -> u64 {
        self.refused_reads.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers a request each millisecond for ten seconds.
    fn admitted(limit: f64, part: f64, elsewhere: f64) -> usize {
        let throttle = Throttle::default();
        throttle.set_limit(limit, part);
        throttle.set_rate_elsewhere(elsewhere);
        let admitted =
            (1..=10_000).filter(|&ms| throttle.admit(1, Duration::from_millis(ms))).count();
        assert_eq!(admitted as u64 + throttle.refusals(), 10_000);
        admitted
    }

    #[test]
    fn a_cohort_admits_its_part_or_what_the_others_leave_and_one_burst() {
        assert_eq!(admitted(0.0, 0.25, 0.0), 10_000);
        assert_eq!(admitted(100.0, 0.25, 500.0), 25 * 11 - 1);
        assert_eq!(admitted(100.0, 0.25, 20.0), 80 * 11 - 1);
    }

    #[test]
    fn a_transaction_longer_than_a_burst_runs_and_is_paid_for() {
        let throttle = Throttle::default();
        throttle.set_limit(10.0, 1.0);
        let asked = [(50, 1), (1, 4), (1, 6)]
            .map(|(requests, s)| throttle.admit(requests, Duration::from_secs(s)));
        assert_eq!(asked, [true, false, true]);
    }
}
