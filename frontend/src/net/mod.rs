//! Listening and dialling, with the settings that every part uses.

mod handshakes;
mod network;
mod socket;
mod tls;

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use rustix::net::sockopt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tonic::transport::Server;

pub use self::{
    handshakes::secured,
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
/// The most metadata of one gRPC call, as HTTP/2 counts it: 32 bytes for each header, and its text.
const MAX_METADATA_BYTES: u32 = 16 << 10;

/// A connection is closed once its peer's host has acknowledged nothing for this long. A host that
/// loses power sends no reset, and its connection may hold a lock, such as a volume's.
const DEAD_PEER_TIMEOUT: Duration = Duration::from_secs(60);
/// A silent peer is sent this many keepalive probes, in the last part of that time.
const PROBES: u32 = 3;
const PROBE_EVERY: Duration = Duration::from_secs(10);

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
            Ok((stream, _)) if stream.set_nodelay(true).is_ok() => {
                if let Err(error) = watch_peer(&stream) {
                    tracing::warn!(%error, "cannot set keepalives on a connection");
                }
                return stream;
            }
            Ok(_) => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Has the kernel enforce [`DEAD_PEER_TIMEOUT`].
fn watch_peer(stream: &TcpStream) -> io::Result<()> {
    sockopt::set_tcp_keepidle(stream, DEAD_PEER_TIMEOUT - PROBES * PROBE_EVERY)?;
    sockopt::set_tcp_keepintvl(stream, PROBE_EVERY)?;
    sockopt::set_tcp_keepcnt(stream, PROBES)?;
    // No probe is sent while a reply is unacknowledged. Linux would resend that for 15 minutes.
    #[cfg(target_os = "linux")]
    sockopt::set_tcp_user_timeout(stream, DEAD_PEER_TIMEOUT.as_millis() as u32)?;
    Ok(sockopt::set_socket_keepalive(stream, true)?)
}

/// A gRPC server that notices dead clients.
pub fn grpc_server() -> Server {
    Server::builder()
        .max_concurrent_streams(MAX_STREAMS)
        .http2_max_header_list_size(MAX_METADATA_BYTES)
        .http2_keepalive_interval(Some(3 * SILENCE_TIMEOUT))
}

/// As [`grpc_server`], for peers that send messages of several megabytes.
pub fn bulk_grpc_server() -> Server {
    grpc_server()
        .initial_stream_window_size(BULK_WINDOW_BYTES)
        .initial_connection_window_size(BULK_WINDOW_BYTES)
        .max_frame_size(BULK_FRAME_BYTES)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_accepted_connection_gives_up_on_a_dead_peer_after_a_minute_idle_or_not() {
        let (listener, address) = bind("a test", (Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        let _client = TcpStream::connect(address).await.unwrap();
        let stream = accept(&listener).await;
        assert!(sockopt::socket_keepalive(&stream).unwrap());
        let probing =
            sockopt::tcp_keepcnt(&stream).unwrap() * sockopt::tcp_keepintvl(&stream).unwrap();
        assert_eq!((sockopt::tcp_keepidle(&stream).unwrap() + probing).as_secs(), 60);
        assert_eq!(sockopt::tcp_user_timeout(&stream).unwrap(), 60_000);
    }
}
