//! Volumes over NBD, with the fixed newstyle handshake and simple replies.

mod backend;
mod handshake;
mod transmission;

use std::{io, sync::Arc};

use futures::future::join_all;
use tidecache_frontend::net::{self, SILENCE_TIMEOUT};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};

pub use self::backend::Backend;

/// One more connection is closed at once.
const MAX_CONNECTIONS: usize = 256;

/// Accepts until it is dropped. Connections outlive that.
pub async fn serve(backend: Arc<Backend>, listeners: Vec<TcpListener>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let accept = async |listener: &TcpListener| {
        loop {
            let stream = net::accept(listener).await;
            let backend = backend.clone();
            if let Ok(place) = places.clone().try_acquire_owned() {
                // A failure of the socket concerns nobody but its client.
                tokio::spawn(async move { (converse(&backend, stream).await, place) });
            }
        }
    };
    join_all(listeners.iter().map(accept)).await;
}

async fn converse(backend: &Backend, stream: TcpStream) -> io::Result<()> {
    let (socket, volume) =
        tokio::time::timeout(3 * SILENCE_TIMEOUT, handshake::run(backend, stream)).await??;
    let _counted = backend.reports.count_nbd_client();
    transmission::run(backend, socket, volume).await
}
