//! For a trace with times: the size that pays, and what a cluster that follows it would save.

use std::time::Duration;

use anyhow::Context;
use indicatif::{BinaryBytes, HumanDuration};
use serde::Serialize;
use tidecache_crds::Span;
use tidecache_simulator::sizing::Setup;

use super::{
    Point,
    manifest::{Needs, USABLE},
};
use crate::{commands::simulate::sizing::simulate, trace::sample::Sample};

const START_UP: Duration = Duration::from_secs(30);
const HOURS_IN_DAY: f64 = 24.0;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct BreakEven {
    time: Span,
    trace_seconds: f64,
    /// The fixed size at which misses and memory cost least together.
    size: Point,
    /// These four are of the manifest's cluster, in a simulation of the trace.
    hit_ratio: f64,
    mean_bytes: u64,
    peak_bytes: u64,
    /// Against a cluster that is fixed at `peak_bytes`.
    saved_gib_hours_per_day: f64,
}

/// `None` if the trace has no times.
pub fn size_that_pays(sample: &Sample, curve: &[Point], break_even: Span) -> Option<Point> {
    let break_evens = sample.duration?.div_duration_f64(break_even.0);
    let cost = |point: &Point| {
        (1.0 - point.best().1) * sample.reads as f64 + point.entries as f64 * break_evens
    };
    curve.iter().copied().min_by(|a, b| cost(a).total_cmp(&cost(b)))
}

impl BreakEven {
    pub fn of(sample: &Sample, size: Point, manifest: &str, needs: &Needs) -> anyhow::Result<Self> {
        let spec = tidecache_crds::manifest::parse(manifest)?.spec;
        let (time, duration) =
            needs.break_even.zip(sample.duration).context("there are no times")?;
        let capacity_bytes = spec.cohorts.capacity.0 as f64;
        let kept_entry_bytes = needs.entry_bytes as f64 * sample.scale() as f64;
        let setup = Setup {
            cohort_entries: USABLE * capacity_bytes / kept_entry_bytes,
            max: spec.cohorts.max as usize,
            eviction: needs.eviction,
            scaling: spec.scaling,
            break_even: time.0,
            start_up: START_UP,
            duration,
        };
        let outcome = simulate(sample, &setup, true)?;
        let mean_bytes = outcome.mean_cohorts * capacity_bytes;
        let peak_bytes = outcome.most_cohorts as f64 * capacity_bytes;
        Ok(Self {
            time,
            trace_seconds: duration.as_secs_f64(),
            size,
            hit_ratio: sample.hit_ratio(sample.scaled_misses(outcome.misses)),
            mean_bytes: mean_bytes as u64,
            peak_bytes: peak_bytes as u64,
            saved_gib_hours_per_day: (peak_bytes - mean_bytes) / f64::from(1 << 30) * HOURS_IN_DAY,
        })
    }

    /// The figures, as comments of a manifest.
    pub fn text(&self) -> String {
        let Self { time, saved_gib_hours_per_day: saved, .. } = self;
        let [size, mean, peak] =
            [self.size.bytes, self.mean_bytes, self.peak_bytes].map(BinaryBytes);
        let [fixed_percent, percent] =
            [self.size.best().1, self.hit_ratio].map(|ratio| 100.0 * ratio);
        let saved_percent = 100.0 * (1.0 - self.mean_bytes as f64 / self.peak_bytes as f64);
        let mut text = format!(
            "#\n# At a break-even of {time}, {size} pays best, and gives {fixed_percent:.1}% hits.\n\
             # Sizing itself, the cluster has {mean} on average and {peak} at most, for {percent:.1}% hits.\n\
             # Against one fixed at that peak it saves {saved:.2} GiB-hours a day, or {saved_percent:.0}%.\n"
        );
        if self.trace_seconds < HOURS_IN_DAY * 3600.0 * 0.95 {
            let covered = HumanDuration(Duration::from_secs_f64(self.trace_seconds));
            text += &format!(
                "# The trace covers only {covered}. The rest of the day is taken to be alike.\n"
            );
        }
        text
    }
}
