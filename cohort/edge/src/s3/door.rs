//! Accepting S3 connections, with or without TLS.

use std::{convert::Infallible, path::PathBuf, pin::pin, sync::Arc, time::Duration};

use futures::future::join_all;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tidecache_bucket::Secret;
use tidecache_frontend::net;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{STALL_TIMEOUT, socket::Socket};
use crate::node::Node;

/// One more is closed at once.
const MAX_CONNECTIONS: usize = 2048;
/// How long a connection may wait for a request's head. Clients' pools give up sooner.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_HEADERS: usize = 256;
/// How long the rest of a refused request is read, so that the client gets to see the answer.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Door {
    pub listeners: Vec<TcpListener>,
    tls: Option<Secret<ServerConfig>>,
}

fn tls_config(secret: &Secret<ServerConfig>) -> Result<ServerConfig, String> {
    let chain: Result<_, _> =
        CertificateDer::pem_slice_iter(secret.text("tls.crt")?.as_bytes()).collect();
    let chain = chain.map_err(|error| format!("has a tls.crt that is not PEM: {error}"))?;
    let key = PrivateKeyDer::from_pem_slice(secret.text("tls.key")?.as_bytes());
    let key = key.map_err(|_| "has no private key in tls.key")?;
    ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| format!("cannot be used for TLS: {error}"))
}

impl Door {
    pub fn new(listener: TcpListener, certificate: Option<PathBuf>) -> Result<Self, String> {
        let tls = certificate.map(|folder| Secret::new(folder, tls_config));
        tls.as_ref().map(Secret::get).transpose()?;
        Ok(Self { listeners: vec![listener], tls })
    }

    /// Returns once it is `closing` and the requests in progress have been answered.
    pub async fn serve(self, node: Arc<Node>, closing: CancellationToken) {
        let (connections, places) = (TaskTracker::new(), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        let accept = async |listener: &TcpListener| {
            loop {
                let stream = net::accept(listener).await;
                let tls = self.tls.as_ref().map(Secret::get).transpose();
                if let (Ok(place), Ok(tls)) = (places.clone().try_acquire_owned(), tls) {
                    let served = connect(node.clone(), stream, tls, closing.clone());
                    connections.spawn(async move { (served.await, place) });
                }
            }
        };
        closing.run_until_cancelled(join_all(self.listeners.iter().map(accept))).await;
        drop(self.listeners);
        connections.close();
        connections.wait().await;
    }
}

async fn connect(
    node: Arc<Node>,
    stream: TcpStream,
    tls: Option<Arc<ServerConfig>>,
    closing: CancellationToken,
) {
    let socket = Socket::new(stream);
    let Some(config) = tls else { return converse(node, socket, closing).await };
    if let Ok(Ok(secured)) = timeout(STALL_TIMEOUT, TlsAcceptor::from(config).accept(socket)).await
    {
        converse(node, secured, closing).await;
    }
}

async fn converse(
    node: Arc<Node>,
    mut socket: impl AsyncRead + AsyncWrite + Unpin + Send,
    closing: CancellationToken,
) {
    let service = service_fn(|request| {
        let node = node.clone();
        async move { Ok::<_, Infallible>(super::respond(node, request).await) }
    });
    {
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(IDLE_TIMEOUT)
                .max_headers(MAX_HEADERS)
                // A client that has cut its body short can still be told so.
                .half_close(true)
                .serve_connection(TokioIo::new(&mut socket), service)
        );
        if closing.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
    let drain = async {
        socket.shutdown().await.ok();
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    };
    let _ = timeout(DRAIN_TIMEOUT, drain).await;
}
