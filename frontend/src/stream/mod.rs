//! Serves a byte-stream protocol, RESP or memcached's, on a TCP listener.

mod buffers;
mod connection;
mod turns;
mod work;

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    io::Write,
    sync::{
        Arc, LazyLock, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use tidecache_api::{
    tenant::{KeySpace, TenantId},
    v1::TenantStatus,
};
use tidecache_protocols::{Details, Facts, Session, memcached, resp};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::{buffers::Buffers, connection::Connection};
use crate::{Backend, net};

/// The most RESP and memcached connections of one process.
const MAX_CONNECTIONS: u64 = 16_384;
/// With TLS, each connection has buffers of its own.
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

/// What each database has, by the salt of its key space.
#[derive(Default)]
pub struct DatabaseCounts {
    /// Database 0 is left out.
    pub entries: BTreeMap<u64, u64>,
    pub expiring: BTreeMap<u64, u64>,
}

pub fn details(
    tenant: TenantId,
    space: KeySpace,
    requests_per_second: f64,
    counts: &DatabaseCounts,
) -> Details {
    let pages =
        || std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse::<u64>().ok();
    let pages = (tenant == TenantId::OWN).then(pages).flatten();
    let by_number = |counts: &BTreeMap<u64, u64>| {
        std::array::from_fn(|n| *counts.get(&space.in_database(n as u8).salt()).unwrap_or(&0))
    };
    Details {
        database_entries: by_number(&counts.entries),
        expiring_entries: by_number(&counts.expiring),
        requests_per_second: requests_per_second as u64,
        resident_bytes: pages.map(|pages| pages * rustix::param::page_size() as u64),
    }
}

/// What a tenant is told: nothing of the others, not even how many connections there are.
pub fn tenant_facts(status: Option<&TenantStatus>) -> Facts {
    let TenantStatus { entries, charged_bytes, share_bytes, hits, misses, evictions, .. } =
        status.cloned().unwrap_or_default();
    let used_bytes = charged_bytes;
    let capacity_bytes = share_bytes;
    Facts {
        entries,
        used_bytes,
        capacity_bytes,
        hits,
        misses,
        evictions,
        connections: 1,
        ..process_facts()
    }
}

/// What the listeners of one process share.
pub struct Streams<B> {
    backend: Arc<B>,
    buffers: Arc<Buffers>,
    is_stopping: Arc<AtomicBool>,
}

impl<B> Clone for Streams<B> {
    fn clone(&self) -> Self {
        let Self { backend, buffers, is_stopping } = self;
        Self {
            backend: backend.clone(),
            buffers: buffers.clone(),
            is_stopping: is_stopping.clone(),
        }
    }
}

impl<B: Backend> Streams<B> {
    /// `buffer_bytes` bounds what connections may hold while they wait for their clients.
    pub fn new(backend: Arc<B>, buffer_bytes: usize) -> Self {
        LazyLock::force(&STARTED);
        Self { backend, buffers: Arc::new(Buffers::new(buffer_bytes)), is_stopping: Arc::default() }
    }

    /// From now on, a connection is closed as soon as all its requests have been answered.
    pub fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    /// Serves both protocols until it is dropped.
    pub async fn serve(&self, [resp, memcached]: [TcpListener; 2]) {
        tokio::join!(
            self.accept(resp, resp::Session::new, None),
            self.accept(memcached, memcached::Session::new, None)
        );
    }

    /// Serves memcached's protocols to one tenant, who needs no password, until it is dropped,
    /// which ends the connections too.
    pub async fn serve_tenant(&self, listener: TcpListener, tenant: TenantId) {
        let closing = CancellationToken::new().drop_guard();
        self.accept(listener, |_| memcached::Session::of(tenant), Some(closing.token())).await;
    }

    async fn accept<S: Session>(
        &self,
        listener: TcpListener,
        session_for: impl Fn(u64) -> S,
        closing: Option<&CancellationToken>,
    ) {
        let acceptor = self.backend.clients().acceptor();
        let most = if acceptor.is_tls() { MAX_TLS_CONNECTIONS } else { MAX_CONNECTIONS };
        // A client may name another by its id, on any server, so two servers' ids must differ. They
        // stay below 2^53, for clients whose numbers are doubles.
        let first_id = (RandomState::new().hash_one(0) >> 44 << 32) + 1;
        for id in first_id.. {
            let socket = net::accept(&listener).await;
            let Some(counted) = Counted::admit(most) else {
                let _ =
                    socket.into_std().and_then(|mut socket| socket.write(S::TOO_MANY_CONNECTIONS));
                continue;
            };
            let task = Arc::new(OnceLock::new());
            let mut session = session_for(id);
            if let Ok(address) = socket.peer_addr() {
                session.connect(address, &*self.backend);
            }
            let acceptor = acceptor.clone();
            let Self { backend, is_stopping, .. } = self.clone();
            let hold = self.buffers.hold(task.clone());
            let closer = closing.map(|closing| hold.close_after(closing.clone().cancelled_owned()));
            let running = tokio::spawn(async move {
                // A failure of the socket concerns nobody but its client.
                if let Ok(socket) = Box::pin(acceptor.accept(socket)).await {
                    let _ = Connection::new(socket, session, backend, hold).run(&is_stopping).await;
                }
                drop((counted, closer));
            });
            task.get_or_init(|| running.abort_handle());
        }
    }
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
