//! The spec's tenants with their passwords, as cohorts are told of them.

use std::{
    collections::BTreeMap,
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use tidecache_api::internal::{self, TenantList, TenantTerms};
use tidecache_crds::{CacheClusterSpec, Eviction, Tenant};
use tidecache_frontend::password_digest;

/// A Secret's keys, none if it does not exist, or why it cannot be read.
pub type Reading = Result<Option<BTreeMap<String, Vec<u8>>>, String>;

/// The last that could be read of a tenant's Secret.
#[derive(Debug, Clone, Default)]
pub struct Passwords {
    digests: Vec<Bytes>,
    changed_at_ms: u64,
    problem: String,
}

impl Passwords {
    /// If the Secret is there and cannot be read or used, the passwords stay as they were.
    pub fn update(&mut self, secret: &str, reading: Reading) {
        let of = |keys: BTreeMap<_, _>| tidecache_secret::passwords(&|key| keys.get(key).cloned());
        let (passwords, reason) = match reading.and_then(|keys| keys.map(of).transpose()) {
            Ok(Some(passwords)) => (Some(passwords), None),
            Ok(None) => (Some(Vec::new()), Some("does not exist".to_owned())),
            Err(reason) => (None, Some(reason)),
        };
        self.problem =
            reason.map(|reason| format!("the Secret {secret} {reason}")).unwrap_or_default();
        let digests = passwords
            .map(|all| Vec::from_iter(all.iter().map(|word| password_digest(word.as_bytes()))));
        if let Some(digests) = digests.filter(|digests| *digests != self.digests) {
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            self.digests = digests;
            self.changed_at_ms = (now.as_millis() as u64).max(self.changed_at_ms + 1);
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
        let twin = passwords.iter().find(|(name, other)| {
            **name != tenant.name && other.digests.iter().any(|d| digests.contains(d))
        });
        let problem = twin.map_or(problem, |(name, _)| {
            format!("{name} has the same password, so each can sign in as the other")
        });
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
    fn a_secret_that_goes_wrong_is_named_and_the_passwords_stay_until_it_is_deleted() {
        let mut passwords = Passwords::default();
        let secret = |key: &str| Ok(Some([(key.into(), b"word\n".into())].into()));
        passwords.update("s", secret("password"));
        passwords.update("s", secret("pasword"));
        assert_eq!(passwords.problem(), Some("the Secret s has no key password"));
        assert_eq!(passwords.digests, [password_digest(b"word")]);
        passwords.update("s", secret("password"));
        assert_eq!(passwords.problem(), None);
        passwords.update("s", Ok(None));
        assert!(passwords.digests.is_empty());
    }
}
