//! What this coordinator has lately seen, for the console: a sample a second, and ranges that moved.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use serde::Serialize;
use tidecache_api::{
    ring::Ring,
    v1::{ClusterStatus, Pool},
};
use tokio::{sync::watch, time::MissedTickBehavior};

use super::Admin;
use crate::metrics::latency::Counts;

const SAMPLE_EVERY: Duration = Duration::from_secs(1);
const MAX_SAMPLES: usize = 600;
const MAX_MOVES: usize = 30;
/// At most this many ranges of one move are marked on the ring.
const MAX_MOVED_RANGES: usize = 256;
const MAX_PIECE_GAP_MS: u64 = 6000;

/// Clones share it.
#[derive(Clone, Default)]
pub struct History(Arc<Mutex<Past>>);

/// The oldest sample comes first. Times are in milliseconds since 1970.
#[derive(Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Past {
    now_ms: u64,
    samples: VecDeque<Sample>,
    moves: VecDeque<Move>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
struct Sample {
    at_ms: u64,
    /// Each pool's request rate.
    rates: [f32; 2],
    /// Each pool's hit ratio, or `None` if nothing was read.
    hit_ratios: [Option<f32>; 2],
    /// The median and the 99th percentile of what this coordinator routed.
    latency_ms: [Option<f32>; 2],
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
struct Move {
    at_ms: u64,
    pool: &'static str,
    from: String,
    to: String,
    how: How,
    slots: usize,
    ranges: Vec<(u16, u16)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
enum How {
    Migrated,
    /// The range went from an owner that was fenced, to its replica.
    FailedOver,
    /// The range went from an owner that was fenced, to a cohort that had none of the entries.
    Lost,
}

/// The counts at the last sample.
#[derive(Default)]
struct Sampler {
    refused_reads: Option<u64>,
    /// Hits and misses, by cohort.
    reads: HashMap<String, [u64; 2]>,
    rounds: Counts,
}

impl History {
    pub fn past(&self) -> Past {
        Past { now_ms: now_ms(), ..self.0.lock().clone() }
    }

    /// Runs until it is dropped.
    pub async fn keep(&self, admin: Admin) {
        let mut sampler = Sampler::default();
        let mut ticks = tokio::time::interval(SAMPLE_EVERY);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let sample = async {
            loop {
                ticks.tick().await;
                let rounds = admin.metrics.round_counts();
                let sample = sampler.sample(&admin.status.borrow(), rounds, now_ms());
                push(&mut self.0.lock().samples, sample, MAX_SAMPLES);
            }
        };
        let [keys, edge] =
            Pool::ALL.map(|pool| self.follow(pool, admin.rings[pool as usize].clone()));
        tokio::join!(sample, keys, edge);
    }

    async fn follow(&self, pool: Pool, mut rings: watch::Receiver<Arc<Ring>>) {
        let mut before = rings.borrow_and_update().clone();
        while rings.changed().await.is_ok() {
            let after = rings.borrow_and_update().clone();
            for moved in moves(pool, &before, &after, now_ms()) {
                note(&mut self.0.lock().moves, moved);
            }
            before = after;
        }
    }
}

impl Sampler {
    fn sample(&mut self, status: &ClusterStatus, rounds: Counts, at_ms: u64) -> Sample {
        let mut rates = [0.0; 2];
        let mut reads = [[0; 2]; 2];
        let before = std::mem::take(&mut self.reads);
        for cohort in status.cohorts.iter().filter(|cohort| cohort.is_reporting()) {
            let pool = cohort.pool() as usize;
            let now = [cohort.hits, cohort.misses];
            // What a cohort counted before it was first seen belongs to no second.
            let then = before.get(&cohort.name).unwrap_or(&now);
            (0..2).for_each(|kind| reads[pool][kind] += now[kind].saturating_sub(then[kind]));
            rates[pool] += cohort.requests_per_second as f32;
            self.reads.insert(cohort.name.clone(), now);
        }
        // A read that a tenant's rate refused was no hit, so it counts with the misses.
        let refused = status.refused_reads();
        let refused_before = self.refused_reads.replace(refused).unwrap_or(refused);
        reads[Pool::Keys as usize][1] += refused.saturating_sub(refused_before);
        let hit_ratio = |[hits, misses]: [u64; 2]| {
            (hits + misses > 0).then(|| hits as f32 / (hits + misses) as f32)
        };
        let recent = rounds.since(&std::mem::replace(&mut self.rounds, rounds));
        let latency_ms =
            [0.5, 0.99].map(|part| Some(1000.0 * recent.quantile_seconds(part)? as f32));
        Sample { at_ms, rates, hit_ratios: reads.map(hit_ratio), latency_ms }
    }
}

/// One for each pair of cohorts between which some slot changed hands.
fn moves(pool: Pool, before: &Ring, after: &Ring, at_ms: u64) -> Vec<Move> {
    let mut by_pair = BTreeMap::<_, Vec<(u16, u16)>>::new();
    let mut old = before.holdings().peekable();
    for (range, to, _) in after.holdings() {
        while let Some(&(was, from, replica)) = old.peek() {
            if from.incarnation != to.incarnation {
                let how = match replica.map(|replica| replica.incarnation) {
                    _ if !before.is_fenced(from.incarnation) => How::Migrated,
                    Some(replica) if replica == to.incarnation => How::FailedOver,
                    _ => How::Lost,
                };
                let overlap = (was.first.max(range.first), was.last.min(range.last));
                by_pair.entry((&from.name, &to.name, how)).or_default().push(overlap);
            }
            old.next_if(|_| was.last <= range.last);
            if was.last >= range.last {
                break;
            }
        }
    }
    let described = by_pair.into_iter().map(|((from, to, how), mut ranges)| {
        let slots = ranges.iter().map(|&(first, last)| usize::from(last - first) + 1).sum();
        ranges.truncate(MAX_MOVED_RANGES);
        Move { at_ms, pool: pool.name(), from: from.clone(), to: to.clone(), how, slots, ranges }
    });
    described.collect()
}

/// The pieces of one migration are shown as one move.
fn note(recent: &mut VecDeque<Move>, mut newest: Move) {
    let is_earlier_piece = |it: &Move| {
        (it.pool, &it.from, &it.to, it.how) == (newest.pool, &newest.from, &newest.to, newest.how)
            && newest.at_ms < it.at_ms + MAX_PIECE_GAP_MS
    };
    if let Some(earlier) = recent.iter().position(is_earlier_piece).and_then(|n| recent.remove(n)) {
        newest.slots += earlier.slots;
        newest.ranges.splice(..0, earlier.ranges);
        newest
            .ranges
            .dedup_by(|next, last| (last.1 + 1 == next.0).then(|| last.1 = next.1).is_some());
        newest.ranges.truncate(MAX_MOVED_RANGES);
    }
    push(recent, newest, MAX_MOVES);
}

fn push<T>(recent: &mut VecDeque<T>, newest: T, most: usize) {
    recent.drain(..(recent.len() + 1).saturating_sub(most));
    recent.push_back(newest);
}

fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}

#[cfg(test)]
mod tests {
    use tidecache_api::{
        ring::{Member, Ports},
        slot::SlotRange,
        v1::CohortStatus,
    };

    use super::*;

    #[test]
    fn a_move_has_just_the_slots_that_changed_hands() {
        let member = |name: &str, incarnation| {
            let name = name.into();
            let host = [127, 0, 0, 1].into();
            Member { name, incarnation, host, ports: Ports::default() }
        };
        let range = |first, last| SlotRange { first, last };
        let one = Ring::empty("id").reassigned(&[SlotRange::ALL], &member("a", 1));
        let two = one.reassigned(&[range(10, 19), range(100, 100)], &member("b", 2));
        let three = two.reassigned(&[range(15, 100)], &member("c", 3));
        let between = |before, after| {
            let all = moves(Pool::Keys, before, after, 0).into_iter();
            Vec::from_iter(all.map(|one| (one.from + &one.to, one.slots, one.ranges)))
        };
        assert_eq!(between(&one, &two), [("ab".into(), 11, vec![(10, 19), (100, 100)])]);
        assert_eq!(
            between(&two, &three),
            [("ac".into(), 80, vec![(20, 99)]), ("bc".into(), 6, vec![(15, 19), (100, 100)])]
        );
        assert_eq!(between(&two, &two), []);
        let how = |before: &Ring| moves(Pool::Keys, before, &one, 0)[0].how;
        let replicated = two.with_replica(&[range(10, 19), range(100, 100)], Some(&member("a", 1)));
        assert_eq!(
            [two.clone(), two.fencing(vec![2]), replicated.fencing(vec![2])].each_ref().map(how),
            [How::Migrated, How::Lost, How::FailedOver]
        );
        assert_eq!(moves(Pool::Keys, &Ring::empty("id"), &one, 0), []);
    }

    #[test]
    fn the_hit_ratio_is_of_the_last_second_whichever_cohorts_came_or_went() {
        let mut sampler = Sampler::default();
        let mut ratio = |cohorts: &[(&str, u64, u64)]| {
            let cohorts = cohorts.iter().map(|&(name, hits, misses)| CohortStatus {
                name: name.into(),
                hits,
                misses,
                used_bytes: 1,
                ..CohortStatus::default()
            });
            let status = ClusterStatus { cohorts: cohorts.collect(), ..ClusterStatus::default() };
            sampler.sample(&status, Counts::default(), 0).hit_ratios[0]
        };
        assert_eq!(ratio(&[("a", 100, 100), ("b", 50, 0)]), None);
        assert_eq!(ratio(&[("a", 103, 101), ("c", 0, 900)]), Some(0.75));
    }

    #[test]
    fn the_pieces_of_a_migration_are_one_move_and_a_later_migration_another() {
        let mut recent = VecDeque::new();
        for (at_ms, first) in [(0, 0), (250, 10), (60_000, 20)] {
            let from = "a".into();
            let to = "b".into();
            let ranges = vec![(first, first + 9)];
            note(
                &mut recent,
                Move { at_ms, pool: "keys", from, to, how: How::Migrated, slots: 10, ranges },
            );
        }
        let shown = Vec::from_iter(recent.into_iter().map(|moved| (moved.slots, moved.ranges)));
        assert_eq!(shown, [(20, vec![(0, 19)]), (10, vec![(20, 29)])]);
    }
}
