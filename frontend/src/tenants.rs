//! The tenants that may sign in.

use std::collections::VecDeque;

use aws_lc_rs::{
    constant_time::verify_slices_are_equal,
    digest::{SHA256, digest},
};
use bytes::Bytes;
use tidecache_api::{
    internal::{TenantList, TenantTerms},
    tenant::TenantId,
};
use tokio_util::sync::CancellationToken;

const MAX_FORMER_TENANTS: usize = 1024;

/// What cohorts are told in place of a tenant's password.
pub fn password_digest(password: &[u8]) -> Bytes {
    Bytes::copy_from_slice(digest(&SHA256, password).as_ref())
}

pub struct Known {
    pub id: TenantId,
    pub terms: TenantTerms,
    /// Cancelled when it leaves the list. One that comes back has another.
    pub removal: CancellationToken,
}

#[derive(Default)]
pub struct Directory {
    generation: u64,
    tenants: Vec<Known>,
    /// The last to be removed. Their clients must be refused, not taken for anonymous ones.
    former: VecDeque<String>,
}

impl Directory {
    /// Coordinators read the Secrets at different times, so the later reading of each one counts.
    pub fn update(&mut self, list: &TenantList) {
        if list.generation < self.generation {
            return;
        }
        let mut before = std::mem::take(&mut self.tenants);
        for terms in &list.tenants {
            let id = TenantId::named(&terms.name);
            let mut terms = terms.clone();
            let old = before.iter().position(|old| old.id == id).map(|n| before.swap_remove(n));
            if let Some(old) = old
                .as_ref()
                .filter(|old| old.terms.passwords_read_at_ms > terms.passwords_read_at_ms)
            {
                terms.password_digests.clone_from(&old.terms.password_digests);
                terms.passwords_read_at_ms = old.terms.passwords_read_at_ms;
            }
            self.tenants.push(Known {
                id,
                terms,
                removal: old.map(|old| old.removal).unwrap_or_default(),
            });
        }
        for gone in before {
            gone.removal.cancel();
            self.former.push_front(gone.terms.name);
        }
        self.former.truncate(MAX_FORMER_TENANTS);
        self.generation = list.generation;
    }

    /// Whether there has never been a tenant.
    pub fn is_empty(&self) -> bool {
        self.tenants.is_empty() && self.former.is_empty()
    }

    pub fn get(&self, id: TenantId) -> Option<&Known> {
        self.tenants.iter().find(|known| known.id == id)
    }

    /// Whether it is or was a tenant's.
    pub fn has(&self, name: &[u8]) -> bool {
        let all = self.tenants.iter().map(|known| &known.terms.name).chain(&self.former);
        all.map(String::as_bytes).any(|known| known == name)
    }

    /// With no user, the password must be that of one tenant only.
    pub fn identify(&self, user: Option<&[u8]>, password: &[u8]) -> Option<TenantId> {
        let given = (!self.is_empty()).then(|| digest(&SHA256, password))?;
        let mut found = self.tenants.iter().filter(|Known { terms, .. }| {
            user.is_none_or(|user| user == terms.name.as_bytes())
                && terms
                    .password_digests
                    .iter()
                    .any(|known| verify_slices_are_equal(known, given.as_ref()).is_ok())
        });
        found.next().filter(|_| found.next().is_none()).map(|known| known.id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(generation: u64, tenants: &[(&str, &str, u64)]) -> TenantList {
        let terms = |&(name, password, passwords_read_at_ms): &(&str, &str, u64)| TenantTerms {
            name: name.into(),
            password_digests: vec![password_digest(password.as_bytes())],
            passwords_read_at_ms,
            ..TenantTerms::default()
        };
        TenantList { generation, tenants: tenants.iter().map(terms).collect(), unpromised_bytes: 0 }
    }

    #[test]
    fn a_password_that_two_tenants_have_needs_a_user() {
        let mut directory = Directory::default();
        directory.update(&list(1, &[("a", "same", 1), ("b", "same", 1), ("c", "own", 1)]));
        let asked = [(None, "same"), (Some("b"), "same"), (None, "own"), (Some("a"), "own")];
        assert_eq!(
            asked
                .map(|(user, password)| directory
                    .identify(user.map(str::as_bytes), password.as_bytes())),
            [None, Some("b"), Some("c"), None].map(|name| name.map(TenantId::named))
        );
    }

    #[test]
    fn a_coordinator_that_is_behind_brings_back_no_tenant_and_no_password() {
        let mut directory = Directory::default();
        directory.update(&list(1, &[("a", "old", 1), ("b", "other", 1)]));
        let removal = directory.get(TenantId::named("b")).unwrap().removal.clone();
        directory.update(&list(2, &[("a", "new", 5)]));
        directory.update(&list(1, &[("a", "old", 9), ("b", "other", 9)]));
        directory.update(&list(2, &[("a", "old", 1)]));
        let admitted =
            ["old", "new", "other"].map(|word| directory.identify(None, word.as_bytes()).is_some());
        assert_eq!((admitted, removal.is_cancelled()), ([false, true, false], true));
        assert!(directory.has(b"b"));
    }
}
