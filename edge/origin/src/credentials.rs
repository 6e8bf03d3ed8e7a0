//! Where the keys that sign requests come from.

use std::{path::PathBuf, sync::Arc};

use tidecache_s3::Signer;
use tidecache_secret::Secret;

use crate::{Error, Result};

/// A source of keys. It is asked before every attempt, so it must cache them and renew them itself.
#[async_trait::async_trait]
pub trait Credentials: Send + Sync {
    async fn signer(&self) -> Result<Arc<Signer>>;
}

/// The keys in a mounted Secret. A rotation takes effect without a restart.
pub struct SecretCredentials(Secret<Signer>);

impl SecretCredentials {
    pub fn new(folder: PathBuf) -> Self {
        Self(Secret::new(folder, |secret| {
            Ok(Signer {
                key_id: secret.word("AWS_ACCESS_KEY_ID")?,
                secret_key: secret.word("AWS_SECRET_ACCESS_KEY")?,
                token: secret.optional_word("AWS_SESSION_TOKEN")?,
            })
        }))
    }
}

#[async_trait::async_trait]
impl Credentials for SecretCredentials {
    async fn signer(&self) -> Result<Arc<Signer>> {
        let lacking =
            |reason| Error::local(format_args!("the origin has no credentials: {reason}"));
        self.0.get().map_err(lacking)
    }
}
