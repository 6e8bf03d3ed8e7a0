//! The rules of the spec. Each is stated once, and gives both the CEL for the API server and the
//! check that `tidecache dev` makes.

use std::{fmt::Display, time::Duration};

use serde_json::{Value, json};

use crate::{
    CacheClusterSpec, PodSettings, Size, Span,
    units::{SPAN_PATTERN, pattern},
};

/// The part of a URL's pattern between the user and the path.
macro_rules! host_and_port {
    () => {
        r"([A-Za-z0-9._-]+|\[[0-9A-Fa-f:]+\])(:([0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?"
    };
}

pub mod edge;
pub mod geo;
pub mod tenants;

pub const MAX_COHORTS: i32 = 1024;
pub const MAX_COORDINATORS: i32 = 64;
pub const MAX_LIST_ENTRIES: usize = 64;
pub const MAX_URL_CHARS: usize = 2048;

const fn seconds(seconds: u64) -> Span {
    Span(Duration::from_secs(seconds))
}

pub const CAPACITY: Between<Size> = Between(Size(4 << 20), Size(64 << 30));
pub const SCALE_IN_AFTER: Between<Span> = Between(seconds(1), seconds(168 * 3600));
pub const BREAK_EVEN: Between<Span> = Between(seconds(1), seconds(720 * 3600));
pub const SILENT_AFTER: Between<Span> = Between(Span(Duration::from_millis(50)), seconds(10));
pub const TTL: Between<Span> = Between(seconds(0), seconds(87_600 * 3600));
pub const TIMEOUT: Between<Span> = Between(Span(Duration::from_millis(1)), seconds(300));

/// The key may not be in the host, where it could send the request elsewhere.
pub const URL: Pattern = Pattern {
    regex: concat!("^(https?://([^/?#{}@ ]+@)?", host_and_port!(), "[/?][^# ]*[{]key[}][^# ]*)?$"),
    message: "must be an http or https URL with {key} in its path or query",
};
/// Services and pods are named after the cluster, with a suffix.
pub const NAME: Pattern = Pattern {
    regex: "^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$",
    message: "must be at most 40 lower-case letters, digits and hyphens, and start with a letter",
};
const MIN_WITHIN_MAX: &str = "must not be more than max";
const REPLICAS_WITHIN_MAX: &str = "must not be more than maxReplicas";
const ANONYMOUS_OR_SECRET: &str = "cannot be true while there is a credentialsSecret";

/// What is wrong with one field.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{path}: {reason}")]
pub struct Problem {
    pub path: String,
    pub reason: String,
}

/// The least and the most that a field may be.
pub struct Between<T>(T, T);

impl<T: PartialOrd + Display> Between<T> {
    fn check(&self, value: T) -> Option<String> {
        (value < self.0 || value > self.1)
            .then(|| format!("must be from {} to {}, not {value}", self.0, self.1))
    }
}

/// Kubernetes 1.33 reckons that a size may be 3 MB of text, and refuses a CRD whose rules would then
/// cost too much. So the schema's pattern checks a size's form, and a rule reads it only once. Both
/// `string(self)` and `type(self) == int` would count as a reading.
impl Between<Size> {
    pub fn cel(&self) -> Value {
        let Self(least, most) = self;
        self.rule(&format!(
            "[quantity(self)].all(size, !size.isLessThan(quantity('{least}')) && !size.isGreaterThan(quantity('{most}')))"
        ))
    }

    /// Checks only a size that is written as a number, for a list that is too long for more.
    pub fn number_cel(&self) -> Value {
        self.rule("true")
    }

    fn rule(&self, for_text: &str) -> Value {
        let Self(least, most) = self;
        let for_number = format!("int(self) >= {} && int(self) <= {}", least.0, most.0);
        let rule = format!("type(self) in [int] ? {for_number} : {for_text}");
        let message = format!("must be from {least} to {most}, written like 256Mi or 2Gi");
        json!({"rule": rule, "message": message})
    }
}

impl Between<Span> {
    pub fn cel(&self) -> Value {
        let Self(least, most) = self;
        json!({
            "rule": format!("self != '' && self.matches('{SPAN_PATTERN}') && duration(self) >= duration('{least}') && duration(self) <= duration('{most}')"),
            "message": format!("must be from {least} to {most}, written like 500ms, 30s or 1h30m"),
        })
    }
}

/// A form that text must have.
pub struct Pattern {
    pub regex: &'static str,
    pub message: &'static str,
}

impl Pattern {
    pub fn check(&self, text: &str) -> Option<String> {
        (!pattern(self.regex).is_match(text)).then(|| self.message.to_owned())
    }

    pub fn cel(&self) -> Value {
        json!({"rule": format!("self.matches(r'{}')", self.regex), "message": self.message})
    }
}

pub fn min_within_max_cel() -> Value {
    json!({"rule": "self.min <= self.max", "fieldPath": ".min", "message": MIN_WITHIN_MAX})
}

pub fn copies_within_max_cel() -> Value {
    json!({"rule": "self.copies <= self.max", "fieldPath": ".copies", "message": MIN_WITHIN_MAX})
}

pub fn replicas_within_max_cel() -> Value {
    let rule = "!has(self.maxReplicas) || self.replicas <= self.maxReplicas";
    json!({"rule": rule, "fieldPath": ".replicas", "message": REPLICAS_WITHIN_MAX})
}

pub fn anonymous_or_secret_cel() -> Value {
    let rule = "!self.allowAnonymous || self.credentialsSecret == ''";
    json!({"rule": rule, "fieldPath": ".allowAnonymous", "message": ANONYMOUS_OR_SECRET})
}

pub fn immutable_cel() -> Value {
    json!({"rule": "self == oldSelf", "message": "cannot be changed: parts with and without it cannot talk"})
}

/// A field's path below `spec`, and what is wrong with it, if anything.
type Check = (String, Option<String>);

fn positive(value: i64) -> Option<String> {
    (value < 1).then(|| format!("must be at least 1, not {value}"))
}

fn at_most_chars(text: &str, most: usize) -> Option<String> {
    (text.chars().count() > most).then(|| format!("must be at most {most} characters"))
}

fn pool_checks(path: &str, min: i32, max: i32) -> Vec<Check> {
    vec![
        (format!("{path}.min"), Between(1, MAX_COHORTS).check(min)),
        (format!("{path}.max"), Between(1, MAX_COHORTS).check(max)),
        (format!("{path}.min"), (min > max).then(|| format!("{MIN_WITHIN_MAX} ({max})"))),
    ]
}

fn pods_checks(pods: &PodSettings) -> Vec<Check> {
    let lists = [
        ("tolerations", &pods.tolerations),
        ("imagePullSecrets", &pods.image_pull_secrets),
        ("topologySpreadConstraints", &pods.topology_spread_constraints),
        ("env", &pods.env),
    ];
    let mut lengths = Vec::from(lists.map(|(name, list)| (name.to_owned(), list.len())));
    for (role, own) in pods.roles.all() {
        let lists = [
            ("tolerations", &own.tolerations),
            ("topologySpreadConstraints", &own.topology_spread_constraints),
        ];
        let length = |list: &Option<Vec<_>>| list.as_ref().map_or(0, Vec::len);
        lengths.extend(lists.map(|(name, list)| (format!("roles.{role}.{name}"), length(list))));
    }
    let account = edge::text(&pods.service_account_name, &edge::ACCOUNT);
    let limits = lengths
        .into_iter()
        .map(|(name, length)| (format!("pods.{name}"), edge::at_most(length, MAX_LIST_ENTRIES)));
    limits.chain([("pods.serviceAccountName".to_owned(), account)]).collect()
}

fn problem((path, reason): Check) -> Option<Problem> {
    Some(Problem { path: format!("spec.{path}"), reason: reason? })
}

impl CacheClusterSpec {
    /// Those of [`Self::problems`] that concern `tenants`.
    pub fn tenant_problems(&self) -> impl Iterator<Item = Problem> + use<> {
        tenants::checks(self).into_iter().filter_map(problem)
    }

    /// What the API server would refuse, but for `file://` origins.
    pub fn problems(&self) -> Vec<Problem> {
        let Self {
            cohorts,
            coordinators,
            scaling,
            read_through,
            edge,
            security,
            observability,
            pods,
            ..
        } = self;
        let max = cohorts.max;
        let policy = &security.network_policy;
        let has_both = security.allow_anonymous && !security.credentials_secret.is_empty();
        let checks = [
            ("cohorts.capacity", CAPACITY.check(cohorts.capacity)),
            ("cohorts.spare", Between(0, MAX_COHORTS).check(cohorts.spare)),
            ("cohorts.copies", Between(1, 2).check(cohorts.copies)),
            ("cohorts.copies", (cohorts.copies > max).then(|| format!("{MIN_WITHIN_MAX} ({max})"))),
            ("security.allowAnonymous", has_both.then(|| ANONYMOUS_OR_SECRET.to_owned())),
            ("security.credentialsSecret", edge::text(&security.credentials_secret, &edge::SECRET)),
            ("security.tlsSecret", edge::text(&security.tls_secret, &edge::SECRET)),
            (
                "security.networkPolicy.clients",
                edge::at_most(policy.clients.len(), MAX_LIST_ENTRIES),
            ),
            (
                "security.networkPolicy.monitors",
                edge::at_most(policy.monitors.len(), MAX_LIST_ENTRIES),
            ),
            (
                "observability.otlpEndpoint",
                edge::text(&observability.otlp_endpoint, &edge::ENDPOINT),
            ),
            ("coordinators.replicas", Between(1, MAX_COORDINATORS).check(coordinators.replicas)),
            (
                "coordinators.maxReplicas",
                coordinators.max_replicas.and_then(|most| Between(1, MAX_COORDINATORS).check(most)),
            ),
            (
                "coordinators.replicas",
                coordinators
                    .max_replicas
                    .filter(|&most| coordinators.replicas > most)
                    .map(|most| format!("{REPLICAS_WITHIN_MAX} ({most})")),
            ),
            ("coordinators.targetMillicores", positive(coordinators.target_millicores)),
            ("coordinators.silentAfter", SILENT_AFTER.check(coordinators.silent_after)),
            ("scaling.targetRatePerCohort", positive(scaling.target_rate_per_cohort)),
            ("scaling.scaleInAfter", SCALE_IN_AFTER.check(scaling.scale_in_after)),
            ("scaling.breakEven", scaling.break_even.and_then(|span| BREAK_EVEN.check(span))),
            ("scaling.deltaLow", scaling.delta_low.and_then(positive)),
            ("scaling.deltaHigh", scaling.delta_high.and_then(positive)),
            ("readThrough.url", at_most_chars(&read_through.url, MAX_URL_CHARS)),
            ("readThrough.url", URL.check(&read_through.url)),
            ("readThrough.ttl", TTL.check(read_through.ttl)),
            ("readThrough.timeout", TIMEOUT.check(read_through.timeout)),
        ];
        let own = checks.map(|(path, reason)| (path.to_owned(), reason)).into();
        let all = [
            pool_checks("cohorts", cohorts.min, cohorts.max),
            own,
            pods_checks(pods),
            tenants::checks(self),
            edge::checks(edge),
            self.geo
                .iter()
                .flat_map(|geo| geo::checks(geo).into_iter().chain([geo.name_problem()]))
                .collect(),
        ];
        all.into_iter().flatten().filter_map(problem).collect()
    }
}
