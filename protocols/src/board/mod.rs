//! What the connections of one server share: subscriptions, tracking, scripts and the list of
//! clients.
//!
//! A board has *listeners*, to which it delivers [`Event`]s, and *peers*, which are the servers at
//! the other ends of its streams. It tells some of the peers, its *uplinks*, what its listeners
//! want. [`tidecache_api::events`] says how the boards of a cluster fit together.

mod clients;
mod mailbox;
mod scripts;
mod topics;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst},
    },
    time::Instant,
};

use parking_lot::{Mutex, MutexGuard, RwLock};
use tidecache_api::{
    clock::unix_us,
    events::{Event, Topic, TopicKind},
    tenant::TenantId,
};
use tidecache_lua::Sha;

pub use self::{clients::SLOW, mailbox::Mailbox, topics::Listener};
pub(crate) use self::{
    clients::{About, Clients, MAX_SLOW_ENTRIES, Presence, SlowEntry},
    scripts::MAX_SCRIPT_BYTES,
};
use self::{scripts::Scripts, topics::Topics};

#[derive(Default)]
pub struct Board {
    state: Mutex<State>,
    /// This lock is taken after `state`.
    scripts: RwLock<Scripts>,
    clients: Mutex<Clients>,
    has_prefixes: AtomicBool,
    has_monitors: AtomicBool,
    mail_bytes: Arc<AtomicUsize>,
}

#[derive(Default)]
struct State {
    topics: Topics,
    peers: Vec<Peer>,
    last_ping: u64,
}

struct Peer {
    listener: Listener,
    /// The last ping that it has answered, if it is an uplink.
    answered: Option<u64>,
}

/// Which of a board's peers are its uplinks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Uplinks {
    /// A coordinator listens at every cohort.
    All,
    /// A cohort listens through the coordinator that it has known longest.
    First,
}

impl Listener {
    pub fn new(id: u64, mailbox: Arc<Mailbox>) -> Self {
        Self { id, mailbox, is_selective: false, redirected: None }
    }
}

impl State {
    fn uplinks(&self) -> impl Iterator<Item = &Mailbox> {
        self.peers.iter().filter(|it| it.answered.is_some()).map(|it| &*it.listener.mailbox)
    }

    fn choose_uplinks(&mut self, uplinks: Uplinks) {
        let count = if uplinks == Uplinks::All { usize::MAX } else { 1 };
        for peer in self.peers.iter_mut().take(count).filter(|peer| peer.answered.is_none()) {
            peer.answered = Some(0);
            // Whoever has begun to listen while the cohort had no uplink has missed events.
            if uplinks == Uplinks::First {
                self.topics.close_all();
            }
            let mailbox = &peer.listener.mailbox;
            self.topics
                .totals()
                .for_each(|(topic, clients)| _ = mailbox.post(&Event::Listening(topic, clients)));
            self.last_ping += 1;
            mailbox.post(&Event::Ping(self.last_ping));
        }
    }
}

impl Board {
    /// Sets how many clients a listener stands for on a topic, which may be none.
    pub fn listen(&self, topic: &Topic, listener: &Listener, clients: u32) {
        self.set(&mut self.state.lock(), topic, listener, clients);
    }

    /// Adds a client of this server, unless that would pass a limit.
    pub(crate) fn subscribe(&self, topic: &Topic, listener: &Listener) -> Result<(), String> {
        let state = &mut *self.state.lock();
        state.topics.check_room(topic)?;
        self.set(state, topic, listener, 1);
        Ok(())
    }

    fn set(&self, state: &mut State, topic: &Topic, listener: &Listener, clients: u32) {
        let event = Event::Listening(topic.clone(), state.topics.set(topic, listener, clients));
        state.uplinks().for_each(|uplink| _ = uplink.post(&event));
        if topic.kind == TopicKind::Prefix {
            self.has_prefixes.store(state.topics.has_prefixes(), SeqCst);
        }
    }

    /// Ends all that a listener listens to.
    pub fn forget(&self, listener: &Listener) {
        let state = &mut *self.state.lock();
        for topic in state.topics.of_listener(listener.id) {
            self.set(state, &topic, listener, 0);
        }
    }

    /// Returns how many subscriptions a message is for.
    pub fn deliver(&self, event: &Event) -> u64 {
        self.state.lock().topics.deliver(event)
    }

    /// How many subscriptions a message to this channel would be for.
    pub fn audience(&self, realm: u64, channel: &[u8], is_sharded: bool) -> u64 {
        self.state.lock().topics.audience(realm, channel, is_sharded)
    }

    /// Whether anybody wants to hear of changes to keys.
    #[inline]
    pub fn has_prefixes(&self) -> bool {
        self.has_prefixes.load(SeqCst)
    }

    /// Has a selective listener told of the next change to each key.
    pub fn remember<'k>(&self, realm: u64, keys: impl Iterator<Item = &'k [u8]>, id: u64) {
        let mut state = self.state.lock();
        keys.for_each(|key| state.topics.remember(realm, key, id));
    }

    pub(crate) fn names(&self, realm: u64, kind: TopicKind) -> Vec<(Vec<u8>, u32)> {
        self.state.lock().topics.names(realm, kind)
    }

    /// Takes on the server at the other end of a new stream, and tells it all that it must know.
    pub fn add_peer(&self, listener: &Listener, uplinks: Uplinks) {
        let state = &mut *self.state.lock();
        self.scripts.read().events().for_each(|event| _ = listener.mailbox.post(&event));
        state.peers.push(Peer { listener: listener.clone(), answered: None });
        state.choose_uplinks(uplinks);
    }

    /// A cohort that loses its uplink closes its listeners' connections, as they may miss events.
    pub fn remove_peer(&self, id: u64, uplinks: Uplinks) {
        let state = &mut *self.state.lock();
        if uplinks == Uplinks::First && state.peers.first().is_some_and(|it| it.listener.id == id) {
            state.topics.close_all();
        }
        state.peers.retain(|peer| peer.listener.id != id);
        state.choose_uplinks(uplinks);
    }

    /// Asks the uplinks to say when all that they have been told has taken effect.
    pub fn ping(&self) -> u64 {
        let state = &mut *self.state.lock();
        state.last_ping += 1;
        state.uplinks().for_each(|uplink| _ = uplink.post(&Event::Ping(state.last_ping)));
        state.last_ping
    }

    pub fn note_pong(&self, id: u64, number: u64) {
        let mut state = self.state.lock();
        let peer = state.peers.iter_mut().find(|peer| peer.listener.id == id);
        if let Some(answered) = peer.and_then(|peer| peer.answered.as_mut()) {
            *answered = number.max(*answered);
        }
    }

    /// Whether every uplink has answered this ping.
    pub fn is_settled(&self, ping: u64) -> bool {
        self.state.lock().peers.iter().filter_map(|peer| peer.answered).all(|last| last >= ping)
    }

    /// Takes the load or the flush of a script, and passes it on to the peers if it is news.
    pub fn learn(&self, event: &Event) -> Result<(), String> {
        let state = self.state.lock();
        if self.scripts.write().learn(event)? {
            state.peers.iter().for_each(|peer| _ = peer.listener.mailbox.post(event));
        }
        Ok(())
    }

    pub(crate) fn next_script_time_us(&self, tenant: TenantId) -> u64 {
        self.scripts.read().next_time_us(tenant, unix_us())
    }

    pub fn script(&self, tenant: TenantId, sha: &Sha) -> Option<Arc<[u8]>> {
        self.scripts.read().get(tenant, sha)
    }

    pub(crate) fn keep_evaluated(&self, tenant: TenantId, sha: Sha, source: &[u8]) {
        if self.script(tenant, &sha).is_none() {
            self.scripts.write().keep_evaluated(tenant, sha, source);
        }
    }

    pub(crate) fn add_client(&self, id: u64, address: SocketAddr) -> Arc<Presence> {
        let presence = Arc::new(Presence {
            id,
            address,
            since: Instant::now(),
            mailbox: Mailbox::for_client(self.mail_bytes.clone()).into(),
            requests: AtomicU64::new(0),
            about: Mutex::default(),
        });
        self.clients().present.insert(id, presence.clone());
        presence
    }

    pub(crate) fn clients(&self) -> MutexGuard<'_, Clients> {
        self.clients.lock()
    }

    /// Makes a change to the clients after which there may be more or fewer monitors.
    pub(crate) fn change_monitors<T>(&self, change: impl FnOnce(&mut Clients) -> T) -> T {
        let mut clients = self.clients();
        let result = change(&mut clients);
        self.has_monitors.store(!clients.monitors.is_empty(), Relaxed);
        result
    }

    #[inline]
    pub(crate) fn has_monitors(&self) -> bool {
        self.has_monitors.load(Relaxed)
    }
}
