//! The rules of `spec.edge`.

use serde_json::{Value, json};

use super::{Between, CAPACITY, Check, Pattern, at_most_chars, pool_checks, positive, seconds};
use crate::{Bucket, ChunkPolicy, Edge, Erasure, Origin, Span};

pub const MAX_BUCKETS: usize = 16;
pub const MAX_ORIGINS: usize = 64;
pub const MAX_TEXT_CHARS: usize = 253;
pub const MAX_DATA: i32 = 32;
pub const MAX_PARITY: i32 = 16;

pub const PERIOD: Between<Span> = Between(seconds(1), seconds(8760 * 3600));

pub const BUCKET: Pattern = Pattern {
    regex: "^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$",
    message: "must be 3 to 63 lower-case letters, digits, hyphens and dots",
};
/// The prefix leaves room for the longest name that is stored.
pub const S3_URL: Pattern = Pattern {
    regex: r"^s3://\w[-.\w]{0,62}(/\w[-.\w]{0,30}){0,4}/?$",
    message: "must be s3://BUCKET, with a prefix of up to four parts, each of up to 31 letters, digits and -._; file://FOLDER works only in tidecache dev",
};
pub const ENDPOINT: Pattern = Pattern {
    regex: concat!("^(https?://", host_and_port!(), r"(/[-\w][-.\w]*)*/?)?$"),
    message: "must be an http or https URL with no user or query",
};
pub const REGION: Pattern =
    Pattern { regex: r"^[-\w]+$", message: "must be letters, digits and hyphens" };
pub const SECRET: Pattern = Pattern {
    regex: "^([a-z0-9]([-.a-z0-9]*[a-z0-9])?)?$",
    message: "must be the name of a Secret: lower-case letters, digits, hyphens and dots",
};
const ENOUGH_ORIGINS: &str = "must have at least erasure.data + erasure.parity entries";
const HALF_LIFE_APPLIES: &str = "applies only to the policies Aca and Acr";

pub fn enough_origins_cel() -> Value {
    let Erasure { data, parity, .. } = Erasure::default();
    let needed =
        format!("has(self.erasure) ? self.erasure.data + self.erasure.parity : {}", data + parity);
    json!({"rule": format!("size(self.origins) >= ({needed})"), "fieldPath": ".origins", "message": ENOUGH_ORIGINS})
}

pub fn half_life_applies_cel() -> Value {
    json!({"rule": "!has(self.halfLife) || self.policy in ['Aca', 'Acr']", "fieldPath": ".halfLife", "message": HALF_LIFE_APPLIES})
}

pub fn text(value: &str, pattern: &Pattern) -> Option<String> {
    at_most_chars(value, MAX_TEXT_CHARS).or_else(|| pattern.check(value))
}

pub fn at_most(count: usize, most: usize) -> Option<String> {
    (count > most).then(|| format!("must have at most {most} entries, not {count}"))
}

/// The checks of each entry of a list, and that none has the same identity as an earlier one.
fn each<'a, T, I: PartialEq>(
    path: &str,
    list: &'a [T],
    identity: fn(&'a T) -> I,
    checks: fn(&T) -> Vec<Check>,
) -> Vec<Check> {
    let entries = list.iter().enumerate().take(MAX_ORIGINS + 1).flat_map(|(n, entry)| {
        let twin = list[..n].iter().position(|earlier| identity(earlier) == identity(entry));
        let own = checks(entry)
            .into_iter()
            .map(move |(field, reason)| (format!("{path}[{n}].{field}"), reason));
        own.chain([(
            format!("{path}[{n}]"),
            twin.map(|twin| format!("is the same as entry {twin}")),
        )])
    });
    entries.collect()
}

fn named<const N: usize>(checks: [(&str, Option<String>); N]) -> Vec<Check> {
    checks.map(|(path, reason)| (path.to_owned(), reason)).into()
}

pub(super) fn checks(edge: &Edge) -> Vec<Check> {
    let own = named([
        ("edge.cohorts.capacity", CAPACITY.check(edge.cohorts.capacity)),
        ("edge.buckets", at_most(edge.buckets.len(), MAX_BUCKETS)),
        ("edge.keepIdle", PERIOD.check(edge.keep_idle)),
        ("edge.repairEvery", PERIOD.check(edge.repair_every)),
        ("edge.abandonAfter", PERIOD.check(edge.abandon_after)),
    ]);
    let buckets = each("edge.buckets", &edge.buckets, |bucket| &bucket.name, bucket_checks);
    [pool_checks("edge.cohorts", edge.cohorts.min, edge.cohorts.max), own, buckets].concat()
}

fn bucket_checks(bucket: &Bucket) -> Vec<Check> {
    let Erasure { data, parity, policy, half_life } = bucket.erasure.unwrap_or_default();
    let (count, has_no_half_life) =
        (bucket.origins.len(), matches!(policy, ChunkPolicy::Lru | ChunkPolicy::Lfu));
    let too_few = (count as i64) < i64::from(data) + i64::from(parity);
    let own = named([
        ("name", BUCKET.check(&bucket.name)),
        ("erasure.data", Between(1, MAX_DATA).check(data)),
        ("erasure.parity", Between(1, MAX_PARITY).check(parity)),
        ("erasure.halfLife", half_life.and_then(positive)),
        (
            "erasure.halfLife",
            half_life.filter(|_| has_no_half_life).map(|_| HALF_LIFE_APPLIES.to_owned()),
        ),
        ("origins", at_most(count, MAX_ORIGINS)),
        ("origins", too_few.then(|| format!("{ENOUGH_ORIGINS} ({data} + {parity}), not {count}"))),
    ]);
    let origins = each(
        "origins",
        &bucket.origins,
        |o| [&o.url, &o.endpoint].map(|text| text.trim_end_matches('/')),
        origin_checks,
    );
    [own, origins].concat()
}

fn origin_checks(origin: &Origin) -> Vec<Check> {
    let is_folder =
        origin.url.strip_prefix("file://").is_some_and(|path| !path.trim_matches('/').is_empty());
    let unused = |value: &str| {
        (is_folder && !value.is_empty()).then(|| "does not apply to a folder".to_owned())
    };
    named([
        ("url", text(&origin.url, &S3_URL).filter(|_| !is_folder)),
        ("endpoint", unused(&origin.endpoint).or_else(|| text(&origin.endpoint, &ENDPOINT))),
        ("region", text(&origin.region, &REGION)),
        (
            "credentialsSecret",
            unused(&origin.credentials_secret)
                .or_else(|| text(&origin.credentials_secret, &SECRET)),
        ),
    ])
}
