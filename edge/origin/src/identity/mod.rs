//! Short-lived keys from a workload's identity, renewed before they expire.

mod exchange;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use tidecache_s3::Signer;
use tokio::time::Instant;

use self::exchange::Exchange;
use crate::{Access, Credentials, Error, Identity, Result};

/// After a renewal, whether it has failed or not, the next waits at least this long.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Keys {
    signer: Arc<Signer>,
    /// Half of their life has passed by then, which leaves the other half for an outage of the issuer.
    renew_at: SystemTime,
    expires_at: SystemTime,
}

/// When a renewal was last tried, and why it failed, if it did.
type Attempt = Option<(Instant, Option<Error>)>;

pub struct RenewedCredentials(Arc<Shared>);

struct Shared {
    exchange: Exchange,
    keys: Mutex<Option<Keys>>,
    /// Whoever renews holds this.
    attempt: Arc<tokio::sync::Mutex<Attempt>>,
}

impl RenewedCredentials {
    pub fn new(identity: &Identity, access: &Access, region: &str) -> Result<Self> {
        let exchange = Exchange::new(identity, access, region)?;
        Ok(Self(Shared { exchange, keys: Mutex::default(), attempt: Arc::default() }.into()))
    }
}

impl Shared {
    fn valid_keys(&self) -> Option<Keys> {
        self.keys.lock().clone().filter(|keys| SystemTime::now() < keys.expires_at)
    }

    async fn renew(&self, attempt: &mut Attempt) {
        if attempt.as_ref().is_some_and(|(at, _)| at.elapsed() < PAUSE) {
            return;
        }
        let issued = self.exchange.issue().await.and_then(|(signer, expires_at)| {
            let expired = |_| Error::local("the origin's new keys have expired; check the clock");
            let life = expires_at.duration_since(SystemTime::now()).map_err(expired)?;
            Ok(Keys { signer: signer.into(), renew_at: expires_at - life / 2, expires_at })
        });
        let failure = issued.map(|keys| *self.keys.lock() = Some(keys)).err();
        failure.as_ref().inspect(|error| tracing::warn!("{error}"));
        *attempt = Some((Instant::now(), failure));
    }
}

#[async_trait::async_trait]
impl Credentials for RenewedCredentials {
    /// A request waits for a renewal only if there are no valid keys.
    async fn signer(&self) -> Result<Arc<Signer>> {
        if let Some(keys) = self.0.valid_keys() {
            if SystemTime::now() >= keys.renew_at
                && let Ok(mut attempt) = self.0.attempt.clone().try_lock_owned()
            {
                let shared = self.0.clone();
                tokio::spawn(async move { shared.renew(&mut attempt).await });
            }
            return Ok(keys.signer);
        }
        let mut attempt = self.0.attempt.lock().await;
        self.0.renew(&mut attempt).await;
        let failure = attempt.as_ref().and_then(|(_, failure)| failure.clone());
        let lacking = || failure.unwrap_or_else(|| Error::local("the origin's keys have expired"));
        self.0.valid_keys().map(|keys| keys.signer).ok_or_else(lacking)
    }
}
