//! The geo store's part of the spec. The doc comments are what `kubectl explain` shows.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Disk, Opaque, Span,
    validate::{NAME, edge, geo as rules},
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::cel()))]
pub struct Geo {
    /// This cluster's own entry in sites. It must be given.
    #[schemars(length(max = rules::MAX_NAME_CHARS))]
    pub site: String,
    /// The site that makes plans, and whose Kubernetes API holds them. Kubernetes needs it; tidecache
    /// dev takes the first of sites.
    #[schemars(length(max = rules::MAX_NAME_CHARS))]
    pub planner: String,
    /// This site and its peers. Give every cluster the same list.
    #[schemars(length(max = rules::MAX_SITES), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub sites: Vec<GeoSite>,
    /// Sets of keys that are placed together. Only the planner's list counts.
    #[schemars(length(max = rules::MAX_GROUPS))]
    pub groups: Vec<GeoGroup>,
    /// A Secret with the sites' ca.crt, and a tls.crt and tls.key for the name tidecache.internal.
    /// Kubernetes needs it.
    #[schemars(length(max = edge::MAX_TEXT_CHARS), regex(pattern = edge::SECRET.regex))]
    pub tls_secret: String,
    /// Of the Service through which peers reach this site.
    pub service_type: ServiceType,
    /// Added to that Service.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub service_annotations: BTreeMap<String, String>,
    /// The requests and limits of the site's container. Each replaces the operator's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Opaque>,
    /// The persistent volume of this site's server, when its claim is first made.
    pub disk: Disk,
    /// How long each group is measured before its plan is reviewed.
    #[schemars(extend("x-kubernetes-validations" = [edge::PERIOD.cel()]))]
    pub review_every: Span,
    /// The time in which a move must pay for itself.
    #[schemars(extend("x-kubernetes-validations" = [edge::PERIOD.cel()]))]
    pub payback: Span,
    /// How many of a key's newest versions a CAS server keeps, for reads that are under way.
    #[schemars(range(min = 1, max = rules::MAX_VERSIONS))]
    pub keep_versions: i32,
    /// How often all but the newest are removed, if that has stood so long.
    #[schemars(extend("x-kubernetes-validations" = [edge::PERIOD.cel()]))]
    pub collect_every: Span,
}

impl Default for Geo {
    fn default() -> Self {
        Self {
            site: String::new(),
            planner: String::new(),
            sites: Vec::new(),
            groups: Vec::new(),
            tls_secret: String::new(),
            service_type: ServiceType::default(),
            service_annotations: BTreeMap::new(),
            resources: None,
            disk: Default::default(),
            review_every: Span(Duration::from_secs(60)),
            payback: Span(Duration::from_secs(24 * 3600)),
            keep_versions: 3,
            collect_every: Span(Duration::from_secs(300)),
        }
    }
}

impl Geo {
    pub fn planner(&self) -> &str {
        self.sites
            .first()
            .filter(|_| self.planner.is_empty())
            .map_or(&self.planner, |first| &first.name)
    }

    /// What either site gives for the other.
    pub fn round_trip_ms(&self, from: &str, to: &str) -> Option<f64> {
        let given = |from: &str, to: &str| {
            self.sites.iter().find(|site| site.name == from)?.round_trips_ms.get(to).copied()
        };
        given(from, to).or(given(to, from))
    }

    /// The flag of `tidecache site`.
    pub fn flag(&self) -> String {
        // The site does not read these, and a change to the annotations must not restart it.
        let read = Self { service_annotations: BTreeMap::new(), resources: None, ..self.clone() };
        format!("--geo={}", serde_json::to_string(&read).expect("it is plain data"))
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("required" = ["name"]))]
pub struct GeoSite {
    /// What every cluster calls it.
    // This leaves the empty default, which the pattern refuses, out of the schema.
    #[serde(skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = rules::MAX_NAME_CHARS), regex(pattern = NAME.regex))]
    pub name: String,
    /// HOST:PORT of its Service NAME-geo, as the other sites reach it. Kubernetes needs it;
    /// tidecache dev runs every site itself.
    #[schemars(length(max = edge::MAX_TEXT_CHARS), regex(pattern = rules::ENDPOINT.regex))]
    pub endpoint: String,
    /// USD a GiB-month.
    #[schemars(range(min = 0, max = rules::MAX_AMOUNT))]
    pub storage_price: f64,
    /// USD an hour, for a server that takes 600 requests a second.
    #[schemars(range(min = 0, max = rules::MAX_AMOUNT))]
    pub vm_price: f64,
    /// USD a GiB that it sends to another site.
    #[schemars(range(min = 0, max = rules::MAX_AMOUNT))]
    pub network_price: f64,
    /// The same, for the sites to which it differs.
    #[schemars(extend("maxProperties" = rules::MAX_SITES, "additionalProperties" = rules::amount_schema()))]
    pub network_prices: BTreeMap<String, f64>,
    /// By site. Plans use these in place of measured times, and tidecache dev adds them as delays.
    #[schemars(extend("maxProperties" = rules::MAX_SITES, "additionalProperties" = rules::amount_schema()))]
    pub round_trips_ms: BTreeMap<String, f64>,
}

impl Default for GeoSite {
    fn default() -> Self {
        Self {
            name: String::new(),
            endpoint: String::new(),
            storage_price: 0.048,
            vm_price: 0.026,
            network_price: 0.08,
            network_prices: BTreeMap::new(),
            round_trips_ms: BTreeMap::new(),
        }
    }
}

impl GeoSite {
    pub fn price_to(&self, site: &str) -> f64 {
        self.network_prices.get(site).copied().unwrap_or(if site == self.name {
            0.0
        } else {
            self.network_price
        })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct GeoGroup {
    /// What its keys start with, and its name. Empty is every key.
    #[schemars(length(max = rules::MAX_PREFIX_CHARS))]
    pub prefix: String,
    /// How many sites may be lost.
    #[schemars(range(min = 0, max = rules::MAX_FAILURES))]
    pub failures: i32,
    /// What a get must take less than, at every site that has clients.
    #[schemars(extend("x-kubernetes-validations" = [rules::GOAL.cel()]))]
    pub read_goal: Span,
    /// The same for a put or a delete.
    #[schemars(extend("x-kubernetes-validations" = [rules::GOAL.cel()]))]
    pub write_goal: Span,
    /// Auto is whichever is cheaper.
    pub protocol: GeoProtocol,
}

impl Default for GeoGroup {
    fn default() -> Self {
        let goal = Span(Duration::from_secs(1));
        Self {
            prefix: String::new(),
            failures: 1,
            read_goal: goal,
            write_goal: goal,
            protocol: GeoProtocol::Auto,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum GeoProtocol {
    Auto,
    Abd,
    Cas,
}
