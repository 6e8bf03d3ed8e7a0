//! Tenants. The doc comments are what `kubectl explain` shows.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    CacheClusterSpec, Cohorts, Eviction, Size,
    validate::{edge, tenants as rules},
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tenant {
    /// Also its username.
    #[schemars(length(max = rules::MAX_NAME_CHARS), extend("x-kubernetes-validations" = [rules::NAME.cel(), rules::not_own_cel()]))]
    pub name: String,
    /// The memory that it is guaranteed in the whole cluster, for one copy of its entries.
    #[serde(default = "default_share")]
    #[schemars(extend("maxLength" = rules::MAX_SHARE_CHARS, "x-kubernetes-validations" = [rules::SHARE.number_cel()]))]
    pub share: Size,
    /// Tenants that name the same key space see the same entries, and split their size. By default,
    /// it has its own.
    #[serde(default)]
    #[schemars(length(max = rules::MAX_NAME_CHARS), extend("x-kubernetes-validations" = [rules::KEY_SPACE.cel(), rules::not_own_cel()]))]
    pub key_space: String,
    /// A Secret with its password, and perhaps previousPassword. By default the operator makes one,
    /// named CLUSTER-tenant-NAME.
    #[serde(default)]
    #[schemars(length(max = edge::MAX_TEXT_CHARS), regex(pattern = edge::SECRET.regex))]
    pub credentials_secret: String,
    /// Which of its entries it loses first. By default, that of spec.cohorts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eviction: Option<Eviction>,
    /// Whether it may use more than its share while nobody else needs the memory.
    #[serde(default = "yes")]
    pub borrow: bool,
    /// Past this rate in the whole cluster, its requests are refused. By default there is no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub requests_per_second: Option<i64>,
    /// Its hit on an entry that only other tenants hold is answered as late as a miss is filled.
    #[serde(default)]
    pub delay_shared_hits: bool,
    /// A port of the coordinators on which every memcached client is this tenant, with no password.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = rules::FIRST_PORT, max = rules::LAST_PORT), extend("x-kubernetes-validations" = [rules::free_port_cel()]))]
    pub memcached_port: Option<i32>,
}

fn default_share() -> Size {
    Size(16 << 20)
}

fn yes() -> bool {
    true
}

impl Tenant {
    pub fn key_space(&self) -> &str {
        if self.key_space.is_empty() { &self.name } else { &self.key_space }
    }

    /// The Secret with its password.
    pub fn secret_name(&self, cluster: &str) -> String {
        match self.credentials_secret.as_str() {
            "" => Self::usual_secret_name(cluster, &self.name),
            given => given.to_owned(),
        }
    }

    /// That of the Secret that the operator makes.
    pub fn usual_secret_name(cluster: &str, tenant: &str) -> String {
        format!("{cluster}-tenant-{tenant}")
    }
}

impl Cohorts {
    /// The most that the shares can add up to. A cohort keeps a sixteenth of its capacity, and a
    /// mebibyte, for its own tables and for slack.
    pub fn promisable_bytes(&self) -> u64 {
        let each = (self.capacity.0 / 16 * 15).saturating_sub(1 << 20);
        each.saturating_mul(self.max.max(0) as u64) / self.copies.max(1) as u64
    }
}

impl CacheClusterSpec {
    pub fn tenant_ports(&self) -> impl Iterator<Item = (&str, u16)> {
        self.tenants
            .iter()
            .filter_map(|tenant| Some((&*tenant.name, tenant.memcached_port? as u16)))
    }

    /// The sum of the shares.
    pub fn promised_bytes(&self) -> u64 {
        self.tenants.iter().fold(0, |sum, tenant| sum.saturating_add(tenant.share.0))
    }
}
