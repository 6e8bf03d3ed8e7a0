//! Fills misses from the read-through service.
//!
//! A miss leaves a placeholder on the key's cohort. Whoever placed it makes the one call, and
//! everyone else waits: on that call if it is this coordinator's, or else by asking the cohort
//! again. The value is stored only if the placeholder is still there, so it can never replace a
//! newer write or undo a delete.

mod body;
mod encoding;
mod monitor;
mod relay;
mod service;

use std::{sync::Arc, time::Duration};

use futures::FutureExt;
use tidecache_api::{
    command::{Action, Command, Condition, Expiry, Put},
    hop::Header,
    record,
    reply::{Fault, Item, Reply},
    tenant::{KeySpace, TenantId},
};
use tidecache_crds::{CacheClusterSpec, ReadThrough};
use tidecache_frontend::{
    Exchange,
    flights::{Flight, Flights},
};
use tokio::{sync::watch, time::Instant};

use self::{
    body::Body,
    service::{Fetched, Service},
};
pub use self::{monitor::Monitor, relay::Relayed};
use crate::{router::Router, routing::NO_PLACEHOLDER};

/// The most keys being filled at once.
const MAX_FLIGHTS: usize = 16_384;
/// A placeholder outlasts the call's timeout by this much, for the value to be stored.
const STORE_MARGIN: Duration = Duration::from_secs(2);
/// Stands in the URL for the key space's name, which needs no escaping.
const KEY_SPACE_MARK: &str = "{keySpace}";
const MALFORMED: &str = "the fill is malformed";
const FIRST_POLL: Duration = Duration::from_millis(2);
const LONGEST_POLL: Duration = Duration::from_millis(50);

/// A fault and its message.
type Failure = (Fault, String);

/// An encoded reply, and the buffer share of the value in it.
#[derive(Clone)]
struct Filled(
    bytes::Bytes,
    #[expect(dead_code, reason = "held until every caller is done")] Option<Arc<Body>>,
);

impl Filled {
    async fn by(flight: Flight<Self>) -> Self {
        flight
            .await
            .unwrap_or_else(|| Self::failed(Fault::Unavailable, "the coordinator is stopping"))
    }

    fn with(reply: &Reply) -> Self {
        let mut encoded = Vec::new();
        record::push(&mut encoded, reply);
        Self(encoded.into(), None)
    }

    fn failed(fault: Fault, reason: &str) -> Self {
        Self::with(&Reply::Failed(fault, reason))
    }
}

/// A key space's name, a key, and the version of its placeholder.
type FlightId = (String, Box<[u8]>, u64);

/// The router, with read-through on top.
#[derive(Clone)]
pub struct Filler(Arc<Inner>);

struct Inner {
    router: Arc<Router>,
    spec: watch::Receiver<CacheClusterSpec>,
    service: Service,
    monitor: Arc<Monitor>,
    flights: Flights<FlightId, Filled>,
}

impl Filler {
    pub fn new(
        router: Arc<Router>,
        spec: watch::Receiver<CacheClusterSpec>,
        monitor: Arc<Monitor>,
    ) -> Self {
        Self(Arc::new(Inner {
            router,
            spec,
            service: Service::new(),
            monitor,
            flights: Flights::default(),
        }))
    }

    /// Answers some of the waiting commands, and fills the misses among them.
    pub async fn advance(&self, exchange: &mut Exchange) {
        // The service's URL has no place for a database. A snapshot began while there was no service.
        let reads_through = exchange.scope.database == 0 && !exchange.scope.is_snapshot;
        let (header, space) =
            if reads_through { self.terms(exchange.tenant) } else { Default::default() };
        let steps = self.0.router.route(exchange, header).await;
        if !steps.is_empty() {
            Box::pin(self.fill_all(exchange, &space, steps)).await;
        }
    }

    /// If misses are filled, with the name of the key space that they are filled for.
    fn terms(&self, tenant: TenantId) -> (Header, String) {
        let reserve_ms = self.reserve_ms();
        match (reserve_ms > 0).then(|| self.0.router.clients.key_space(tenant)).flatten() {
            Some(space) => {
                (Header { reserve_ms, fills: KeySpace::named(&space), ..Header::default() }, space)
            }
            None => Default::default(),
        }
    }

    pub fn is_on(&self) -> bool {
        self.reserve_ms() > 0
    }

    fn reserve_ms(&self) -> u32 {
        let ReadThrough { url, timeout, .. } = &self.0.spec.borrow().read_through;
        if url.is_empty() { 0 } else { (timeout.0 + STORE_MARGIN).as_millis() as u32 }
    }

    async fn fill_all(&self, exchange: &mut Exchange, space: &str, steps: Vec<usize>) {
        // Every call starts before any is waited for.
        let flights: Vec<_> =
            steps.iter().map(|&step| self.flight_for(exchange, space, step)).collect();
        for (step, flight) in steps.into_iter().zip(flights) {
            let filled = match (flight, exchange.command(step), exchange.reply(step)) {
                (Some(flight), ..) => Filled::by(flight).await,
                (None, Some(command), Some(Reply::Pending { placeholder })) => {
                    self.poll(exchange.tenant, command.key, placeholder).await
                }
                _ => Filled::failed(Fault::Unavailable, MALFORMED),
            };
            if exchange.accept(&[step], filled.0, |_, _| true) != Ok(1) {
                exchange.answer(step, &Reply::Failed(Fault::Unavailable, MALFORMED));
            }
        }
    }

    /// Starts or joins this coordinator's call for a step that missed.
    fn flight_for(&self, exchange: &Exchange, space: &str, step: usize) -> Option<Flight<Filled>> {
        let space = space.to_owned();
        let key = exchange.command(step)?.key.into();
        match exchange.reply(step)? {
            Reply::Reserved { placeholder } => {
                Some(self.start(exchange.tenant, (space, key, placeholder)))
            }
            Reply::Pending { placeholder } => self.0.flights.join(&(space, key, placeholder)),
            _ => None,
        }
    }

    /// Waits for another coordinator's call, and takes over if its placeholder goes unfilled.
    async fn poll(&self, tenant: TenantId, key: &[u8], awaited: u64) -> Filled {
        let started = Instant::now();
        let mut pause = FIRST_POLL;
        loop {
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LONGEST_POLL);
            let (header, space) = self.terms(tenant);
            let mut exchange = Exchange::of(tenant);
            exchange.push(&Command { key, action: Action::Fetch });
            let repeat = Header { is_repeat: true, ..header };
            if self.0.router.route(&mut exchange, repeat).await.is_empty() {
                let malformed = Reply::Failed(Fault::Unavailable, MALFORMED);
                return Filled::with(&exchange.reply(0).unwrap_or(malformed));
            }
            if let Some(flight) = self.flight_for(&exchange, &space, 0) {
                return Filled::by(flight).await;
            }
            // The awaited call cached nothing, and another has begun. With a hot key that is never
            // cached, waiting for a turn could take for ever.
            if let Some(Reply::Pending { placeholder }) = exchange.reply(0)
                && placeholder != awaited
            {
                return Filled::by(self.start(tenant, (space, key.into(), placeholder))).await;
            }
            if started.elapsed() > Duration::from_millis(header.reserve_ms.into()) + STORE_MARGIN {
                let reason = "another coordinator's read-through did not finish in time";
                return Filled::failed(Fault::Timeout, reason);
            }
        }
    }

    fn start(&self, tenant: TenantId, id: FlightId) -> Flight<Filled> {
        let filler = self.clone();
        let own_id = id.clone();
        let fill = async move { filler.fill(tenant, &own_id).await };
        self.0.flights.join_or_start_within(MAX_FLIGHTS, id, fill).unwrap_or_else(|| {
            let reason = format!("read-through has a limit of {MAX_FLIGHTS} keys in progress");
            self.0.monitor.note_call(Duration::ZERO, Some(&reason));
            futures::future::ready(Some(Filled::failed(Fault::NoRoom, &reason))).boxed().shared()
        })
    }

    async fn fill(&self, tenant: TenantId, (space, key, placeholder): &FlightId) -> Filled {
        let ReadThrough { url, ttl, timeout } = self.0.spec.borrow().read_through.clone();
        let started = Instant::now();
        let fetched =
            self.0.service.fetch(&url.replace(KEY_SPACE_MARK, space), key, timeout.0).await;
        match &fetched {
            // The key cannot be put in the URL, so the service was not called.
            Err((Fault::Invalid, _)) => {}
            Err((_, reason)) => self.0.monitor.note_call(started.elapsed(), Some(reason)),
            Ok(_) => self.0.monitor.note_call(started.elapsed(), None),
        }
        let condition = Condition::Placeholder(*placeholder);
        let mut stored = None;
        let has_placeholder = *placeholder != NO_PLACEHOLDER;
        if has_placeholder && let Ok(Some(Fetched { body, may_store: true })) = &fetched {
            let expiry = Expiry::from_ttl_ms(ttl.0.as_millis() as u64);
            let put = Put { value: &body.bytes, expiry, condition, flags: 0 };
            stored = self.run(tenant, key, Action::Put(put)).await;
        }
        if has_placeholder && stored.is_none() {
            // A placeholder that stayed would keep the key's next readers waiting.
            self.run(tenant, key, Action::Delete(condition)).await;
        }
        match fetched {
            Ok(Some(Fetched { mut body, .. })) => {
                let (version, expires_at_ms) = stored.unwrap_or_default();
                let value = &std::mem::take(&mut body.bytes);
                let hit = Filled::with(&Reply::Hit(Item {
                    value,
                    version,
                    expires_at_ms,
                    ..Item::default()
                }));
                Filled(hit.0, Some(Arc::new(body)))
            }
            Ok(None) => Filled::with(&Reply::Miss),
            Err((fault, reason)) => Filled::failed(fault, &reason),
        }
    }

    /// Runs one command, and returns the version and expiry of what it stored.
    async fn run(&self, tenant: TenantId, key: &[u8], action: Action<'_>) -> Option<(u64, u64)> {
        let mut exchange = Exchange::of(tenant);
        exchange.push(&Command { key, action });
        self.0.router.route(&mut exchange, Header::default()).await;
        let Reply::Stored { version, expires_at_ms } = exchange.reply(0)? else { return None };
        Some((version, expires_at_ms))
    }
}
