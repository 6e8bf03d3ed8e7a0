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
use tidecache_protocols::SignIn;
use tidecache_secret::Secret;

use crate::{grpc::Guarded, net::Acceptor};

/// The username if the Secret has none. Redis clients may always use it.
const DEFAULT_USER: &str = "default";

/// By default, anybody is served in the clear.
#[derive(Clone, Default)]
pub struct Clients {
    acceptor: Acceptor,
    secret: Option<Arc<Secret<Credentials>>>,
    refusals: Arc<AtomicU64>,
}

/// What the Secret holds.
pub struct Credentials {
    pub username: String,
    /// The present one, and during a rotation the one before.
    pub passwords: Vec<String>,
}

impl Clients {
    /// From the folders of the two Secrets.
    pub fn new(credentials: Option<PathBuf>, tls: Option<PathBuf>) -> Result<Self, String> {
        let read = |secret: &Secret<Credentials>| {
            let passwords = [secret.word("password")?]
                .into_iter()
                .chain(secret.optional_word("previousPassword")?);
            let username = secret.optional_word("username")?.unwrap_or(DEFAULT_USER.to_owned());
            Ok(Credentials { username, passwords: passwords.collect() })
        };
        let clients = Self {
            acceptor: tls.map(Acceptor::in_folder).transpose()?.unwrap_or_default(),
            secret: credentials.map(|folder| Secret::new(folder, read).into()),
            refusals: Arc::default(),
        };
        clients.credentials().map(|_| clients)
    }

    pub fn acceptor(&self) -> Acceptor {
        self.acceptor.clone()
    }

    pub fn credentials(&self) -> Result<Option<Arc<Credentials>>, String> {
        self.secret.as_deref().map(Secret::get).transpose()
    }

    #[inline]
    pub fn sign_in(&self) -> Option<&dyn SignIn> {
        self.secret.is_some().then_some(self)
    }

    /// How often credentials have been wrong.
    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }

    /// For a protocol that checks them itself.
    pub fn count_refusal(&self) {
        self.refusals.fetch_add(1, Relaxed);
    }

    /// Asks for the credentials before each call of a gRPC service.
    pub fn guard<S>(&self, service: S) -> Guarded<S> {
        Guarded::new(service, self.clone())
    }

    /// Whether the headers have `Bearer` or `Basic` credentials, if any are needed.
    pub fn admits_request(&self, headers: &http::HeaderMap) -> bool {
        let Some(sign_in) = self.sign_in() else { return true };
        let header = headers.get(http::header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        match header.and_then(|header| header.split_once(' ')) {
            Some((scheme, password)) if scheme.eq_ignore_ascii_case("bearer") => {
                sign_in.admits(None, password.as_bytes())
            }
            Some((scheme, encoded)) if scheme.eq_ignore_ascii_case("basic") => {
                let pair = BASE64.decode(encoded).unwrap_or_default();
                let mut parts = pair.splitn(2, |&byte| byte == b':');
                sign_in.admits(parts.next(), parts.next().unwrap_or_default())
            }
            _ => false,
        }
    }
}

impl SignIn for Clients {
    fn admits(&self, user: Option<&[u8]>, password: &[u8]) -> bool {
        let is_right = self.credentials().ok().flatten().is_some_and(|known| {
            let is_known =
                |known: &String| verify_slices_are_equal(known.as_bytes(), password).is_ok();
            user.is_none_or(|user| {
                user == known.username.as_bytes() || user == DEFAULT_USER.as_bytes()
            }) && known.passwords.iter().any(is_known)
        });
        self.refusals.fetch_add(u64::from(!is_right), Relaxed);
        is_right
    }
}
