//! Sends each command to the cohort that owns its slot, and follows ranges as they move.
//! [`crate::routing`] makes the decisions.

mod link;
mod walks;

use std::sync::Arc;

use parking_lot::RwLock;
use tidecache_api::{hop::Header, reply::Reply, ring::Ring};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::{Clients, Exchange, net::Network};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use self::link::Link;
use crate::{
    metrics::Metrics,
    routing::{LinkError, Next, Routing, Rules},
};

/// A ring, and a link to each of its members.
struct Routes {
    ring: Arc<Ring>,
    links: Vec<Arc<Link>>,
    rules: Rules,
}

pub struct Router {
    network: Network,
    pub clients: Clients,
    metrics: Metrics,
    routes: RwLock<Arc<Routes>>,
    /// The epoch of `routes`.
    epoch: watch::Sender<u64>,
}

impl Router {
    pub fn new(
        ring: Arc<Ring>,
        rules: Rules,
        network: Network,
        clients: Clients,
        metrics: Metrics,
    ) -> Self {
        let empty = Arc::new(Ring::empty(ring.cluster_id()));
        let router = Self {
            network,
            clients,
            metrics,
            routes: RwLock::new(Arc::new(Routes { ring: empty, links: Vec::new(), rules })),
            epoch: watch::Sender::new(0),
        };
        router.install(ring, rules);
        router
    }

    /// Follows the ring and the spec until it is dropped.
    pub async fn follow(
        &self,
        mut rings: watch::Receiver<Arc<Ring>>,
        mut specs: watch::Receiver<CacheClusterSpec>,
    ) {
        loop {
            let ring = rings.borrow_and_update().clone();
            self.install(ring, Rules::of(&specs.borrow_and_update()));
            tokio::select! {
                Ok(()) = rings.changed() => {}
                Ok(()) = specs.changed() => {}
                else => return,
            }
        }
    }

    /// A former member's link closes once the rounds that use it are over, or at once if it was fenced.
    fn install(&self, ring: Arc<Ring>, rules: Rules) {
        let old = self.routes.read().clone();
        let links = ring.members().iter().map(|member| {
            let link = match old.ring.members().iter().position(|m| m == member) {
                Some(known) => old.links[known].clone(),
                None => {
                    let silence = self.metrics.silence_of(&member.name);
                    Arc::new(Link::new(self.network.clone(), ring.cluster_id(), member, silence))
                }
            };
            link.set_silent_after(rules.silent_after);
            link
        });
        let routes = Routes { links: links.collect(), ring: ring.clone(), rules };
        *self.routes.write() = Arc::new(routes);
        for (member, link) in old.ring.members().iter().zip(&old.links) {
            if old.ring.is_fenced(member.incarnation) && !ring.has_member(member.incarnation) {
                link.close();
            }
        }
        self.epoch.send_replace(ring.epoch());
    }

    /// Answers the first waiting command, unless some steps come to wait on a read-through first.
    /// It returns those, which must be filled before any later command on their keys is sent.
    pub async fn route(&self, exchange: &mut Exchange, header: Header) -> Vec<usize> {
        if let Some((step, walk)) = self.whole_ring_walk(exchange) {
            Box::pin(self.walk_at_once(exchange, step, walk)).await;
            return Vec::new();
        }
        self.route_in_rounds(exchange, header).await
    }

    async fn route_in_rounds(&self, exchange: &mut Exchange, header: Header) -> Vec<usize> {
        let started = Instant::now();
        let mut routes = self.routes.read().clone();
        let mut routing = Routing::new(Header { tenant: exchange.tenant, ..header }, routes.rules);
        loop {
            let parts = routing.split(exchange, &routes.ring).into_iter();
            let sent = Vec::from_iter(parts.map(|part| {
                let request = |out: &mut Vec<u8>| routing.write(exchange, &part, out);
                (routes.links[part.owner].send(part.gives_up, request), part)
            }));
            for (receipt, part) in sent {
                let replies = receipt.await.unwrap_or(Err(LinkError::Lost));
                routing.receive(exchange, &part, replies, &routes.ring);
            }
            let elapsed = started.elapsed();
            let next = routing.next(exchange, &routes.ring, elapsed);
            let epoch = routes.ring.epoch();
            drop(routes);
            match next {
                Next::Done(fills) => {
                    self.metrics.note_routing(elapsed, &routing.tally);
                    return fills;
                }
                _ if !self.clients.is_current(exchange.tenant) => {
                    let steps: Vec<_> = exchange.waiting().map(|waiting| waiting.step).collect();
                    steps.into_iter().for_each(|step| exchange.answer(step, &Reply::NO_TENANT));
                    self.metrics.note_routing(elapsed, &routing.tally);
                    return Vec::new();
                }
                Next::Delay(delay) => sleep(delay).await,
                Next::Retry(retry) => {
                    let mut epochs = self.epoch.subscribe();
                    let newer = async { epochs.wait_for(|&now| now > epoch).await.is_ok() };
                    let _ = timeout(retry, newer).await;
                }
            }
            routes = self.routes.read().clone();
        }
    }
}
