//! The rules of `spec.edge`.

use serde_json::{Value, json};

use super::{
    Between, CAPACITY, Check, MAX_LIST_ENTRIES, Pattern, TTL, at_most_chars, pool_checks, positive,
    seconds,
};
use crate::{Bucket, ChunkPolicy, Edge, Erasure, Origin, Size, Span};

pub const MAX_BUCKETS: usize = 16;
pub const MAX_ORIGINS: usize = 64;
pub const MAX_TEXT_CHARS: usize = 253;
pub const MAX_DATA: i32 = 32;
pub const MAX_PARITY: i32 = 16;

pub const PERIOD: Between<Span> = Between(seconds(1), seconds(8760 * 3600));
pub const FLUSH_AFTER: Between<Span> = Between(seconds(0), seconds(24 * 3600));
pub const DISK: Between<Size> = Between(Size(1 << 20), Size(64 << 40));
pub const PAGE_POOL: Between<Size> = Between(Size(16 << 20), Size(64 << 30));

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
pub const CLASS: Pattern = Pattern { message: "must be the name of a StorageClass", ..SECRET };
pub const ACCOUNT: Pattern = Pattern { message: "must be the name of a ServiceAccount", ..SECRET };
pub const ROLE: Pattern =
    Pattern { regex: r"^arn:[-\w:/+=,.@]+$", message: "must be an ARN, which starts with arn:" };
pub const AUDIENCE: Pattern =
    Pattern { regex: r"^\w[-\w.:/@]*$", message: "must be letters, digits and -_.:/@" };
pub const DOMAIN: Pattern = Pattern {
    regex: "^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$",
    message: "must be a host name in lower case, with no scheme or port",
};
pub const SITE: Pattern = Pattern {
    regex: concat!("^([*]|https?://", host_and_port!(), ")$"),
    message: "must be *, or a scheme and a host with no path, such as https://shop.example",
};
const ONE_IDENTITY: &str =
    "can have only one of credentialsSecret, webIdentity and containerCredentials";
const IS_PLAIN: &str = "!has(self.erasure) && size(self.origins) == 1";
const ONLY_PLAIN: &str = "applies only to a bucket with one origin and no erasure";
const ENOUGH_ORIGINS: &str =
    "must have one entry and no erasure, or at least erasure.data + erasure.parity entries";
const NOT_FOR_FOLDERS: &str = "does not apply to a folder";
const HALF_LIFE_APPLIES: &str = "applies only to the policies Aca and Acr";

pub fn enough_origins_cel() -> Value {
    let Erasure { data, parity, .. } = Erasure::default();
    let needed =
        format!("has(self.erasure) ? self.erasure.data + self.erasure.parity : {}", data + parity);
    json!({"rule": format!("{IS_PLAIN} || size(self.origins) >= ({needed})"), "fieldPath": ".origins", "message": ENOUGH_ORIGINS})
}

pub fn one_identity_cel() -> Value {
    let given = "[self.credentialsSecret != '', has(self.webIdentity), has(self.containerCredentials) && self.containerCredentials]";
    json!({"rule": format!("size({given}.filter(it, it)) <= 1"), "message": ONE_IDENTITY})
}

pub fn only_plain_cel(field: &str) -> Value {
    json!({"rule": format!("!has(self.{field}) || {IS_PLAIN}"), "fieldPath": format!(".{field}"), "message": ONLY_PLAIN})
}

impl Edge {
    /// What is wrong with `cohorts.disk.size`. The sum costs too much for a rule on the API server.
    pub fn disk_problem(&self) -> Option<String> {
        let size = self.disk()?.size;
        let dirty = Size(self.dirty_bytes());
        let reason = "must be at least 1.25 times the sum of every writeBack.maxDirty and three times every volumes.cache";
        (dirty.0 > size.0 / 5 * 4).then(|| format!("{reason} ({dirty}), not {size}"))
    }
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
pub(super) fn each<'a, T, I: PartialEq>(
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

pub(super) fn named<const N: usize>(checks: [(&str, Option<String>); N]) -> Vec<Check> {
    checks.map(|(path, reason)| (path.to_owned(), reason)).into()
}

fn texts(path: &str, list: &[String], most: usize, form: &Pattern) -> Vec<Check> {
    let entries = list.iter().take(most).enumerate();
    let entries = entries.map(|(n, entry)| (format!("{path}[{n}]"), text(entry, form)));
    entries.chain([(path.to_owned(), at_most(list.len(), most))]).collect()
}

pub(super) fn checks(edge: &Edge) -> Vec<Check> {
    let disk = edge.cohorts.disk.clone().unwrap_or_default();
    let own = named([
        ("edge.cohorts.disk.size", DISK.check(disk.size)),
        ("edge.cohorts.disk.storageClassName", text(&disk.storage_class_name, &CLASS)),
        ("edge.cohorts.capacity", CAPACITY.check(edge.cohorts.capacity)),
        ("edge.buckets", at_most(edge.buckets.len(), MAX_BUCKETS)),
        ("edge.keepIdle", PERIOD.check(edge.keep_idle)),
        ("edge.repairEvery", PERIOD.check(edge.repair_every)),
        ("edge.abandonAfter", PERIOD.check(edge.abandon_after)),
    ]);
    let buckets = each("edge.buckets", &edge.buckets, |bucket| &bucket.name, bucket_checks);
    let domains = texts("edge.domains", &edge.domains, MAX_BUCKETS, &DOMAIN);
    let room = named([("edge.cohorts.disk.size", edge.disk_problem())]);
    [pool_checks("edge.cohorts", edge.cohorts.min, edge.cohorts.max), own, domains, buckets, room]
        .concat()
}

fn bucket_checks(bucket: &Bucket) -> Vec<Check> {
    let Erasure { data, parity, policy, half_life } = bucket.erasure.unwrap_or_default();
    let count = bucket.origins.len();
    let has_no_half_life = matches!(policy, ChunkPolicy::Lru | ChunkPolicy::Lfu);
    let only_plain =
        |is_given: bool| (is_given && !bucket.is_plain()).then(|| ONLY_PLAIN.to_owned());
    let limits = bucket.write_back.unwrap_or_default();
    let too_few = !bucket.is_plain() && (count as i64) < i64::from(data) + i64::from(parity);
    let own = named([
        ("name", BUCKET.check(&bucket.name)),
        ("writeBack.flushAfter", FLUSH_AFTER.check(limits.flush_after)),
        ("writeBack.maxDirty", DISK.check(limits.max_dirty)),
        ("revalidateAfter", bucket.revalidate_after.and_then(|span| TTL.check(span))),
        ("revalidateAfter", only_plain(bucket.revalidate_after.is_some())),
        ("serveStaleFor", bucket.serve_stale_for.and_then(|span| TTL.check(span))),
        ("serveStaleFor", only_plain(bucket.serve_stale_for.is_some())),
        ("volumes", only_plain(bucket.volumes.is_some())),
        ("volumes.cache", PAGE_POOL.check(bucket.volumes.unwrap_or_default().cache)),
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
    let sites = texts("corsOrigins", &bucket.cors_origins, MAX_LIST_ENTRIES, &SITE);
    let identities = bucket.origins.iter().take(MAX_ORIGINS).enumerate().map(|(n, origin)| {
        (format!("origins[{n}]"), (origin.identities() > 1).then(|| ONE_IDENTITY.to_owned()))
    });
    [own, sites, origins, identities.collect()].concat()
}

fn origin_checks(origin: &Origin) -> Vec<Check> {
    let is_folder =
        origin.url.strip_prefix("file://").is_some_and(|path| !path.trim_matches('/').is_empty());
    let unused = |is_given: bool| (is_folder && is_given).then(|| NOT_FOR_FOLDERS.to_owned());
    let for_s3 = |value: &str, form| unused(!value.is_empty()).or_else(|| text(value, form));
    let identity = origin.web_identity.as_ref();
    named([
        ("url", text(&origin.url, &S3_URL).filter(|_| !is_folder)),
        ("endpoint", for_s3(&origin.endpoint, &ENDPOINT)),
        ("region", text(&origin.region, &REGION)),
        ("credentialsSecret", for_s3(&origin.credentials_secret, &SECRET)),
        ("caSecret", for_s3(&origin.ca_secret, &SECRET)),
        ("proxy", for_s3(&origin.proxy, &ENDPOINT)),
        ("virtualHosted", unused(origin.virtual_hosted)),
        ("containerCredentials", unused(origin.container_credentials)),
        ("webIdentity", unused(identity.is_some())),
        ("webIdentity.roleArn", identity.and_then(|it| text(&it.role_arn, &ROLE))),
        ("webIdentity.audience", identity.and_then(|it| text(&it.audience, &AUDIENCE))),
        ("webIdentity.stsEndpoint", identity.and_then(|it| text(&it.sts_endpoint, &ENDPOINT))),
    ])
}
