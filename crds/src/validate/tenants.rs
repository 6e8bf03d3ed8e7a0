//! The rules of `spec.tenants`.

use serde_json::{Value, json};

use super::{Between, Check, Pattern, edge, positive};
use crate::{CacheClusterSpec, Size, Tenant};

pub const MAX_TENANTS: usize = 64;
pub const MAX_NAME_CHARS: usize = 40;
pub const MAX_SHARE_CHARS: usize = 24;
pub const SHARE: Between<Size> = Between(Size(64 << 10), Size(64 << 40));
pub const FIRST_PORT: i32 = 1024;
pub const LAST_PORT: i32 = 65535;
pub const NAME: Pattern = super::NAME;
pub const KEY_SPACE: Pattern =
    Pattern { regex: "^([a-z]([-a-z0-9]{0,38}[a-z0-9])?)?$", message: NAME.message };

const OWN_NAME: &str = "default";
const NOT_OWN: &str = "cannot be default, which stands for the cluster's own clients";
const TAKEN_PORTS: [i32; 7] = [6379, 7400, 7401, 7402, 7403, 9000, 11211];
const FREE_PORT: &str = "cannot be a port that the cluster already uses";
const UNIQUE_PORTS: &str = "no two tenants can have the same memcachedPort";
const OWN_SECRET: &str = "a tenant cannot have the cluster's own credentialsSecret";
const CONSENT: &str = "a keySpace that is another tenant's name must be that tenant's keySpace too";

pub fn own_secret_cel() -> Value {
    let rule = "!has(self.tenants) || self.tenants.all(t, t.credentialsSecret == '' || t.credentialsSecret != self.security.credentialsSecret)";
    json!({"rule": rule, "fieldPath": ".tenants", "message": OWN_SECRET})
}

pub fn not_own_cel() -> Value {
    json!({"rule": format!("self != '{OWN_NAME}'"), "message": NOT_OWN})
}

pub fn free_port_cel() -> Value {
    json!({"rule": format!("!(self in {TAKEN_PORTS:?})"), "message": FREE_PORT})
}

pub fn list_cel() -> Value {
    json!([
        {"rule": "self.all(a, !has(a.memcachedPort) || self.exists_one(b, has(b.memcachedPort) && b.memcachedPort == a.memcachedPort))", "message": UNIQUE_PORTS},
        {"rule": "self.all(a, self.all(b, a.keySpace != b.name || b.keySpace == b.name))", "message": CONSENT},
    ])
}

/// The range of a share that is written as text, and the shares' sum, cost too much for a rule of the
/// CRD. The chart's admission policy has the same two checks.
pub fn checks(spec: &CacheClusterSpec) -> Vec<Check> {
    let all = &spec.tenants;
    let cohorts = &spec.cohorts;
    let mut checks = vec![("tenants".to_owned(), edge::at_most(all.len(), MAX_TENANTS))];
    for (n, tenant) in all.iter().enumerate().take(MAX_TENANTS) {
        let Tenant { name, share, key_space, memcached_port: port, .. } = tenant;
        let earlier = &all[..n];
        let not_own = |name: &str| (name == OWN_NAME).then(|| NOT_OWN.to_owned());
        let own = [
            (".name", NAME.check(name).or(not_own(name))),
            (
                "",
                earlier
                    .iter()
                    .any(|t| t.name == *name)
                    .then(|| format!("an earlier tenant is named {name} too")),
            ),
            (".share", SHARE.check(*share)),
            (".keySpace", KEY_SPACE.check(key_space).or(not_own(key_space))),
            (".credentialsSecret", edge::text(&tenant.credentials_secret, &edge::SECRET)),
            (".requestsPerSecond", tenant.requests_per_second.and_then(positive)),
            (".memcachedPort", port.and_then(|port| Between(FIRST_PORT, LAST_PORT).check(port))),
            (
                ".memcachedPort",
                port.filter(|port| TAKEN_PORTS.contains(port)).map(|_| FREE_PORT.to_owned()),
            ),
        ];
        checks.extend(own.map(|(field, reason)| (format!("tenants[{n}]{field}"), reason)));
        let is_repeated = port.is_some() && earlier.iter().any(|t| t.memcached_port == *port);
        let intrudes = all.iter().any(|t| t.name == *key_space && t.key_space != t.name);
        let is_own = !tenant.credentials_secret.is_empty()
            && tenant.credentials_secret == spec.security.credentials_secret;
        for (is_wrong, rule) in
            [(is_repeated, UNIQUE_PORTS), (intrudes, CONSENT), (is_own, OWN_SECRET)]
        {
            checks.push(("tenants".to_owned(), is_wrong.then(|| format!("{rule}; see {name}"))));
        }
    }
    let promised = spec.promised_bytes();
    let promisable = cohorts.promisable_bytes();
    let sums = format!(
        "the shares add up to {}, and {} cohorts of {} can hold {} with copies: {}",
        Size(promised),
        cohorts.max,
        cohorts.capacity,
        Size(promisable / 1024 * 1024),
        cohorts.copies
    );
    let are_valid = checks.iter().all(|(_, reason)| reason.is_none());
    checks.push(("tenants".to_owned(), (are_valid && promised > promisable).then_some(sums)));
    checks
}
