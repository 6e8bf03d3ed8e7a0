//! The Prometheus metrics. No label comes from a client: each is a pool, a size, a fixed word, or the name
//! of one of today's cohorts, buckets or tenants. `docs/operations.md` lists them.

pub mod latency;
mod sizing;
mod tenants;
mod waits;

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use prometheus_client::{
    encoding::text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tidecache_api::v1::{ClusterStatus, CohortState, CohortStatus, Pool};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::{Clients, stream};
use tidecache_scaling::spec_of;

use self::{
    latency::{Counts, Latency},
    waits::Waits,
};
use crate::{routing::Tally, steward::News};

type Labels = Vec<(&'static str, String)>;
type Gauges = Family<Labels, Gauge<f64, std::sync::atomic::AtomicU64>>;
type Figure = (&'static str, &'static str, fn(&CohortStatus) -> f64);

const NEWS_KINDS: [&str; 10] = [
    "founding",
    "renewal",
    "migration",
    "commit",
    "abandonment",
    "preemption",
    "fence",
    "failover",
    "keeper",
    "store_failure",
];

const COHORT_GAUGES: [Figure; 16] = [
    ("cohort_up", "Whether it answers this coordinator", |c| c.is_reporting().into()),
    ("cohort_entries", "Entries, or chunks and blocks, that it owns", |c| c.entries as f64),
    ("cohort_replica_entries", "Entries of which it is the replica", |c| c.replica_entries as f64),
    ("cohort_used_bytes", "Memory in use", |c| c.used_bytes as f64),
    ("cohort_threshold_bytes", "The use at which it calls for another", |c| {
        c.threshold_bytes as f64
    }),
    ("cohort_capacity_bytes", "The most that it may use", |c| c.capacity_bytes as f64),
    ("cohort_slots", "Slots that it owns", |c| c.slots.into()),
    ("cohort_request_rate", "Requests a second", |c| c.requests_per_second),
    ("cohort_busiest_slot_request_rate", "Those of its busiest slot", |c| {
        c.busiest_slot_requests_per_second
    }),
    ("cohort_origins_down", "Origins that an edge cohort cannot use", |c| {
        let origins = c.buckets().flat_map(|bucket| &bucket.origins);
        origins.filter(|origin| !origin.failure.is_empty()).count() as f64
    }),
    ("cohort_near_bytes", "Blocks in its near layer", |c| c.blocks().near_bytes as f64),
    ("cohort_home_bytes", "Blocks and chunks in its home layer", |c| c.blocks().home_bytes as f64),
    ("cohort_near_share", "The near layer's part of both", |c| {
        f64::from(c.blocks().near_percent) / 100.0
    }),
    ("cohort_dirty_bytes", "What its disk has and origins lack", |c| {
        c.buckets().map(|bucket| bucket.dirty_bytes as f64).sum()
    }),
    ("cohort_flushes_failing", "Buckets that it cannot flush", |c| {
        c.buckets().filter(|bucket| !bucket.flush_failure.is_empty()).count() as f64
    }),
    ("cohort_disk_failing", "Whether its disk fails", |c| {
        c.disk().is_some_and(|disk| !disk.failure.is_empty()).into()
    }),
];
const COHORT_COUNTERS: [Figure; 6] = [
    ("cohort_hits", "Reads that found all they wanted", |c| c.hits as f64),
    ("cohort_misses", "Reads that did not", |c| c.misses as f64),
    ("cohort_evictions", "Entries evicted for lack of room", |c| c.evictions as f64),
    ("cohort_refused_sign_ins", "Wrong credentials that it was given", |c| {
        c.refused_sign_ins as f64
    }),
    ("cohort_origin_bytes", "Fetched from origins as blocks", |c| c.blocks().origin_bytes as f64),
    ("cohort_degraded_reads", "Fetches that used parity", |c| {
        c.edge.as_ref().map_or(0.0, |edge| edge.degraded_reads as f64)
    }),
];

/// What this coordinator counts itself. Clones share the counts.
#[derive(Clone)]
pub struct Metrics {
    ring_events: Family<Labels, Counter>,
    migration_seconds: Histogram,
    round_seconds: Latency,
    failed_commands: Counter,
    waits: Waits,
    read_through_calls: Counter,
    read_through_failures: Counter,
    read_through_seconds: Latency,
}

impl Default for Metrics {
    fn default() -> Self {
        let metrics = Self {
            ring_events: Family::default(),
            migration_seconds: Histogram::new(exponential_buckets(0.01, 4.0, 8)),
            round_seconds: Latency::default(),
            failed_commands: Counter::default(),
            waits: Waits::default(),
            read_through_calls: Counter::default(),
            read_through_failures: Counter::default(),
            read_through_seconds: Latency::default(),
        };
        // A counter that first appears at 1 shows no increase.
        for (pool, kind) in
            Pool::ALL.into_iter().flat_map(|pool| NEWS_KINDS.map(|kind| (pool, kind)))
        {
            metrics.ring_events.get_or_create(&in_pool(pool, "kind", kind)).inc_by(0);
        }
        metrics
    }
}

fn in_pool(pool: Pool, name: &'static str, value: &str) -> Labels {
    vec![("pool", pool.name().to_owned()), (name, value.to_owned())]
}

fn gauges(values: impl IntoIterator<Item = (Labels, f64)>) -> Gauges {
    let family = Gauges::default();
    values.into_iter().for_each(|(labels, value)| _ = family.get_or_create(&labels).set(value));
    family
}

impl Metrics {
    pub fn count(&self, pool: Pool, news: &News) {
        self.ring_events.get_or_create(&in_pool(pool, "kind", news.kind)).inc();
        if news.kind == "migration" {
            self.migration_seconds.observe(news.took.as_secs_f64());
        }
    }

    #[inline]
    pub fn note_routing(&self, took: Duration, tally: &Tally) {
        self.round_seconds.observe(took);
        if tally.failed > 0 {
            self.failed_commands.inc_by(tally.failed);
        }
        if let Some(cause) = tally.cause {
            self.waits.note(cause, took, tally);
        }
    }

    /// The flag through which a cohort's link says that the cohort is silent.
    pub fn silence_of(&self, cohort: &str) -> Arc<AtomicBool> {
        self.waits.silence_of(cohort)
    }

    pub fn note_read_through(&self, took: Duration, has_failed: bool) {
        self.read_through_calls.inc();
        self.read_through_failures.inc_by(has_failed.into());
        self.read_through_seconds.observe(took);
    }

    pub fn round_counts(&self) -> Counts {
        self.round_seconds.counts()
    }

    /// Writes the metrics in the OpenMetrics text format.
    pub fn render(
        &self,
        status: &ClusterStatus,
        spec: &CacheClusterSpec,
        clients: &Clients,
    ) -> String {
        let mut all = Registry::with_prefix("tidecache");
        all.register(
            "ring_events",
            "What this coordinator has done as the leader",
            self.ring_events.clone(),
        );
        all.register(
            "migration_seconds",
            "The time of each migration",
            self.migration_seconds.clone(),
        );
        all.register(
            "round_seconds",
            "The time to route a client's batch of commands",
            self.round_seconds.clone(),
        );
        all.register(
            "failed_commands",
            "Commands that no cohort answered",
            self.failed_commands.clone(),
        );
        self.waits.register(&mut all);
        all.register(
            "read_through_calls",
            "Calls to the read-through service",
            self.read_through_calls.clone(),
        );
        all.register(
            "read_through_failures",
            "The calls that gave neither a value nor a miss",
            self.read_through_failures.clone(),
        );
        all.register(
            "read_through_seconds",
            "The time of each call",
            self.read_through_seconds.clone(),
        );
        all.register(
            "refused_sign_ins",
            "Wrong credentials",
            ConstCounter::new(clients.refusals()),
        );
        let connections = stream::process_facts().connections as i64;
        all.register("connections", "RESP and memcached clients", ConstGauge::new(connections));
        let unprotected = ConstGauge::new(i64::from(status.unprotected_slots));
        all.register(
            "unprotected_slots",
            "Slots with fewer copies than the spec asks for",
            unprotected,
        );

        let pools = || Pool::ALL.into_iter().filter(|&pool| spec_of(pool, spec).max > 0);
        let by_pool = |figure: &dyn Fn(Pool) -> f64| {
            gauges(pools().map(|pool| (vec![("pool", pool.name().to_owned())], figure(pool))))
        };
        all.register(
            "ready",
            "Whether every range is served",
            by_pool(&|pool| status.pool(pool).ready.into()),
        );
        all.register(
            "ring_epoch",
            "The ring's epoch",
            by_pool(&|pool| status.pool(pool).epoch as f64),
        );
        all.register(
            "max_cohorts",
            "The spec's max",
            by_pool(&|pool| spec_of(pool, spec).max as f64),
        );
        let states = [
            CohortState::Starting,
            CohortState::Standby,
            CohortState::Serving,
            CohortState::Draining,
        ];
        let counts = pools().flat_map(|pool| {
            states.map(|state| {
                let count = status
                    .cohorts
                    .iter()
                    .filter(|c| (c.pool(), c.state()) == (pool, state))
                    .count();
                (in_pool(pool, "state", state.name()), count as f64)
            })
        });
        all.register("cohorts", "Cohorts in each state", gauges(counts));

        sizing::register(&mut all, status);

        let labels = |cohort: &CohortStatus| in_pool(cohort.pool(), "cohort", &cohort.name);
        let members = || status.cohorts.iter().filter(|cohort| cohort.is_member());
        for (name, help, figure) in COHORT_GAUGES {
            all.register(
                name,
                help,
                gauges(members().map(|cohort| (labels(cohort), figure(cohort)))),
            );
        }
        for (name, help, figure) in COHORT_COUNTERS {
            let family = Family::<Labels, Counter>::default();
            for cohort in members().filter(|cohort| cohort.is_reporting()) {
                family.get_or_create(&labels(cohort)).inc_by(figure(cohort) as u64);
            }
            all.register(name, help, family);
        }
        let sites = status
            .geo
            .iter()
            .flat_map(|geo| &geo.sites)
            .map(|site| (vec![("site", site.name.clone())], site.up.into()));
        all.register("geo_site_up", "Whether it answers this cluster's site", gauges(sites));
        let troubles = status.geo.as_ref().map_or(0, |geo| geo.troubles().len());
        all.register(
            "geo_troubles",
            "Silent sites, and groups that are not as asked",
            ConstGauge::new(troubles as i64),
        );
        all.register_collector(Box::new(tenants::Tenants(status.tenants.clone())));
        let mut out = String::new();
        text::encode(&mut out, &all).expect("a String takes any text");
        out
    }
}
