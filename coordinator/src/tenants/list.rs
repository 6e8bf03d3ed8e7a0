//! The spec's tenants with their passwords, as cohorts are told of them.

use std::{
    collections::BTreeMap,
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use tidecache_api::internal::{self, TenantList, TenantTerms};
use tidecache_crds::{CacheClusterSpec, Eviction, Tenant};
use tidecache_frontend::password_digest;

/// The last that could be read of a tenant's Secret.
#[derive(Debug, Clone, Default)]
pub struct Passwords {
    digests: Vec<Bytes>,
    changed_at_ms: u64,
    problem: String,
}

impl Passwords {
    /// Takes the Secret's keys, or why it cannot be read. If it cannot be used, the passwords stay.
    pub fn update(&mut self, secret: &str, keys: Result<BTreeMap<String, Vec<u8>>, String>) {
        let digests = keys.and_then(|keys| {
            let (read, both) = (|key: &str| keys.get(key).cloned(), tidecache_secret::passwords);
            Ok(Vec::from_iter(both(&read)?.iter().map(|word| password_digest(word.as_bytes()))))
        });
        match digests {
            Ok(digests) if digests == self.digests => self.problem.clear(),
            Ok(digests) => {
                let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
                let changed_at_ms = (now.as_millis() as u64).max(self.changed_at_ms + 1);
                *self = Self { digests, changed_at_ms, problem: String::new() };
            }
            Err(reason) => self.problem = format!("the Secret {secret} {reason}"),
        }
    }

    /// Why the Secret could not be used the last time, if so.
    pub fn problem(&self) -> Option<&str> {
        Some(&*self.problem).filter(|problem| !problem.is_empty())
    }
}

/// `generation` must rise with each edit of the spec, and `passwords` are by tenant.
pub fn tenant_list(
    spec: &CacheClusterSpec,
    generation: u64,
    passwords: &BTreeMap<String, Passwords>,
) -> TenantList {
    let terms = |tenant: &Tenant| {
        let Passwords { digests, changed_at_ms, problem } =
            passwords.get(&tenant.name).cloned().unwrap_or_default();
        let eviction = match tenant.eviction.unwrap_or(spec.cohorts.eviction) {
            Eviction::S3Fifo => internal::Eviction::S3Fifo,
            Eviction::Lru => internal::Eviction::Lru,
            Eviction::SegmentedLru => internal::Eviction::SegmentedLru,
        };
        TenantTerms {
            name: tenant.name.clone(),
            key_space: tenant.key_space().to_owned(),
            share_bytes: tenant.share.0,
            eviction: eviction.into(),
            borrows: tenant.borrow,
            requests_per_second: tenant.requests_per_second.unwrap_or_default() as u64,
            delays_shared_hits: tenant.delay_shared_hits,
            password_digests: digests,
            passwords_read_at_ms: changed_at_ms,
            problem,
        }
    };
    TenantList {
        generation,
        tenants: spec.tenants.iter().map(terms).collect(),
        unpromised_bytes: spec.cohorts.promisable_bytes().saturating_sub(spec.promised_bytes()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_that_goes_wrong_is_named_and_the_passwords_stay() {
        let (mut passwords, secret) =
            (Passwords::default(), |key: &str| Ok([(key.into(), b"word\n".into())].into()));
        passwords.update("s", secret("password"));
        passwords.update("s", secret("pasword"));
        assert_eq!(passwords.problem(), Some("the Secret s has no key password"));
        assert_eq!(passwords.digests, [password_digest(b"word")]);
        passwords.update("s", secret("password"));
        assert_eq!(passwords.problem(), None);
    }
}
