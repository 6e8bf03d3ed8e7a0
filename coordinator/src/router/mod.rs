//! Sends each command to the cohort that owns its slot, and follows ranges as they move.
//! [`crate::routing`] makes the decisions.

mod link;
mod snapshots;
mod transactions;
mod walks;

use std::sync::Arc;

use parking_lot::RwLock;
use tidecache_api::{
    hop::Header,
    record,
    reply::{Fault, Reply},
    ring::Ring,
};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::{Clients, Exchange, net::Network};
use tidecache_protocols::board::Board;
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, sleep, timeout},
};

use self::link::Link;
use crate::{
    metrics::Metrics,
    routing::{LinkError, Next, Routing, Rules, Tally},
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
    pub board: Arc<Board>,
    script_threads: Semaphore,
    metrics: Metrics,
    routes: RwLock<Arc<Routes>>,
    /// The epoch of `routes`.
    epoch: watch::Sender<u64>,
}

impl Routes {
    /// Fails the commands that their cohort would not understand, or would run in database 0.
    #[inline]
    fn refuse_for_first_release(&self, exchange: &mut Exchange) {
        if exchange.is_plain() || !self.links.iter().any(|link| link.is_of_first_release()) {
            return;
        }
        let scope = exchange.scope;
        let is_new_scope = scope.database != 0 || scope.lists_kind.is_some_and(|kind| kind != 0);
        let refused = exchange.waiting().filter_map(|waiting| {
            let owner = self
                .ring
                .owner_of(waiting.slot)
                .filter(|&it| self.links[it].is_of_first_release())?;
            (is_new_scope || exchange.command(waiting.step)?.action.is_after_first_release())
                .then_some((waiting.step, owner))
        });
        for (step, owner) in Vec::from_iter(refused) {
            let name = &self.ring.members()[owner].name;
            let reason = format!(
                "cohort {name} is of release 0.1.0, which lacks this command or database; try again after the upgrade"
            );
            exchange.answer(step, &Reply::Failed(Fault::Unavailable, &reason));
        }
    }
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
            board: Arc::default(),
            script_threads: Semaphore::new(transactions::MAX_RUNNING_SCRIPTS),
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
    pub async fn route(self: &Arc<Self>, exchange: &mut Exchange, header: Header) -> Vec<usize> {
        if let Some((step, walk)) = self.whole_ring_walk(exchange) {
            Box::pin(self.walk_at_once(exchange, step, walk)).await;
        } else if let Some(step) = exchange.waiting_spread() {
            Box::pin(self.run_spread(exchange, step)).await;
        } else if exchange.scope.is_snapshot {
            Box::pin(self.read_at_once(exchange)).await;
        } else {
            return self.route_in_rounds(exchange, header).await.0;
        }
        Vec::new()
    }

    /// Answers every command, and returns the packed replies.
    async fn route_all(&self, exchange: &mut Exchange) -> Vec<u8> {
        let mut all = Vec::new();
        while !exchange.is_done() {
            self.route_in_rounds(exchange, Header::default()).await;
            while let Some(answer) = exchange.take() {
                record::push(&mut all, &answer.reply);
            }
        }
        all
    }

    /// Returns the steps that wait on a read-through, what happened, and whether any reply is `Busy`.
    async fn route_in_rounds(
        &self,
        exchange: &mut Exchange,
        header: Header,
    ) -> (Vec<usize>, Tally, bool) {
        let started = Instant::now();
        let mut routes = self.routes.read().clone();
        let mut routing = Routing::new(Header { tenant: exchange.tenant, ..header }, routes.rules);
        loop {
            routes.refuse_for_first_release(exchange);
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
                    return (fills, routing.tally, routing.is_contended());
                }
                _ if !self.clients.is_current(exchange.tenant) => {
                    let steps: Vec<_> = exchange.waiting().map(|waiting| waiting.step).collect();
                    steps.into_iter().for_each(|step| exchange.answer(step, &Reply::NO_TENANT));
                    self.metrics.note_routing(elapsed, &routing.tally);
                    return (Vec::new(), routing.tally, false);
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
