//! TLS from Secrets with `tls.crt` and `tls.key`, and for mutual TLS `ca.crt` too.

use std::{io, path::PathBuf, sync::Arc};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use tidecache_secret::Secret;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::{SILENCE_TIMEOUT, Socket};

/// Gives the text of a Secret's key, or says that it has none.
pub type Keys<'a> = &'a dyn Fn(&str) -> Result<String, String>;

/// The server's end of TLS. By default there is none.
#[derive(Clone, Default)]
pub struct Acceptor(Option<Arc<Secret<ServerConfig>>>);

impl Acceptor {
    /// An acceptor for clients, who show no certificate.
    pub fn in_folder(folder: PathBuf) -> Result<Self, String> {
        Self::of(Secret::new(folder, |secret| {
            server_config(&|key| secret.text(key), WebPkiClientVerifier::no_client_auth())
        }))
    }

    /// An acceptor for the cluster's own parts.
    pub(super) fn mutual(folder: PathBuf) -> Result<Self, String> {
        Self::of(Secret::new(folder, |secret| {
            let keys = &|key: &str| secret.text(key);
            let verifier =
                WebPkiClientVerifier::builder_with_provider(roots(keys)?.into(), provider());
            server_config(keys, verifier.build().map_err(unusable)?)
        }))
    }

    fn of(secret: Secret<ServerConfig>) -> Result<Self, String> {
        secret.get().map(|_| Self(Some(secret.into())))
    }

    pub fn is_tls(&self) -> bool {
        self.0.is_some()
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<Socket> {
        self.accept_for(None, stream).await
    }

    /// gRPC clients insist on being told that the server speaks HTTP/2.
    pub async fn accept_for(
        &self,
        protocol: Option<&str>,
        stream: TcpStream,
    ) -> io::Result<Socket> {
        let Some(secret) = &self.0 else { return Ok(Socket::Plain(stream)) };
        let mut config = ServerConfig::clone(&*secret.get().map_err(io::Error::other)?);
        config.alpn_protocols.extend(protocol.map(Vec::from));
        let handshake = Box::pin(TlsAcceptor::from(Arc::new(config)).accept(stream));
        let secured = tokio::time::timeout(SILENCE_TIMEOUT, handshake).await??;
        Ok(Socket::Tls(Box::new(secured.into())))
    }
}

fn provider() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}

fn unusable(error: impl std::fmt::Display) -> String {
    format!("cannot be used for TLS: {error}")
}

fn certificates(keys: Keys, key: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let all: Result<_, _> = CertificateDer::pem_slice_iter(keys(key)?.as_bytes()).collect();
    all.map_err(|_| format!("has a {key} that is not PEM"))
}

fn private_key(keys: Keys) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(keys("tls.key")?.as_bytes())
        .map_err(|_| "has no private key in tls.key".to_owned())
}

fn roots(keys: Keys) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    certificates(keys, "ca.crt")?
        .into_iter()
        .try_for_each(|root| roots.add(root))
        .map_err(unusable)?;
    Ok(roots)
}

fn server_config(keys: Keys, clients: Arc<dyn ClientCertVerifier>) -> Result<ServerConfig, String> {
    let chain = certificates(keys, "tls.crt")?;
    let key = private_key(keys)?;
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_client_cert_verifier(clients).with_single_cert(chain, key))
        .map_err(unusable)
}

pub(super) fn client_config(keys: Keys) -> Result<ClientConfig, String> {
    let roots = roots(keys)?;
    let chain = certificates(keys, "tls.crt")?;
    let key = private_key(keys)?;
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_root_certificates(roots).with_client_auth_cert(chain, key))
        .map_err(unusable)
}
