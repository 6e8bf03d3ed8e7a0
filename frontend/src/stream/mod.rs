//! Serves a byte-stream protocol, RESP or memcached's, on a TCP listener.

mod buffers;
mod connection;
mod work;

use std::{
    io::Write,
    sync::{
        Arc, LazyLock, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use tidecache_protocols::{Facts, Session, memcached, resp};
use tokio::net::TcpListener;

use self::{buffers::Buffers, connection::Connection};
use crate::{
    Backend,
    net::{self, Acceptor},
};

/// The most RESP and memcached connections of one process.
const MAX_CONNECTIONS: u64 = 16_384;
/// With TLS, each has buffers of its own.
const MAX_TLS_CONNECTIONS: u64 = 2048;

static CONNECTIONS: AtomicU64 = AtomicU64::new(0);
static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The facts that concern the process; a backend adds those of its entries.
pub fn process_facts() -> Facts {
    Facts {
        connections: CONNECTIONS.load(Relaxed),
        uptime_seconds: STARTED.elapsed().as_secs(),
        unix_seconds: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
        pid: std::process::id(),
        ..Facts::default()
    }
}

/// Serves both protocols until it is dropped. `buffer_bytes` bounds what their connections may
/// hold while they wait for their clients. Once it `is_stopping`, a connection is closed as soon as
/// all its requests have been answered.
pub async fn serve(
    backend: Arc<impl Backend>,
    [resp, memcached]: [TcpListener; 2],
    acceptor: Acceptor,
    buffer_bytes: usize,
    is_stopping: Arc<AtomicBool>,
) {
    LazyLock::force(&STARTED);
    let buffers = Arc::new(Buffers::new(buffer_bytes));
    tokio::join!(
        accept::<resp::Session>(&backend, resp, &acceptor, &buffers, &is_stopping),
        accept::<memcached::Session>(&backend, memcached, &acceptor, &buffers, &is_stopping)
    );
}

struct Counted;

impl Counted {
    fn admit(most: u64) -> Option<Self> {
        let counted = Self;
        (CONNECTIONS.fetch_add(1, Relaxed) < most).then_some(counted)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        CONNECTIONS.fetch_sub(1, Relaxed);
    }
}

async fn accept<S: Session>(
    backend: &Arc<impl Backend>,
    listener: TcpListener,
    acceptor: &Acceptor,
    buffers: &Arc<Buffers>,
    is_stopping: &Arc<AtomicBool>,
) {
    let most = if acceptor.is_tls() { MAX_TLS_CONNECTIONS } else { MAX_CONNECTIONS };
    for id in 1.. {
        let socket = net::accept(&listener).await;
        let Some(counted) = Counted::admit(most) else {
            let _ = socket.into_std().and_then(|mut socket| socket.write(S::TOO_MANY_CONNECTIONS));
            continue;
        };
        let task = Arc::new(OnceLock::new());
        let (acceptor, backend, is_stopping) =
            (acceptor.clone(), backend.clone(), is_stopping.clone());
        let hold = buffers.hold(task.clone());
        let running = tokio::spawn(async move {
            // A failure of the socket concerns nobody but its client.
            if let Ok(socket) = Box::pin(acceptor.accept(socket)).await {
                let _ = Connection::new(socket, S::new(id), backend, hold).run(&is_stopping).await;
            }
            drop(counted);
        });
        task.get_or_init(|| running.abort_handle());
    }
}
