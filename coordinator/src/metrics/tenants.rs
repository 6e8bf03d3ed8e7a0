//! Each tenant's metrics, for the whole cluster.

use std::fmt;

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet},
    metrics::MetricType,
};
use tidecache_api::{tenant::RIPPLE_BOUNDS, v1::TenantStatus};

type Figure<T> = (&'static str, &'static str, fn(&TenantStatus) -> T);

const GAUGES: [Figure<f64>; 8] = [
    ("tenant_share_bytes", "The memory that it is guaranteed.", |t| t.share_bytes as f64),
    ("tenant_charged_bytes", "Its part of the entries that it holds.", |t| t.charged_bytes as f64),
    ("tenant_saved_bytes", "The part that others are charged.", |t| t.saved_bytes as f64),
    ("tenant_entries", "Entries that it holds.", |t| t.entries as f64),
    ("tenant_hit_ratio", "The share of its reads that were hits.", |t| t.hit_ratio),
    ("tenant_request_rate", "Requests a second.", |t| t.requests_per_second),
    ("tenant_miss_delay_seconds", "The time from a miss to its fill.", |t| {
        t.miss_delay_us as f64 / 1e6
    }),
    ("tenant_secret_usable", "Whether its Secret can be used.", |t| t.problem.is_empty().into()),
];
const COUNTERS: [Figure<u64>; 6] = [
    ("tenant_hits", "Reads that found an entry.", |t| t.hits),
    ("tenant_shared_hits", "Those that found one that only others held.", |t| t.shared_hits),
    ("tenant_misses", "Reads that found none.", |t| t.misses),
    ("tenant_evictions", "Entries that it has had to let go of.", |t| t.evictions),
    ("tenant_refused_requests", "Requests past its rate.", |t| t.refused_requests),
    ("tenant_refused_reads", "The reads among those requests.", |t| t.refused_reads),
];

#[derive(Debug)]
pub struct Tenants(pub Vec<TenantStatus>);

impl Collector for Tenants {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        if self.0.is_empty() {
            return Ok(());
        }
        let labelled = || self.0.iter().map(|tenant| (tenant, [("tenant", tenant.name.clone())]));
        for (name, help, figure) in GAUGES {
            let mut family = out.encode_descriptor(name, help, None, MetricType::Gauge)?;
            labelled().try_for_each(|(tenant, label)| {
                family.encode_family(&label)?.encode_gauge(&figure(tenant))
            })?;
        }
        for (name, help, figure) in COUNTERS {
            let mut family = out.encode_descriptor(name, help, None, MetricType::Counter)?;
            for (tenant, label) in labelled() {
                family
                    .encode_family(&label)?
                    .encode_counter::<NoLabelSet, _, u64>(&figure(tenant), None)?;
            }
        }
        let help = "The evictions that each write or shared hit caused.";
        let mut family =
            out.encode_descriptor("tenant_ripple_length", help, None, MetricType::Histogram)?;
        for (TenantStatus { ripples, ripple_evictions, .. }, label) in labelled() {
            let bounds = RIPPLE_BOUNDS.into_iter().map(|bound| bound as f64).chain([f64::MAX]);
            let buckets: Vec<_> = bounds.zip(ripples.iter().copied()).collect();
            let sum = *ripple_evictions as f64;
            let count = ripples.iter().sum();
            family
                .encode_family(&label)?
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
        }
        Ok(())
    }
}
