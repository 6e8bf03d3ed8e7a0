//! Counts this coordinator's read-through calls, for the metrics, the log and the status.

use std::{collections::VecDeque, time::Duration};

use parking_lot::Mutex;
use tidecache_api::{internal::ReadThroughReport, v1::ReadThroughStatus};
use tokio::{sync::watch, time::Instant};

use crate::metrics::Metrics;

const REPORT_EVERY: Duration = Duration::from_millis(500);
/// The status calls this much of the past recent.
const RECENT: Duration = Duration::from_secs(60);
/// Failures get at most one line of the log in this time.
const LOG_EVERY: Duration = Duration::from_secs(10);
const MAX_REASON_BYTES: usize = 256;

pub struct Monitor {
    metrics: Metrics,
    calls: Mutex<Calls>,
    report: watch::Sender<ReadThroughReport>,
}

/// The counts, and when to log them. It reads no clock.
#[derive(Default)]
struct Calls {
    total: Counts,
    /// The totals at the ticks that found them changed, oldest first, until they are not recent.
    history: VecDeque<(Duration, Counts)>,
    /// The totals before the recent calls.
    earlier: Counts,
    last_reason: String,
    last_warning: Option<Warning>,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Counts {
    calls: u64,
    failures: u64,
    time_us: u64,
}

struct Warning {
    at: Duration,
    /// All failures until then.
    failures: u64,
    reason: String,
}

impl Monitor {
    pub fn new(metrics: Metrics) -> Self {
        let first = ReadThroughReport { coordinator: rand::random(), ..Default::default() };
        Self { metrics, calls: Mutex::default(), report: watch::Sender::new(first) }
    }

    pub fn reports(&self) -> watch::Receiver<ReadThroughReport> {
        self.report.subscribe()
    }

    pub fn note_call(&self, took: Duration, failure: Option<&str>) {
        self.metrics.note_read_through(took, failure.is_some());
        self.calls.lock().note(took, failure);
    }

    /// Keeps the log and the report up to date. Runs until it is dropped.
    pub async fn run(&self) {
        let started = Instant::now();
        loop {
            tokio::time::sleep(REPORT_EVERY).await;
            let (status, warning) = self.calls.lock().tick(started.elapsed());
            if let Some(warning) = warning {
                tracing::warn!("{warning}");
            }
            let status = Some(status).filter(|status| status.calls > 0);
            self.report.send_if_modified(|report| {
                let has_changed = report.status != status;
                report.sequence += u64::from(has_changed);
                report.status = status;
                has_changed
            });
        }
    }
}

impl Calls {
    fn note(&mut self, took: Duration, failure: Option<&str>) {
        self.total.calls += 1;
        self.total.time_us += took.as_micros() as u64;
        if let Some(reason) = failure {
            self.total.failures += 1;
            reason[..reason.floor_char_boundary(MAX_REASON_BYTES)]
                .clone_into(&mut self.last_reason);
        }
    }

    /// Returns the status, and a line for the log if one is due.
    fn tick(&mut self, now: Duration) -> (ReadThroughStatus, Option<String>) {
        if self.history.back().map_or(self.earlier, |&(_, counts)| counts) != self.total {
            self.history.push_back((now, self.total));
        }
        while let Some((_, counts)) = self.history.pop_front_if(|(at, _)| *at + RECENT <= now) {
            self.earlier = counts;
        }
        let warning = self.warn(now);
        let recent_failures = self.total.failures - self.earlier.failures;
        // The status has the logged reason, which changes seldom: a condition repeats it, and each
        // change of that is a write to the API server.
        let logged = self.last_warning.as_ref().filter(|_| recent_failures > 0);
        let status = ReadThroughStatus {
            calls: self.total.calls,
            failures: self.total.failures,
            recent_calls: self.total.calls - self.earlier.calls,
            recent_failures,
            recent_time_us: self.total.time_us - self.earlier.time_us,
            failure: logged.map(|warning| warning.reason.clone()).unwrap_or_default(),
        };
        (status, warning)
    }

    /// The line names no key and no URL, since either may hold a secret.
    fn warn(&mut self, now: Duration) -> Option<String> {
        let last = self.last_warning.as_ref();
        let unlogged = self.total.failures - last.map_or(0, |last| last.failures);
        if unlogged == 0 || last.is_some_and(|last| now < last.at + LOG_EVERY) {
            return None;
        }
        let reason = self.last_reason.clone();
        let line = match unlogged {
            1 => format!("a read-through call has failed: {reason}"),
            _ => format!("{unlogged} read-through calls have failed; the last: {reason}"),
        };
        self.last_warning = Some(Warning { at: now, failures: self.total.failures, reason });
        Some(line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fifty_failures_make_two_lines_that_count_them_all_and_are_recent_for_a_minute() {
        let mut calls = Calls::default();
        let mut lines = Vec::new();
        let mut failing_seconds = Vec::new();
        for second in 0..100 {
            for _ in 0..if second < 5 { 10 } else { 0 } {
                calls.note(Duration::from_millis(2), Some("500"));
            }
            let (status, line) = calls.tick(Duration::from_secs(second));
            lines.extend(line.map(|line| (second, line)));
            failing_seconds.extend(status.is_failing().then_some(second));
            assert_eq!(status.failure == "500", status.is_failing());
            assert_eq!(status.recent_time_us, 2000 * status.recent_calls);
        }
        let line = |count| format!("{count} read-through calls have failed; the last: 500");
        assert_eq!(lines, [(0, line(10)), (10, line(40))]);
        assert_eq!(failing_seconds, Vec::from_iter(0..64));
    }
}
