//! The admin port's connections. Probes and scrapers speak plain HTTP, and the console's password
//! needs TLS if the cluster has it, so the first byte decides.

use std::{io, sync::Arc, time::Duration};

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tidecache_frontend::net::{self, Acceptor, SILENCE_TIMEOUT, Socket};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::timeout,
};

const MAX_CONNECTIONS: usize = 1024;
const MAX_HEAD_BYTES: usize = 16 << 10;
/// After this long, a client that does not read its answer gives its place up.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(300);
/// The first byte of a TLS handshake.
const TLS_HANDSHAKE: u8 = 0x16;

/// Says of each request whether its connection is as private as the cluster asks of its clients'.
#[derive(Clone, Copy)]
pub struct IsPrivate(pub bool);

/// Serves HTTP within the admin port's limits, until it is dropped. A connection over the limit is closed at once.
pub async fn serve(listener: TcpListener, acceptor: Acceptor, routes: Router) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let stream = net::accept(&listener).await;
        let Ok(place) = places.clone().try_acquire_owned() else { continue };
        let attended = attend(stream, acceptor.clone(), routes.clone());
        tokio::spawn(async move { (attended.await, drop(place)) });
    }
}

async fn attend(stream: TcpStream, acceptor: Acceptor, routes: Router) -> io::Result<()> {
    let mut first = [0];
    timeout(SILENCE_TIMEOUT, stream.peek(&mut first)).await??;
    let is_tls = first == [TLS_HANDSHAKE];
    // `kubectl port-forward` has a tunnel of its own, and arrives on loopback.
    let is_local = stream.peer_addr()?.ip().to_canonical().is_loopback();
    let routes = routes.layer(Extension(IsPrivate(is_tls || is_local || !acceptor.is_tls())));
    let socket = if is_tls { acceptor.accept(stream).await? } else { Socket::Plain(stream) };
    let served = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(SILENCE_TIMEOUT)
        .max_header_size(MAX_HEAD_BYTES)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes));
    let mut served = std::pin::pin!(served);
    if timeout(MAX_CONNECTION_AGE, served.as_mut()).await.is_err() {
        served.as_mut().graceful_shutdown();
        _ = timeout(SILENCE_TIMEOUT, served).await;
    }
    Ok(())
}
