//! How a client reaches a cluster over gRPC, with or without TLS and a password.

use std::{error::Error, time::Duration};

use tonic::{
    Status,
    service::interceptor::InterceptedService,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Uri},
};

use crate::metadata::CallMetadata;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const PING_EVERY: Duration = Duration::from_secs(2);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);

/// What a client needs beside a URL.
#[derive(Clone, Default)]
pub struct Access {
    pub password: Option<String>,
    /// The authority to trust for `https`, in PEM. By default, the system's are trusted.
    pub authority: Option<Vec<u8>>,
}

/// Why a cluster cannot be dialled.
#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error("the endpoint must be http://HOST:PORT or https://HOST:PORT")]
    Url,
    #[error("the password must be printable ASCII")]
    Password,
    #[error("an authority is given, and the endpoint is not https")]
    NotTls,
    #[error("the authority has no certificate in PEM")]
    NoCertificate,
    #[error(transparent)]
    Transport(#[from] tonic::transport::Error),
}

/// A channel that signs each call.
pub type Connection = InterceptedService<Channel, Bearer>;

/// The badge that is a password.
pub type Bearer = CallMetadata;

/// Dials a coordinator, and the cohorts that it names. Their certificates must be good for the
/// coordinator's name.
#[derive(Clone)]
pub struct Dialer {
    coordinator: String,
    tls: Option<ClientTlsConfig>,
    bearer: Bearer,
}

impl Dialer {
    /// A URL with no scheme is `http`.
    pub fn new(url: &str, access: &Access) -> Result<Self, DialError> {
        let (scheme, address) = url.split_once("://").unwrap_or(("http", url));
        let uri: Uri = format!("http://{address}").parse().map_err(|_| DialError::Url)?;
        let host = uri.host().filter(|_| !address.contains('@')).ok_or(DialError::Url)?;
        let tls =
            ClientTlsConfig::new().domain_name(host.trim_matches(['[', ']'])).assume_http2(true);
        let tls = match (scheme, &access.authority) {
            ("http", None) => None,
            ("http", Some(_)) => return Err(DialError::NotTls),
            ("https", None) => Some(tls.with_native_roots()),
            ("https", Some(pem)) if !String::from_utf8_lossy(pem).contains("BEGIN CERTIFICATE") => {
                return Err(DialError::NoCertificate);
            }
            ("https", Some(pem)) => Some(tls.ca_certificate(Certificate::from_pem(pem))),
            _ => return Err(DialError::Url),
        };
        let bearer =
            CallMetadata::bearer(access.password.as_deref()).map_err(|_| DialError::Password)?;
        Ok(Self { coordinator: address.to_owned(), tls, bearer })
    }

    /// Connects to the coordinator.
    pub async fn connect(&self) -> Result<Connection, DialError> {
        let channel = self.endpoint(&self.coordinator)?.connect().await?;
        Ok(InterceptedService::new(channel, self.bearer.clone()))
    }

    /// A channel to a cohort's `host:port`, which connects when it is first used.
    pub fn cohort(&self, address: &str) -> Result<Connection, DialError> {
        Ok(InterceptedService::new(self.endpoint(address)?.connect_lazy(), self.bearer.clone()))
    }

    fn endpoint(&self, address: &str) -> Result<Endpoint, DialError> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_EVERY)
            .keep_alive_timeout(SILENCE_TIMEOUT);
        Ok(match self.tls.clone() {
            Some(tls) => endpoint.tls_config(tls)?,
            None => endpoint,
        })
    }
}

/// Makes a call again if it was never sent, which happens to one made just as a coordinator asks
/// its clients to connect anew.
pub async fn resending<T, F>(mut call: impl FnMut() -> F) -> Result<T, Status>
where
    F: Future<Output = Result<T, Status>>,
{
    let was_unsent = |status: &Status| {
        let mut causes = std::iter::successors(Some(status as &dyn Error), |&cause| cause.source());
        causes.any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_canceled))
    };
    match call().await {
        Err(status) if was_unsent(&status) => call().await,
        outcome => outcome,
    }
}
