//! Listening and dialling, with the settings that every part uses.

mod network;
mod socket;
mod tls;

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tonic::transport::Server;

pub use self::{
    network::{INTERNAL_NAME, Network},
    socket::Socket,
    tls::Acceptor,
};

/// How long a peer may take to accept a connection.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a peer may stay silent when an answer is due.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(10);

/// The most calls in progress on one gRPC connection.
const MAX_STREAMS: u32 = 1024;

const BULK_WINDOW_BYTES: u32 = 16 << 20;
const BULK_FRAME_BYTES: u32 = 1 << 20;

/// Connections that may wait to be accepted; the kernel may allow fewer.
const BACKLOG: u32 = 4096;

/// An address cannot be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} for {purpose}")]
pub struct BindError {
    purpose: &'static str,
    address: SocketAddr,
    source: io::Error,
}

/// Listens, and returns the address with its real port. The unspecified IPv6 address takes IPv4
/// too, and falls back to IPv4 alone where there is no IPv6.
pub fn bind(
    purpose: &'static str,
    address: SocketAddr,
) -> Result<(TcpListener, SocketAddr), BindError> {
    let listen = |address: SocketAddr| {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(BACKLOG)?;
        listener.local_addr().map(|address| (listener, address))
    };
    listen(address)
        .or_else(|error| match address.ip() == Ipv6Addr::UNSPECIFIED {
            true => listen((Ipv4Addr::UNSPECIFIED, address.port()).into()),
            false => Err(error),
        })
        .map_err(|source| BindError { purpose, address, source })
}

/// The next connection. A failure, such as having no file descriptor left, is waited out.
pub async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) if stream.set_nodelay(true).is_ok() => return stream,
            Ok(_) => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// A gRPC server that notices dead clients.
pub fn grpc_server() -> Server {
    Server::builder()
        .max_concurrent_streams(MAX_STREAMS)
        .http2_keepalive_interval(Some(3 * SILENCE_TIMEOUT))
}

/// As [`grpc_server`], for peers that send messages of several megabytes.
pub fn bulk_grpc_server() -> Server {
    grpc_server()
        .initial_stream_window_size(BULK_WINDOW_BYTES)
        .initial_connection_window_size(BULK_WINDOW_BYTES)
        .max_frame_size(BULK_FRAME_BYTES)
}
