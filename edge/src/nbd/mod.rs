//! Volumes over NBD, with the fixed newstyle handshake and simple replies.

mod handshake;
mod transmission;

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use futures::{future::join_all, stream::BoxStream};
use tidecache_api::v1::{Attachment, volumes_server::Volumes};
use tidecache_frontend::net::{self, SILENCE_TIMEOUT};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use tonic::Status;

use crate::{keeper::LocalVolumes, node::Node};

/// One more is closed at once.
const MAX_CONNECTIONS: usize = 256;

type Attachments = BoxStream<'static, Result<Attachment, Status>>;
type Service = dyn Volumes<AttachStream = Attachments>;

/// The keeper's own service on this cohort, and the way to any other's.
struct Backend(LocalVolumes);

impl Backend {
    fn node(&self) -> &Arc<Node> {
        &self.0.0
    }

    fn service(&self, bucket: &str) -> &Service {
        if self.node().keeps(bucket) { &self.0 } else { &self.node().keepers }
    }
}

/// Accepts until it is dropped. Connections outlive that.
pub async fn serve(node: Arc<Node>, listeners: Vec<TcpListener>) {
    let backend = Arc::new(Backend(LocalVolumes(node)));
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
    let _counted = CountedClient::new(backend.node());
    transmission::run(backend, socket, volume).await
}

/// Counts a connection in [`Node::nbd_clients`] until it is dropped.
struct CountedClient<'n>(&'n Node);

impl<'n> CountedClient<'n> {
    fn new(node: &'n Node) -> Self {
        node.nbd_clients.fetch_add(1, Relaxed);
        // The operator must hear of the client before it next chooses a cohort to remove.
        node.report_now.notify_one();
        Self(node)
    }
}

impl Drop for CountedClient<'_> {
    fn drop(&mut self) {
        self.0.nbd_clients.fetch_sub(1, Relaxed);
    }
}
