//! A status as tables and notes.

use indicatif::BinaryBytes;
use tidecache_api::v1::{
    ClusterStatus, CohortState, CohortStatus, GeoStatus, GroupStatus, Pool, PoolSizing,
    ReadThroughStatus, TenantStatus,
};

pub fn table(status: &ClusterStatus) -> String {
    let width =
        status.cohorts.iter().map(|cohort| cohort.name.len()).fold("COHORT".len(), usize::max);
    let line = |[name, state, rest @ ..]: [String; 9]| {
        format!("{name:width$}  {state:8}{}\n", rest.map(|cell| format!("{cell:>12}")).concat())
    };
    let row = |cohort: &CohortStatus| {
        let [used, threshold, capacity] =
            [cohort.used_bytes, cohort.threshold_bytes, cohort.capacity_bytes]
                .map(|bytes| BinaryBytes(bytes).to_string());
        let rate = format!("{:.0}", cohort.requests_per_second);
        let slots = cohort.slots.to_string();
        let entries = cohort.entries.to_string();
        let evictions = cohort.evictions.to_string();
        let state = match cohort.state() {
            _ if cohort.fenced => "Fenced",
            CohortState::Standby if cohort.spare => "Spare",
            _ if cohort.is_member() && !cohort.is_reporting() => "Silent",
            state => state.name(),
        };
        line([
            cohort.name.clone(),
            state.into(),
            slots,
            entries,
            used,
            threshold,
            capacity,
            rate,
            evictions,
        ])
    };
    let header = [
        "COHORT",
        "STATE",
        "SLOTS",
        "ENTRIES",
        "USED",
        "THRESHOLD",
        "CAPACITY",
        "REQUESTS/S",
        "EVICTIONS",
    ];
    let rows: String = status.cohorts.iter().map(row).collect();
    let silent =
        status.cohorts.iter().filter(|cohort| cohort.is_member() && !cohort.is_reporting());
    let reasons: String = silent
        .map(|cohort| format!("; {} does not answer, so its figures are unknown", cohort.name))
        .collect();
    let has_edge = status.cohorts.iter().any(|cohort| cohort.pool() == Pool::Edge);
    let readiness = if status.ready && (status.edge_ready || !has_edge) {
        "ready".to_owned()
    } else {
        format!("not ready{reasons}")
    };
    format!(
        "{}{rows}epoch {}, {readiness}\n{}{}{}{}{}{}{}",
        line(header.map(String::from)),
        status.epoch,
        String::from_iter(status.sizing.iter().filter_map(sizing_note)),
        key_notes(status),
        status.read_through.as_ref().map(read_through_note).unwrap_or_default(),
        origin_notes(status),
        block_notes(status),
        status.geo.as_ref().map(geo_notes).unwrap_or_default(),
        tenant_table(&status.tenants)
    )
}

fn tenant_table(tenants: &[TenantStatus]) -> String {
    let Some(width) = tenants.iter().map(|tenant| tenant.name.len().max("TENANT".len())).max()
    else {
        return String::new();
    };
    let line = |name: &str, cells: [String; 9]| {
        format!("{name:width$}{}\n", cells.map(|cell| format!("{cell:>12}")).concat())
    };
    let row = |tenant: &TenantStatus| {
        let [share, charged, saved] =
            [tenant.share_bytes, tenant.charged_bytes, tenant.saved_bytes]
                .map(|bytes| BinaryBytes(bytes).to_string());
        let [hits, ripples] =
            [tenant.hit_ratio, tenant.ripple_ratio()].map(|ratio| format!("{:.1}%", 100.0 * ratio));
        let entries = tenant.entries.to_string();
        let rate = format!("{:.0}", tenant.requests_per_second);
        let evictions = tenant.evictions.to_string();
        let refused = tenant.refused_requests.to_string();
        line(
            &tenant.name,
            [entries, share, charged, saved, hits, rate, evictions, ripples, refused],
        )
    };
    let header = [
        "ENTRIES",
        "SHARE",
        "CHARGED",
        "SAVED",
        "HITS",
        "REQUESTS/S",
        "EVICTIONS",
        "RIPPLES",
        "REFUSED",
    ];
    let troubled = tenants.iter().filter(|tenant| !tenant.problem.is_empty());
    let notes =
        troubled.map(|TenantStatus { name, problem, .. }| format!("tenant {name}: {problem}\n"));
    format!(
        "\n{}{}",
        line("TENANT", header.map(String::from)),
        String::from_iter(tenants.iter().map(row).chain(notes))
    )
}

/// A line for each hot key, for each pool that is at its max, and for ranges that lack a replica.
fn key_notes(status: &ClusterStatus) -> String {
    let hot = status.cohorts.iter().filter(|cohort| !cohort.hot_key.is_empty()).map(|cohort| {
        let CohortStatus { name, hot_key, busiest_slot_requests_per_second: rate, .. } = cohort;
        format!(
            "\"{hot_key}\" is a hot key: its slot on {name} takes {rate:.0} requests a second\n"
        )
    });
    let unprotected = Some(status.unprotected_slots).filter(|&slots| slots > 0);
    let saturated = [(status.saturated, "cohorts"), (status.edge_saturated, "edge.cohorts")];
    let saturated =
        saturated.into_iter().filter(|&(is_saturated, _)| is_saturated).map(|(_, field)| {
            format!("the load calls for more cohorts than spec.{field}.max; full cohorts evict\n")
        });
    hot.chain(saturated)
        .chain(unprotected.map(|slots| format!("{slots} slots have no replica yet\n")))
        .collect()
}

/// What the pool's memory earns, if it has had reads.
fn sizing_note(sizing: &PoolSizing) -> Option<String> {
    let PoolSizing { cohorts, cohorts_earning_nothing, cohorts_that_pay, .. } = *sizing;
    let percent = |ratio: f64| format!("{:.1}%", 100.0 * ratio);
    let mut line = format!(
        "{}: {} hits with {cohorts} cohort{}, {} with one more",
        sizing.pool().name(),
        percent(sizing.hit_ratio),
        if cohorts == 1 { "" } else { "s" },
        percent(sizing.hit_ratio_with_one_more),
    );
    if cohorts > 1 {
        let fewer = percent(sizing.hit_ratio_with_one_fewer);
        line += &format!(", {fewer} with one fewer; earning nothing: {cohorts_earning_nothing}");
    }
    if cohorts_that_pay > 0 {
        line += &format!("; the size that pays: {cohorts_that_pay}");
    }
    (sizing.reads_per_second > 0.0).then_some(line + "\n")
}

fn read_through_note(status: &ReadThroughStatus) -> String {
    let ReadThroughStatus { recent_calls, recent_failures, recent_time_us, failure, .. } = status;
    let Some(mean_us) = recent_time_us.checked_div(*recent_calls) else {
        return "read-through has made no call in the last minute\n".to_owned();
    };
    let mean_ms = mean_us as f64 / 1000.0;
    let failures = match recent_failures {
        0 => "none failed".to_owned(),
        _ => format!("{recent_failures} failed: {failure}"),
    };
    format!(
        "read-through has made {recent_calls} calls in the last minute, of {mean_ms:.1} ms on average; {failures}\n"
    )
}

/// A line for each origin that some edge cohort has trouble with.
fn origin_notes(status: &ClusterStatus) -> String {
    let buckets = status.cohorts.iter().flat_map(CohortStatus::buckets);
    let notes =
        buckets.flat_map(|bucket| &bucket.origins).filter_map(|origin| match &*origin.failure {
            "" => {
                origin.ignores_range.then(|| format!("the origin {} ignores Range\n", origin.name))
            }
            failure => Some(format!("the origin {} is down: {failure}\n", origin.name)),
        });
    notes.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

/// A line for each cohort that has blocks, a failing disk or NBD clients, and for each keeper.
fn block_notes(status: &ClusterStatus) -> String {
    let layers = status.cohorts.iter().filter(|cohort| cohort.blocks().blocks > 0).map(|cohort| {
        let name = &cohort.name;
        let blocks = cohort.blocks();
        let [near, home, all, fetched] = [blocks.near_bytes, blocks.home_bytes, blocks.capacity_bytes, blocks.origin_bytes].map(BinaryBytes);
        format!("{name} caches {home} of its own blocks and {near} of others' for nearby clients, in {all} of which {}% is meant for others'; it has fetched {fetched} from origins", blocks.near_percent)
    });
    let failing = status.cohorts.iter().filter_map(|cohort| {
        cohort
            .disk()
            .filter(|disk| !disk.failure.is_empty())
            .map(|disk| format!("the disk of {} fails: {}", cohort.name, disk.failure))
    });
    let keepers = status.keepers.iter().filter_map(|keeper| {
        let bucket = status.reporting(&keeper.cohort)?.bucket(&keeper.bucket)?;
        Some(format!(
            "{} keeps {}, with {} dirty in {} objects",
            keeper.cohort,
            bucket.name,
            BinaryBytes(bucket.dirty_bytes),
            bucket.dirty_objects
        ))
    });
    let attached = status.cohorts.iter().filter_map(|cohort| status.nbd_hold(cohort));
    let attached = attached.map(|hold| format!("scale-in cannot remove {hold}"));
    layers
        .chain(failing)
        .chain(keepers)
        .chain(attached)
        .chain(status.waits())
        .map(|line| line + "\n")
        .collect()
}

pub fn geo_notes(geo: &GeoStatus) -> String {
    let sites = geo.sites.iter().filter(|site| site.up).map(|site| {
        let address =
            if site.address.is_empty() { String::new() } else { format!(", at {}", site.address) };
        format!("the site {} is {} ms from {}{address}", site.name, site.round_trip_ms, geo.site)
    });
    let groups = geo.groups.iter().filter(|group| group.epoch > 0).map(|group| {
        let GroupStatus { prefix, epoch, protocol, k, reason, .. } = group;
        let verb = if group.moving { "is moving to" } else { "is in" };
        let sites = group.sites.join(", ");
        format!(
            "the group {prefix:?} {verb} epoch {epoch}, {protocol} with k={k} on {sites}: {reason}"
        )
    });
    sites.chain(groups).chain(geo.troubles()).map(|line| line + "\n").collect()
}
