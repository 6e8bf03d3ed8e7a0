//! Adds up every coordinator's calls, from the reports that cohorts pass on. Pure.

use std::{
    collections::{BTreeMap, HashMap},
    net::SocketAddr,
};

use tidecache_api::{internal::ReadThroughReport, v1::ReadThroughStatus};

/// What each cohort last passed on, by its control address.
#[derive(Default)]
pub struct Relayed(HashMap<SocketAddr, Vec<ReadThroughReport>>);

impl Relayed {
    pub fn replace(&mut self, cohort: SocketAddr, reports: Vec<ReadThroughReport>) {
        if reports.is_empty() {
            self.0.remove(&cohort);
        } else {
            self.0.insert(cohort, reports);
        }
    }

    /// Forgets what came from cohorts that are no longer followed.
    pub fn retain(&mut self, is_followed: impl Fn(&SocketAddr) -> bool) {
        self.0.retain(|cohort, _| is_followed(cohort));
    }

    /// The sum of each coordinator's newest report, `own` among them.
    pub fn total(&self, own: &ReadThroughReport) -> ReadThroughStatus {
        let mut newest = BTreeMap::new();
        for report in self.0.values().flatten().chain([own]) {
            let known = newest.entry(report.coordinator).or_insert(report);
            if report.sequence > known.sequence {
                *known = report;
            }
        }
        let mut total = ReadThroughStatus::default();
        for status in newest.values().filter_map(|report| report.status.as_ref()) {
            total.calls += status.calls;
            total.failures += status.failures;
            total.recent_calls += status.recent_calls;
            total.recent_failures += status.recent_failures;
            total.recent_time_us += status.recent_time_us;
            if total.failure.is_empty() {
                total.failure.clone_from(&status.failure);
            }
        }
        total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_coordinator_counts_once_by_its_newest_report_until_no_cohort_has_one() {
        let report = |coordinator, sequence, calls| {
            let status = Some(ReadThroughStatus { calls, ..ReadThroughStatus::default() });
            ReadThroughReport { coordinator, sequence, status }
        };
        let cohort = |port| SocketAddr::from(([127, 0, 0, 1], port));
        let own = report(1, 9, 5);
        let mut relayed = Relayed::default();
        relayed.replace(cohort(1), vec![report(1, 8, 4), report(2, 3, 30)]);
        relayed.replace(cohort(2), vec![report(2, 2, 20), report(3, 1, 100)]);
        assert_eq!(relayed.total(&own).calls, 135);
        relayed.replace(cohort(2), Vec::new());
        assert_eq!(relayed.total(&own).calls, 35);
        relayed.retain(|_| false);
        assert_eq!(relayed.total(&own).calls, 5);
    }
}
