//! How many coordinators there should be, by the processor time that they use.

use std::{collections::VecDeque, time::Duration};

use tidecache_crds::CacheClusterSpec;

/// One is removed only if the rest would average no more than this share of their target. The gap up
/// to 1 is what stops flapping.
const SCALE_IN_SHARE: f64 = 0.7;

#[derive(Debug, Default)]
pub struct CoordinatorPolicy {
    /// When each number of coordinators was last needed. Later entries have smaller numbers.
    needed: VecDeque<(Duration, usize)>,
}

impl CoordinatorPolicy {
    /// The number to run. `cores` is what all of them use together, if each has said so, and `now`
    /// is measured from any fixed moment.
    pub fn decide(
        &mut self,
        spec: &CacheClusterSpec,
        running: usize,
        cores: Option<f64>,
        now: Duration,
    ) -> usize {
        let coordinators = &spec.coordinators;
        let targets = cores.map(|cores| cores * 1000.0 / coordinators.target_millicores as f64);
        let needed = match targets.filter(|_| !self.needed.is_empty()) {
            Some(targets) if targets > running as f64 => targets.ceil() as usize,
            Some(targets) => running.min((targets / SCALE_IN_SHARE).ceil() as usize),
            None => running,
        };
        self.needed.retain(|&(_, earlier)| earlier > needed);
        self.needed.push_back((now, needed));
        let since = now.saturating_sub(spec.scaling.scale_in_after.0);
        self.needed.retain(|&(at, _)| at >= since);
        let most_needed = self.needed.front().map_or(needed, |&(_, count)| count);
        most_needed.clamp(coordinators.replicas as usize, coordinators.most_replicas() as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coordinators_come_at_once_with_the_load_and_go_after_scale_in_after() {
        let mut spec = CacheClusterSpec::default();
        spec.coordinators.max_replicas = Some(6);
        let mut policy = CoordinatorPolicy::default();
        let mut running = 2;
        let steps = [
            (0, Some(0.1), 2),
            (10, Some(3.2), 4),
            (20, Some(50.0), 6),
            (30, None, 6),
            (329, Some(2.0), 6),
            (331, Some(2.0), 3),
            (1000, Some(1.5), 3),
            (2000, Some(0.0), 2),
        ];
        for (second, cores, expected) in steps {
            running = policy.decide(&spec, running, cores, Duration::from_secs(second));
            assert_eq!(running, expected, "at {second} s");
        }
    }
}
