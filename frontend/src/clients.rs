//! What a client must have to be served: TLS, and credentials.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use aws_lc_rs::constant_time::verify_slices_are_equal;
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use parking_lot::RwLock;
use tidecache_api::{
    internal::TenantList,
    tenant::{KeySpace, TenantId},
};
use tidecache_protocols::SignIn;
use tidecache_secret::Secret;

use crate::{grpc::Guarded, net::Acceptor, tenants::Directory};

/// The username if the Secret has none. Redis clients may always use it.
const DEFAULT_USER: &str = "default";

/// By default, anybody is served in the clear.
#[derive(Clone, Default)]
pub struct Clients {
    acceptor: Acceptor,
    secret: Option<Arc<Secret<Credentials>>>,
    tenants: Arc<RwLock<Directory>>,
    refusals: Arc<AtomicU64>,
}

/// What the Secret holds.
pub struct Credentials {
    pub username: String,
    /// The present one, and during a rotation the one before.
    pub passwords: Vec<String>,
}

impl Clients {
    /// The arguments are the folders of the two Secrets.
    pub fn new(credentials: Option<PathBuf>, tls: Option<PathBuf>) -> Result<Self, String> {
        let read = |secret: &Secret<Credentials>| {
            let passwords = tidecache_secret::passwords(&|key| secret.read(key))?;
            let username = secret.optional_word("username")?.unwrap_or(DEFAULT_USER.to_owned());
            Ok(Credentials { username, passwords })
        };
        let clients = Self {
            acceptor: tls.map(Acceptor::in_folder).transpose()?.unwrap_or_default(),
            secret: credentials.map(|folder| Secret::new(folder, read).into()),
            ..Self::default()
        };
        clients.credentials().map(|_| clients)
    }

    pub fn acceptor(&self) -> Acceptor {
        self.acceptor.clone()
    }

    pub fn credentials(&self) -> Result<Option<Arc<Credentials>>, String> {
        self.secret.as_deref().map(Secret::get).transpose()
    }

    /// Lets these sign in, unless the list is older than the last.
    pub fn set_tenants(&self, list: &TenantList) {
        self.tenants.write().update(list);
    }

    /// Whether it has not been removed.
    pub fn is_current(&self, tenant: TenantId) -> bool {
        tenant == TenantId::OWN || self.tenants.read().get(tenant).is_some()
    }

    /// The name of a tenant's key space, unless it has been removed.
    pub fn key_space(&self, tenant: TenantId) -> Option<String> {
        match tenant {
            TenantId::OWN => Some(tidecache_api::tenant::OWN_NAME.to_owned()),
            _ => self.tenants.read().get(tenant).map(|known| known.terms.key_space.clone()),
        }
    }

    /// The same key space, as the store knows it.
    pub fn space_of(&self, tenant: TenantId) -> KeySpace {
        match tenant {
            TenantId::OWN => KeySpace::OWN,
            // A tenant that has been removed gets one that nobody has.
            _ => KeySpace::named(&self.key_space(tenant).unwrap_or_default()),
        }
    }

    /// A tenant's `requestsPerSecond`, if it has that limit.
    pub fn requests_per_second(&self, tenant: TenantId) -> Option<u64> {
        let tenant = Some(tenant).filter(|&tenant| tenant != TenantId::OWN)?;
        Some(self.tenants.read().get(tenant)?.terms.requests_per_second).filter(|&rate| rate > 0)
    }

    /// Completes when the tenant is removed, which ends its connections: its name may be reused.
    pub fn removal(&self, tenant: TenantId) -> impl Future<Output = ()> + use<> {
        let known = self.tenants.read().get(tenant).map(|known| known.removal.clone());
        async move {
            match known {
                _ if tenant == TenantId::OWN => std::future::pending().await,
                Some(removal) => removal.cancelled().await,
                None => {}
            }
        }
    }

    /// How often credentials have been wrong.
    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }

    /// Counts a refusal, for a protocol that checks credentials itself.
    pub fn count_refusal(&self) {
        self.refusals.fetch_add(1, Relaxed);
    }

    /// Asks for the credentials before each call of a gRPC service.
    pub fn guard<S>(&self, service: S) -> Guarded<S> {
        Guarded::new(service, self.clone())
    }

    /// Whose `Bearer` or `Basic` credentials the headers have, if they are right or none are
    /// needed.
    pub fn identify_request(&self, headers: &http::HeaderMap) -> Option<TenantId> {
        let Some(header) = headers.get(http::header::AUTHORIZATION).filter(|_| self.is_possible())
        else {
            return (!self.is_required()).then_some(TenantId::OWN);
        };
        match header.to_str().ok()?.split_once(' ')? {
            (scheme, password) if scheme.eq_ignore_ascii_case("bearer") => {
                self.identify(None, password.as_bytes())
            }
            (scheme, encoded) if scheme.eq_ignore_ascii_case("basic") => {
                let pair = BASE64.decode(encoded).unwrap_or_default();
                let mut parts = pair.splitn(2, |&byte| byte == b':');
                self.identify(parts.next(), parts.next().unwrap_or_default())
            }
            _ => None,
        }
    }

    fn is_own(&self, user: Option<&[u8]>, password: &[u8]) -> bool {
        self.credentials().ok().flatten().is_some_and(|known| {
            let is_known =
                |known: &String| verify_slices_are_equal(known.as_bytes(), password).is_ok();
            user.is_none_or(|user| {
                user == known.username.as_bytes() || user == DEFAULT_USER.as_bytes()
            }) && known.passwords.iter().any(is_known)
        })
    }
}

impl SignIn for Clients {
    #[inline]
    fn is_required(&self) -> bool {
        self.secret.is_some()
    }

    fn is_possible(&self) -> bool {
        self.is_required() || !self.tenants.read().is_empty()
    }

    fn is_tenant(&self, user: &[u8]) -> bool {
        self.tenants.read().has(user)
    }

    fn identify(&self, user: Option<&[u8]>, password: &[u8]) -> Option<TenantId> {
        let own = self.is_own(user, password).then_some(TenantId::OWN);
        let found = own.or_else(|| self.tenants.read().identify(user, password));
        self.refusals.fetch_add(u64::from(found.is_none() && self.is_possible()), Relaxed);
        found
    }
}
