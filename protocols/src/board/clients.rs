//! A server's Redis clients, for `CLIENT LIST`, `MONITOR`, `SLOWLOG` and `INFO`.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    net::SocketAddr,
    sync::{Arc, atomic::AtomicU64},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tidecache_api::tenant::TenantId;

use super::Mailbox;

/// Requests that take this long together go in the slow log.
pub const SLOW: Duration = Duration::from_millis(10);
pub const MAX_SLOW_ENTRIES: usize = 128;

/// What others can know of one client.
pub struct Presence {
    pub id: u64,
    pub address: SocketAddr,
    pub since: Instant,
    pub mailbox: Arc<Mailbox>,
    /// The requests since it last signed in.
    pub requests: AtomicU64,
    pub about: Mutex<About>,
}

#[derive(Clone, Default)]
pub struct About {
    /// `None` until it has signed in.
    pub tenant: Option<TenantId>,
    pub name: Box<str>,
    pub library: [Box<str>; 2],
    pub database: u8,
    pub resp3: bool,
    /// How many channels, patterns and shard channels it has subscribed to.
    pub subscriptions: [usize; 3],
    pub is_tracking: bool,
}

pub struct SlowEntry {
    pub id: u64,
    pub unix_seconds: u64,
    pub took: Duration,
    pub words: Vec<Vec<u8>>,
    pub address: SocketAddr,
    pub name: Box<str>,
}

/// What is kept of a tenant's clients after they have gone.
#[derive(Default)]
pub struct History {
    pub connections: u64,
    pub requests: u64,
    /// Newest first.
    pub slow: VecDeque<SlowEntry>,
    pub slow_count: u64,
}

#[derive(Default)]
pub struct Clients {
    pub present: BTreeMap<u64, Arc<Presence>>,
    pub monitors: Vec<(TenantId, Arc<Presence>)>,
    pub histories: HashMap<TenantId, History>,
}

impl Clients {
    pub fn of(&self, tenant: TenantId) -> impl Iterator<Item = &Arc<Presence>> {
        self.present.values().filter(move |client| client.about.lock().tenant == Some(tenant))
    }
}
