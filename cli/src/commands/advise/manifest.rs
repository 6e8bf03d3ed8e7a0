//! A manifest for a cluster that can hold so many bytes of entries.

use anyhow::Context;
use tidecache_crds::{Cohorts, Scaling, Size, Span};
use tidecache_store::EvictionKind;

/// The part of a cohort's capacity that is counted on. The rest is its fixed tables, the
/// allocator's slack, and room for one cohort to be fuller than another.
pub const USABLE: f64 = 0.8;
/// Enough to shrink at night, and few enough that each is worth its pod.
const WANTED_COHORTS: u64 = 4;
/// Cohorts are made larger rather than let `max` pass this.
const MOST_COHORTS: u64 = 64;
const LEAST_CAPACITY_BYTES: u64 = 16 << 20;
/// Above this, more cohorts are better than larger ones, which take longer to move.
const LARGE_CAPACITY_BYTES: u64 = 8 << 30;

pub struct Needs {
    /// The most that the cluster must hold, and what it is likely to.
    pub bytes: u64,
    pub usual_bytes: u64,
    pub break_even: Option<Span>,
    pub entry_bytes: u64,
    pub requests_per_second: u64,
    pub eviction: EvictionKind,
}

pub fn write(name: &str, needs: &Needs) -> anyhow::Result<String> {
    let total = (needs.bytes as f64 / USABLE) as u64;
    let usual = (needs.usual_bytes as f64 / USABLE) as u64;
    let capacity = (usual / WANTED_COHORTS).max(total / MOST_COHORTS).max(8 * needs.entry_bytes);
    let capacity = capacity.clamp(LEAST_CAPACITY_BYTES, LARGE_CAPACITY_BYTES).next_power_of_two();
    let for_rate =
        needs.requests_per_second.div_ceil(Scaling::default().target_rate_per_cohort as u64);
    let min = Cohorts::default().min;
    let max = total.div_ceil(capacity).max(for_rate);
    let capacity = Size(capacity);
    let eviction = needs.eviction;
    let break_even = needs.break_even.map_or(String::new(), |it| format!("    breakEven: {it}\n"));
    let text = format!(
        "apiVersion: tidecache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: {name:?}
spec:
  cohorts:
    min: {min}
    max: {max}
    capacity: {capacity}
    eviction: {eviction:?}
  scaling:
    policy: Forecast
{break_even}"
    );
    tidecache_crds::manifest::parse(&text).context("no manifest fits")?;
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn max_cohorts_hold_the_bytes_and_take_the_rate() {
        let cohorts = |bytes, requests_per_second| {
            let needs = Needs {
                bytes,
                usual_bytes: bytes,
                break_even: None,
                entry_bytes: 200,
                requests_per_second,
                eviction: EvictionKind::Lru,
            };
            let cohorts = tidecache_crds::manifest::parse(&write("no", &needs)?)?.spec.cohorts;
            anyhow::Ok((cohorts.max, cohorts.capacity.to_string()))
        };
        assert_eq!(cohorts(200, 0).unwrap(), (1, "16Mi".into()));
        assert_eq!(cohorts(3 << 30, 0).unwrap(), (4, "1Gi".into()));
        assert_eq!(cohorts(3 << 30, 420_000).unwrap(), (9, "1Gi".into()));
        assert_eq!(cohorts(100 << 30, 0).unwrap(), (16, "8Gi".into()));
        assert!(format!("{:#}", cohorts(1 << 50, 0).unwrap_err()).contains("spec.cohorts.max"));
    }
}
