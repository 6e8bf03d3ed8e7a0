//! The spec and the sites' reports, in the planner's terms. Pure.

use tidecache_crds::{Geo, GeoGroup, GeoProtocol};
use tidecache_geo::{Protocol, review::Survey};
use tidecache_planner::{Datacenter, Input, Workload};

use crate::{meter::Period, peers::Report};

/// Between sites that cannot reach each other.
const UNREACHABLE_MS: f64 = 10_000.0;
/// What a message takes beside any value: 100 bytes, in GiB.
const METADATA_GIB: f64 = 100.0 / (1u64 << 30) as f64;
/// What each site is taken to do until there are requests.
const ASSUMED: Period =
    Period { revision: 0, rates: [9.0, 1.0], p98_ms: [0.0; 2], mean_bytes: 1024.0, objects: 1000 };

/// `reports` are by the spec's sites. Latencies count only if they were measured under `revision`.
pub fn survey(geo: &Geo, group: &GeoGroup, reports: &[Option<Report>], revision: u64) -> Survey {
    let of_site = |report: &Option<Report>| {
        report
            .as_ref()
            .and_then(|report| report.periods.get(&group.prefix).copied())
            .unwrap_or_default()
    };
    let rate = |period: &Period| period.rates[0] + period.rates[1];
    let is_measured = reports.iter().any(|report| rate(&of_site(report)) > 0.0);
    let periods: Vec<_> = reports
        .iter()
        .map(|report| if report.is_some() && !is_measured { ASSUMED } else { of_site(report) })
        .collect();
    let arrival_rate: f64 = periods.iter().map(rate).sum();
    let mean =
        |figure: &dyn Fn(&Period) -> f64| periods.iter().map(figure).sum::<f64>() / arrival_rate;
    let round_trips = geo.sites.iter().zip(reports).map(|(from, report)| {
        let measured = |to: &str| report.as_ref()?.round_trips_ms.get(to).copied();
        geo.sites
            .iter()
            .map(|to| {
                geo.round_trip_ms(&from.name, &to.name)
                    .or(measured(&to.name))
                    .unwrap_or(UNREACHABLE_MS)
            })
            .collect()
    });
    let workload = Workload {
        availability_target: group.failures as usize,
        client_dist: periods.iter().map(|period| rate(period) / arrival_rate).collect(),
        object_size: mean(&|period| rate(period) * period.mean_bytes),
        metadata_size: METADATA_GIB,
        num_objects: periods.iter().map(|period| period.objects).max().unwrap_or(0) as f64,
        arrival_rate,
        read_ratio: mean(&|period| period.rates[0]),
        write_ratio: mean(&|period| period.rates[1]),
        read_goal_ms: 1000.0 * group.read_goal.0.as_secs_f64(),
        write_goal_ms: 1000.0 * group.write_goal.0.as_secs_f64(),
        duration: geo.payback.0.as_secs_f64(),
        excluded_dcs: (0..reports.len()).filter(|&site| reports[site].is_none()).collect(),
    };
    let datacenter = |site: &tidecache_crds::GeoSite| Datacenter {
        name: site.name.clone(),
        storage_price: site.storage_price,
        vm_price: site.vm_price,
    };
    let worst = |kind: usize| {
        periods
            .iter()
            .filter(|period| period.revision == revision)
            .map(|period| period.p98_ms[kind])
            .fold(0.0, f64::max)
    };
    Survey {
        input: Input {
            datacenters: geo.sites.iter().map(datacenter).collect(),
            rtt_ms: round_trips.collect(),
            network_price: geo
                .sites
                .iter()
                .map(|from| geo.sites.iter().map(|to| from.price_to(&to.name)).collect())
                .collect(),
            workload,
        },
        disks: reports
            .iter()
            .map(|report| report.as_ref().map_or(0, |report| report.disk))
            .collect(),
        protocols: match group.protocol {
            GeoProtocol::Auto => Protocol::ALL.into(),
            GeoProtocol::Abd => vec![Protocol::Abd],
            GeoProtocol::Cas => vec![Protocol::Cas],
        },
        is_measured,
        measured_ms: [worst(0), worst(1)],
    }
}
