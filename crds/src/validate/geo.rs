//! The rules of `spec.geo`.

use std::time::Duration;

use serde_json::{Value, json};

use super::{
    Between, Check, NAME, Pattern, at_most_chars,
    edge::{CLASS, DISK, PERIOD, SECRET, at_most, each, named, text},
    seconds,
};
use crate::{Geo, GeoGroup, GeoSite, Span};

pub const MAX_SITES: usize = 12;
pub const MAX_GROUPS: usize = 16;
pub const MAX_NAME_CHARS: usize = 40;
pub const MAX_PREFIX_CHARS: usize = 128;
pub const MAX_FAILURES: i32 = 5;
pub const MAX_VERSIONS: i32 = 16;
/// Of a price, or of a round trip in ms.
pub const MAX_AMOUNT: i32 = 2000;

pub const GOAL: Between<Span> = Between(Span(Duration::from_millis(1)), seconds(10));
pub const ENDPOINT: Pattern = Pattern {
    regex: r"^(([A-Za-z0-9._-]+|\[[0-9A-Fa-f:]+\]):[0-9]{1,5})?$",
    message: "must be HOST:PORT",
};
const AMONG_SITES: &str = "must be the name of one of sites";
const APART: &str = "must have no prefix that starts with another";
const ENOUGH_SITES: &str = "must have 2 * failures + 1 entries for every group, and two for Cas";

pub fn cel() -> Value {
    let rule = |field: &str, rule: &str, message| json!({"rule": rule, "fieldPath": format!(".{field}"), "message": message});
    json!([
        rule("site", "self.sites.exists(s, s.name == self.site)", AMONG_SITES),
        rule(
            "planner",
            "self.planner == '' || self.sites.exists(s, s.name == self.planner)",
            AMONG_SITES
        ),
        rule(
            "groups",
            "self.groups.all(a, self.groups.exists_one(b, a.prefix.startsWith(b.prefix)))",
            APART
        ),
        rule(
            "sites",
            "self.groups.all(g, size(self.sites) > 2 * g.failures && (g.protocol != 'Cas' || size(self.sites) > 1))",
            ENOUGH_SITES
        ),
    ])
}

pub fn amount_schema() -> Value {
    json!({"type": "number", "minimum": 0, "maximum": MAX_AMOUNT})
}

pub(super) fn checks(geo: &Geo) -> Vec<Check> {
    let unknown =
        |name: &str| geo.sites.iter().all(|site| site.name != name).then(|| AMONG_SITES.to_owned());
    let overlaps = |group: &GeoGroup| {
        geo.groups.iter().filter(|other| group.prefix.starts_with(&other.prefix)).count() > 1
    };
    let needed = |group: &GeoGroup| {
        (2 * i64::from(group.failures) + 1)
            .max(1 + i64::from(group.protocol == crate::GeoProtocol::Cas))
    };
    let own = named([
        ("geo.site", unknown(&geo.site)),
        ("geo.planner", unknown(&geo.planner).filter(|_| !geo.planner.is_empty())),
        ("geo.sites", at_most(geo.sites.len(), MAX_SITES)),
        ("geo.groups", at_most(geo.groups.len(), MAX_GROUPS)),
        ("geo.groups", geo.groups.iter().take(MAX_GROUPS).any(overlaps).then(|| APART.to_owned())),
        ("geo.tlsSecret", text(&geo.tls_secret, &SECRET)),
        ("geo.disk.size", DISK.check(geo.disk.size)),
        ("geo.disk.storageClassName", text(&geo.disk.storage_class_name, &CLASS)),
        ("geo.reviewEvery", PERIOD.check(geo.review_every)),
        ("geo.payback", PERIOD.check(geo.payback)),
        ("geo.keepVersions", Between(1, MAX_VERSIONS).check(geo.keep_versions)),
        ("geo.collectEvery", PERIOD.check(geo.collect_every)),
    ]);
    let too_few = named([(
        "geo.sites",
        geo.groups
            .iter()
            .any(|group| needed(group) > geo.sites.len() as i64)
            .then(|| ENOUGH_SITES.to_owned()),
    )]);
    [
        each("geo.sites", &geo.sites, |site| &site.name, site_checks),
        own,
        each("geo.groups", &geo.groups, |group| &group.prefix, group_checks),
        too_few,
    ]
    .concat()
}

fn site_checks(site: &GeoSite) -> Vec<Check> {
    let amount = |value: f64| Between(0.0, MAX_AMOUNT.into()).check(value);
    let own = named([
        ("name", NAME.check(&site.name)),
        ("endpoint", text(&site.endpoint, &ENDPOINT)),
        ("storagePrice", amount(site.storage_price)),
        ("vmPrice", amount(site.vm_price)),
        ("networkPrice", amount(site.network_price)),
    ]);
    let maps = [("networkPrices", &site.network_prices), ("roundTripsMs", &site.round_trips_ms)];
    let entries = maps.into_iter().flat_map(|(field, map)| {
        map.iter().map(move |(name, &value)| (format!("{field}.{name}"), amount(value)))
    });
    own.into_iter().chain(entries).collect()
}

fn group_checks(group: &GeoGroup) -> Vec<Check> {
    named([
        ("prefix", at_most_chars(&group.prefix, MAX_PREFIX_CHARS)),
        ("failures", Between(0, MAX_FAILURES).check(group.failures)),
        ("readGoal", GOAL.check(group.read_goal)),
        ("writeGoal", GOAL.check(group.write_goal)),
    ])
}

impl Geo {
    /// What only the operator and `tidecache dev` can refuse: the field, and the reason.
    pub fn name_problem(&self) -> Check {
        let is_site = |name: &String| self.sites.iter().any(|site| site.name == *name);
        let unknown = self.sites.iter().enumerate().find_map(|(n, site)| {
            let maps =
                [("networkPrices", &site.network_prices), ("roundTripsMs", &site.round_trips_ms)];
            maps.into_iter().find_map(|(field, map)| {
                let name = map.keys().find(|name| !is_site(name))?;
                Some((
                    format!("geo.sites[{n}].{field}"),
                    Some(format!("has {name:?}, which is no site")),
                ))
            })
        });
        unknown.unwrap_or_default()
    }
}
