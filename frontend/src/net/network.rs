//! How a cluster's parts reach one another.

use std::{io, net::SocketAddr, path::PathBuf, sync::Arc};

use futures::TryFutureExt;
use hyper_util::rt::TokioIo;
use rustls::{ClientConfig, pki_types::ServerName};
use tidecache_secret::Secret;
use tokio::net::{TcpStream, ToSocketAddrs};
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};

use super::{
    Acceptor, BULK_FRAME_BYTES, BULK_WINDOW_BYTES, CONNECT_TIMEOUT, MAX_STREAMS, SILENCE_TIMEOUT,
    Socket,
    tls::{Keys, client_config},
};

/// The name in every part's certificate. Each cluster has an authority of its own.
pub const INTERNAL_NAME: &str = "tidecache.internal";

type Identity = Arc<dyn Fn() -> Result<Arc<ClientConfig>, String> + Send + Sync>;
type Dialler = Arc<dyn Fn(SocketAddr) -> Channel + Send + Sync>;

/// The default network is plain TCP.
#[derive(Clone, Default)]
pub struct Network {
    acceptor: Acceptor,
    identity: Option<Identity>,
    simulated: Option<Dialler>,
}

impl Network {
    /// Mutual TLS, with a mounted Secret.
    pub fn in_folder(folder: PathBuf) -> Result<Self, String> {
        let secret = Secret::new(folder.clone(), |secret| client_config(&|key| secret.text(key)));
        Ok(Self {
            acceptor: Acceptor::mutual(folder)?,
            identity: Some(Arc::new(move || secret.get())),
            simulated: None,
        })
    }

    /// Mutual TLS, for one that only dials.
    pub fn dialling_with(keys: Keys) -> Result<Self, String> {
        let config = Arc::new(client_config(keys)?);
        Ok(Self { identity: Some(Arc::new(move || Ok(config.clone()))), ..Self::default() })
    }

    /// A network for a simulation, which supplies every gRPC channel to a socket address.
    pub fn simulated(dial: impl Fn(SocketAddr) -> Channel + Send + Sync + 'static) -> Self {
        Self { simulated: Some(Arc::new(dial)), ..Self::default() }
    }

    pub fn acceptor(&self) -> Acceptor {
        self.acceptor.clone()
    }

    pub async fn connect(self, address: impl ToSocketAddrs) -> io::Result<Socket> {
        let connect = async {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            let Some(identity) = &self.identity else { return Ok(Socket::Plain(stream)) };
            let connector = TlsConnector::from(identity().map_err(io::Error::other)?);
            let name = ServerName::try_from(INTERNAL_NAME).map_err(io::Error::other)?;
            Ok(Socket::Tls(Box::new(connector.connect(name, stream).await?.into())))
        };
        tokio::time::timeout(CONNECT_TIMEOUT, connect).await?
    }

    /// A gRPC channel that connects on first use, reconnects, and notices a dead server.
    pub fn channel(&self, address: SocketAddr) -> Channel {
        self.dial(address, |endpoint| endpoint)
    }

    /// As [`Self::channel`], for peers that send messages of several megabytes.
    pub fn bulk_channel(&self, address: SocketAddr) -> Channel {
        self.dial(address, |endpoint| {
            endpoint
                .initial_stream_window_size(BULK_WINDOW_BYTES)
                .initial_connection_window_size(BULK_WINDOW_BYTES)
                .max_frame_size(BULK_FRAME_BYTES)
        })
    }

    /// As [`Self::channel`], for streams that are passed on to many clients. One whose client has
    /// stopped reading holds a window of its own, and does not hold up the others.
    pub fn shared_channel(&self, address: SocketAddr) -> Channel {
        const STREAM_BYTES: u32 = 256 << 10;
        self.dial(address, |endpoint| {
            endpoint
                .initial_stream_window_size(STREAM_BYTES)
                .initial_connection_window_size(MAX_STREAMS * STREAM_BYTES)
        })
    }

    /// As [`Self::channel`], for `HOST:PORT`, which is looked up for each connection.
    pub fn named_channel(&self, address: &str) -> Result<Channel, String> {
        self.dial_named(address.to_owned(), |endpoint| endpoint)
    }

    fn dial(&self, address: SocketAddr, tune: fn(Endpoint) -> Endpoint) -> Channel {
        if let Some(dial) = &self.simulated {
            return dial(address);
        }
        self.dial_named(address.to_string(), tune).expect("a socket address is a valid authority")
    }

    fn dial_named(
        &self,
        address: String,
        tune: fn(Endpoint) -> Endpoint,
    ) -> Result<Channel, String> {
        let uri =
            http::Uri::builder().scheme("http").authority(&*address).path_and_query("/").build();
        let endpoint = Endpoint::from(uri.map_err(|_| "is not HOST:PORT")?)
            .http2_keep_alive_interval(CONNECT_TIMEOUT)
            .keep_alive_timeout(SILENCE_TIMEOUT);
        let network = self.clone();
        let connect = move |_| network.clone().connect(address.clone()).map_ok(TokioIo::new);
        Ok(tune(endpoint).connect_with_connector_lazy(tower::service_fn(connect)))
    }
}
