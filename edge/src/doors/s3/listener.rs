//! Accepting S3 connections, with or without TLS.

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use futures::future::join_all;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tidecache_frontend::net;
use tidecache_s3::{MAX_HEAD_BYTES, MAX_HEADERS};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::timeout,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{S3, socket::Socket};

/// One more connection is closed at once.
const MAX_CONNECTIONS: usize = 2048;
/// How long a connection may wait for a request's head. Clients' pools give up sooner.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
/// How long the rest of a refused request is read, so that the client gets to see the answer.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// Returns once it is `closing` and the requests in progress have been answered.
pub async fn serve(s3: Arc<S3>, listeners: Vec<TcpListener>, closing: CancellationToken) {
    let connections = TaskTracker::new();
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let accept = async |listener: &TcpListener| {
        loop {
            let stream = net::accept(listener).await;
            if let Ok(place) = places.clone().try_acquire_owned() {
                let served = converse(s3.clone(), stream, closing.clone());
                connections.spawn(async move { (served.await, place) });
            }
        }
    };
    closing.run_until_cancelled(join_all(listeners.iter().map(accept))).await;
    drop(listeners);
    connections.close();
    connections.wait().await;
}

async fn converse(s3: Arc<S3>, stream: TcpStream, closing: CancellationToken) {
    let Ok(mut socket) = s3.clients.acceptor().accept(stream).await.map(Socket::new) else {
        return;
    };
    let service = service_fn(|request| {
        let s3 = s3.clone();
        async move { Ok::<_, Infallible>(s3.respond(request).await) }
    });
    {
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(IDLE_TIMEOUT)
                .max_header_size(MAX_HEAD_BYTES)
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
