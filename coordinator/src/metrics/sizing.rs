//! What each pool's memory earns.

use prometheus_client::registry::Registry;
use tidecache_api::v1::{ClusterStatus, PoolSizing};

use super::{gauges, in_pool};

type Figure = (&'static str, &'static str, fn(&PoolSizing) -> f64);

const FIGURES: [Figure; 5] = [
    ("curve_hit_ratio", "The hit curve at the pool's present size", |it| it.hit_ratio),
    ("curve_hit_ratio_with_one_more", "The same with one cohort more", |it| {
        it.hit_ratio_with_one_more
    }),
    ("curve_hit_ratio_with_one_fewer", "The same with one cohort fewer", |it| {
        it.hit_ratio_with_one_fewer
    }),
    ("cohorts_earning_nothing", "Cohorts that add under 0.001 to the hit ratio", |it| {
        it.cohorts_earning_nothing.into()
    }),
    ("cohorts_that_pay", "The size that breakEven finds best, or 0 without one", |it| {
        it.cohorts_that_pay.into()
    }),
];

/// A pool with no curve has no figures.
pub fn register(all: &mut Registry, status: &ClusterStatus) {
    let pools = || status.sizing.iter().filter(|sizing| !sizing.curve.is_empty());
    for (name, help, figure) in FIGURES {
        let of_pool = |it: &PoolSizing| (vec![("pool", it.pool().name().to_owned())], figure(it));
        all.register(name, help, gauges(pools().map(of_pool)));
    }
    let points = pools().flat_map(|sizing| {
        let labels = |cohorts: f64| in_pool(sizing.pool(), "cohorts", &cohorts.to_string());
        sizing.curve.iter().map(move |point| (labels(point.cohorts), point.hit_ratio))
    });
    all.register("hit_curve", "The hit ratio that so many cohorts would give", gauges(points));
}
