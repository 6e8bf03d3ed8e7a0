//! Sends each command to the cohort that owns its slot, and follows ranges as they move.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use parking_lot::RwLock;
use tidecache_api::{
    hop::{BATCH_BYTES, Header},
    record,
    reply::{Fault, Reply},
    ring::Ring,
};
use tidecache_frontend::{
    Clients, Exchange,
    net::{Network, SILENCE_TIMEOUT},
};
use tokio::{sync::watch, time::Instant};

use crate::{
    link::{Link, LinkError, Receipt},
    metrics::Metrics,
};

const FIRST_RETRY: Duration = Duration::from_millis(1);
const LONGEST_RETRY: Duration = Duration::from_millis(100);

/// A ring, and a link to each of its members.
struct Routes {
    ring: Arc<Ring>,
    links: Vec<Arc<Link>>,
}

pub struct Router {
    network: Network,
    pub clients: Clients,
    metrics: Metrics,
    routes: RwLock<Arc<Routes>>,
    /// The epoch of `routes`.
    epoch: watch::Sender<u64>,
}

/// What the replies of a round leave to be done.
#[derive(Default)]
struct Loose {
    /// The steps that wait on a read-through.
    fills: Vec<usize>,
    /// How long to wait before the commands are sent again.
    delay: Option<Duration>,
}

/// The commands of one round that go to one cohort.
struct Part {
    owner: usize,
    steps: Vec<usize>,
    bytes: usize,
}

impl Router {
    pub fn new(ring: Arc<Ring>, network: Network, clients: Clients, metrics: Metrics) -> Self {
        let empty = Routes { ring: Arc::new(Ring::empty(ring.cluster_id())), links: Vec::new() };
        let router = Self {
            network,
            clients,
            metrics,
            routes: RwLock::new(Arc::new(empty)),
            epoch: watch::Sender::new(0),
        };
        router.install(ring);
        router
    }

    /// Follows the ring until it is dropped.
    pub async fn follow(&self, mut rings: watch::Receiver<Arc<Ring>>) {
        loop {
            let ring = rings.borrow_and_update().clone();
            self.install(ring);
            if rings.changed().await.is_err() {
                return;
            }
        }
    }

    /// A former member's link closes once the rounds that use it are over, or at once if it was fenced.
    fn install(&self, ring: Arc<Ring>) {
        let old = self.routes.read().clone();
        let links = ring.members().iter().map(|member| {
            match old.ring.members().iter().position(|m| m == member) {
                Some(known) => old.links[known].clone(),
                None => Arc::new(Link::new(self.network.clone(), ring.cluster_id(), member)),
            }
        });
        *self.routes.write() = Arc::new(Routes { links: links.collect(), ring: ring.clone() });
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
        let mut header = Header { tenant: exchange.tenant, ..header };
        let (mut loose, mut retry, mut started) = (Loose::default(), FIRST_RETRY, Instant::now());
        loop {
            let routes = self.routes.read().clone();
            let sent: Vec<_> = split(exchange, &routes.ring)
                .into_iter()
                .map(|part| (send(exchange, &part, header, &routes.links[part.owner]), part))
                .collect();
            for (receipt, part) in sent {
                let replies = receipt.await.unwrap_or(Err(LinkError::Lost));
                receive(exchange, &part, replies, &mut loose, &self.metrics);
            }
            if exchange.is_ready() || !loose.fills.is_empty() {
                self.metrics.note_round(started.elapsed());
                return loose.fills;
            }
            if !self.clients.is_current(header.tenant) {
                let steps: Vec<_> = exchange.waiting().map(|waiting| waiting.step).collect();
                steps.into_iter().for_each(|step| exchange.answer(step, &Reply::NO_TENANT));
                return loose.fills;
            }
            if let Some(delay) = loose.delay.take() {
                drop(routes);
                tokio::time::sleep(delay).await;
                (header.has_waited, started) = (true, Instant::now());
                continue;
            }
            if started.elapsed() >= SILENCE_TIMEOUT {
                self.metrics.failed_commands.inc_by(give_up(exchange, &routes.ring));
                return loose.fills;
            }
            let (epoch, mut epochs) = (routes.ring.epoch(), self.epoch.subscribe());
            drop(routes);
            let _ = tokio::time::timeout(retry, async {
                epochs.wait_for(|&now| now > epoch).await.is_ok()
            })
            .await;
            retry = (retry * 2).min(LONGEST_RETRY);
        }
    }
}

/// Groups the waiting commands by owner. Each cohort gets a prefix of its own, so order holds.
fn split(exchange: &mut Exchange, ring: &Ring) -> Vec<Part> {
    // With many replies waiting on an earlier one, ask only for that: it bounds their memory.
    let most_parts = if exchange.release_taken() > BATCH_BYTES { 1 } else { usize::MAX };
    let mut parts: Vec<Part> = Vec::new();
    for waiting in exchange.waiting() {
        let Some(owner) = ring.owner_of(waiting.slot) else { break };
        let known = parts.iter().position(|part| part.owner == owner);
        if known.is_none() && parts.len() < most_parts {
            parts.push(Part { owner, steps: Vec::with_capacity(16), bytes: 0 });
        }
        let place = known.unwrap_or(parts.len() - 1);
        if let part = &mut parts[place]
            && part.owner == owner
            && part.bytes < BATCH_BYTES
        {
            part.steps.push(waiting.step);
            part.bytes += waiting.record.len();
        }
    }
    parts
}

fn send(exchange: &Exchange, part: &Part, header: Header, link: &Link) -> Receipt {
    link.send(|frame| {
        frame.reserve(part.bytes + 16);
        record::push(frame, &header);
        part.steps.iter().for_each(|&step| frame.extend_from_slice(exchange.step(step).record));
    })
}

fn receive(
    exchange: &mut Exchange,
    part: &Part,
    result: Result<bytes::Bytes, LinkError>,
    loose: &mut Loose,
    metrics: &Metrics,
) {
    let keep = |step, reply: &[u8]| {
        loose.fills.extend(Reply::needs_fill(reply).then_some(step));
        if Reply::is_refusal(reply)
            && let Ok(Reply::Delayed(us)) = record::decode(reply)
        {
            loose.delay = loose.delay.max(Some(Duration::from_micros(us)));
        }
        !Reply::is_refusal(reply)
    };
    let result = result.and_then(|replies| {
        exchange.accept(&part.steps, replies, keep).map_err(|_| LinkError::Lost)
    });
    // A read can be sent again. A write that may have happened cannot: it could undo a later one.
    if result == Err(LinkError::Lost) {
        let lost = Reply::Failed(
            Fault::Unavailable,
            "the cohort stopped answering; a write may or may not have happened",
        );
        // Nor can a read that might now see such a write, though it came before it.
        let mut in_doubt = BTreeSet::new();
        for &step in part.steps.iter().rev() {
            let command = exchange.step(step);
            if exchange.reply(step).is_none()
                && (!command.is_read || in_doubt.contains(&command.slot))
            {
                in_doubt.insert(command.slot);
                exchange.answer(step, &lost);
                metrics.failed_commands.inc();
            }
        }
    }
}

/// Fails every waiting command that shares an owner with the first, and counts them.
fn give_up(exchange: &mut Exchange, ring: &Ring) -> u64 {
    let owner = exchange.waiting().next().and_then(|first| ring.owner_of(first.slot));
    let reason = match owner {
        Some(owner) => format!(
            "cohort {} has not been available for {SILENCE_TIMEOUT:?}",
            ring.members()[owner].name
        ),
        None => "no cohort is ready yet".to_owned(),
    };
    let steps: Vec<_> =
        exchange.waiting().filter(|w| ring.owner_of(w.slot) == owner).map(|w| w.step).collect();
    steps
        .iter()
        .for_each(|&step| exchange.answer(step, &Reply::Failed(Fault::Unavailable, &reason)));
    steps.len() as u64
}

#[cfg(test)]
mod tests {
    use tidecache_api::command::{Action, Command, Put};

    use super::*;

    #[test]
    fn after_a_lost_reply_only_reads_that_no_later_write_affects_are_sent_again() {
        let (mut exchange, put) = (Exchange::default(), Action::Put(Put::default()));
        for (key, action) in
            [(b"a", Action::Get), (b"b", Action::Get), (b"a", put), (b"a", Action::Get)]
        {
            exchange.push(&Command { key, action });
        }
        let part = Part { owner: 0, steps: vec![0, 1, 2, 3], bytes: 0 };
        receive(
            &mut exchange,
            &part,
            Err(LinkError::Lost),
            &mut Loose::default(),
            &Metrics::default(),
        );
        assert_eq!(Vec::from_iter(exchange.waiting().map(|waiting| waiting.step)), [1, 3]);
    }
}
