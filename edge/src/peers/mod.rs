//! Calls that go to whichever cohort is responsible, which may be this one.

mod pieces;
mod service;
pub mod wire;

use std::{net::SocketAddr, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tidecache_api::{
    badge::Badge,
    internal::{self, edge_client::EdgeClient},
    ring::Member,
};
use tidecache_bucket::{Check, Found, Stripe};
use tidecache_frontend::{keepers::Line, net::Network};
use tokio::time::Instant;
use tonic::{Status, service::interceptor::InterceptedService, transport::Channel};

pub use self::service::service;
use crate::{
    error::{self, Code, Result, of_storage},
    home::{Answer, Change, Refusal, Settled},
    manifests::Name,
    node::{BucketId, Node, Owner, slot_of_stripe},
};

/// A manifest or a stripe, and what surrounds it.
const MAX_MESSAGE_BYTES: usize = 17 << 20;
/// How long a change waits for its key to have a home, and a lookup before it asks the origins.
const CHANGE_PATIENCE: Duration = Duration::from_secs(10);
const LOOKUP_PATIENCE: Duration = Duration::from_secs(1);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(50);

type Client = EdgeClient<Line>;

pub struct Peers {
    pub badge: Badge,
    pub network: Network,
    channels: Mutex<HashMap<SocketAddr, Channel>>,
}

impl Peers {
    pub fn new(cluster_id: &str, network: Network) -> Self {
        Self { badge: Badge::new(cluster_id), network, channels: Mutex::default() }
    }

    pub fn channel(&self, member: &Member) -> Channel {
        let address = member.address(member.ports.control);
        self.channels
            .lock()
            .entry(address)
            .or_insert_with(|| self.network.bulk_channel(address))
            .clone()
    }

    pub fn line(&self, member: &Member) -> Line {
        InterceptedService::new(self.channel(member), self.badge.clone())
    }

    fn client(&self, member: &Member) -> Client {
        EdgeClient::new(self.line(member)).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// Closes the connections to all others.
    pub fn keep(&self, members: &[Member]) {
        let is_member =
            |address: &SocketAddr| members.iter().any(|m| m.address(m.ports.control) == *address);
        self.channels.lock().retain(|address, _| is_member(address));
    }
}

fn unreachable(status: &Status) -> error::Error {
    Code::ServiceUnavailable
        .because(format_args!("another edge cohort does not answer: {}", status.message()))
}

impl Node {
    /// Has the key's home do something. `None` if no home could be reached in time; a call that
    /// was cut off may still take effect, and is made again only if it `can_repeat`.
    async fn at_home<A, H, T>(
        &self,
        name: &Name,
        can_repeat: bool,
        patience: Duration,
        here: impl Fn() -> H,
        there: impl Fn(Client) -> T,
    ) -> Result<Option<A>>
    where
        H: Future<Output = Answer<A>>,
        T: Future<Output = std::result::Result<Result<A>, Status>>,
    {
        let mut deadline = None;
        loop {
            match self.owner(self.slot_of(name)) {
                Owner::Here => match here().await {
                    Ok(answer) => return Ok(Some(answer)),
                    Err(Refusal::Failed(error)) => return Err(error),
                    Err(Refusal::NotHome) => {}
                },
                Owner::Peer(home) => match there(self.peers.client(&home)).await {
                    Ok(answer) => return answer.map(Some),
                    Err(status) => match error::in_status(&status) {
                        Some(error) => return Err(error),
                        None if can_repeat || status.code() == tonic::Code::FailedPrecondition => {}
                        None => return Err(unreachable(&status)),
                    },
                },
                Owner::Nobody => {}
            }
            if Instant::now() >= *deadline.get_or_insert_with(|| Instant::now() + patience) {
                return Ok(None);
            }
            let _ = tokio::time::timeout(ASK_AGAIN_AFTER, self.ring_changed.notified()).await;
        }
    }

    pub async fn lookup(self: &Arc<Self>, name: &Name) -> Result<Found> {
        let there = |mut home: Client| async move {
            Ok(wire::found(home.lookup(self.key_message(name)).await?.get_ref()))
        };
        match self.at_home(name, true, LOOKUP_PATIENCE, || self.lookup_here(name), there).await? {
            Some(found) => Ok(found),
            None => Box::pin(self.store(name.0).find(&name.1)).await.map_err(of_storage),
        }
    }

    /// Unless the condition is what fails, a commit that fails may still take effect.
    pub async fn commit(self: &Arc<Self>, name: &Name, change: Change) -> Result<Found> {
        let change = &change;
        let here = || self.commit_here(name, change.clone(), None);
        let there = |mut home: Client| async move {
            let request = internal::CommitRequest {
                key: Some(self.key_message(name)),
                manifest: change.manifest.encode().into(),
                condition: wire::json(&change.condition),
                parts: change.parts.clone(),
                ticket: self.take_ticket(&mut home, name).await?,
            };
            Ok(wire::found(home.commit(request).await?.get_ref()))
        };
        let answer = self.at_home(name, false, CHANGE_PATIENCE, here, there).await?;
        answer.ok_or_else(|| Refusal::NotHome.into())
    }

    /// Nothing has been committed if this fails, so the failure says to try again.
    async fn take_ticket(
        &self,
        home: &mut Client,
        name: &Name,
    ) -> std::result::Result<Option<internal::Ticket>, Status> {
        match home.prepare(self.key_message(name)).await {
            Ok(answer) => {
                let internal::PrepareResponse { ticket, floor } = answer.into_inner();
                self.buckets[name.0].floor.learn(floor.parse().unwrap_or_default());
                Ok(ticket)
            }
            // The home runs the first release.
            Err(status) if status.code() == tonic::Code::Unimplemented => Ok(None),
            Err(_) => Err(Refusal::NotHome.into()),
        }
    }

    pub async fn settle(self: &Arc<Self>, name: &Name, check: Check) -> Result<Settled> {
        let there = |mut home: Client| async move {
            let key = Some(self.key_message(name));
            let request = internal::SettleRequest { key, check_contents: check == Check::Contents };
            Ok(wire::settled(home.settle(request).await?.get_ref()))
        };
        self.at_home(name, true, CHANGE_PATIENCE, || self.settle_here(name, check), there)
            .await?
            .ok_or_else(|| Refusal::NotHome.into())
    }

    pub async fn fence_there(
        &self,
        member: &Member,
        request: &internal::FenceRequest,
    ) -> Result<internal::FenceResponse> {
        match self.peers.client(member).fence(request.clone()).await {
            Ok(answer) => Ok(answer.into_inner()),
            Err(status) if status.code() == tonic::Code::Unimplemented => {
                let reason = format!("{} has yet to be upgraded", member.name);
                Err(Code::ServiceUnavailable.because(reason))
            }
            Err(status) => Err(error::in_status(&status).unwrap_or_else(|| unreachable(&status))),
        }
    }

    /// Some bytes of a stripe from another cohort's cache, or `None` if that cannot give them.
    pub async fn read_there(
        &self,
        peer: &Member,
        bucket: BucketId,
        stripe: &Stripe,
        range: &Range<usize>,
    ) -> Option<Result<Vec<Bytes>>> {
        let request = internal::ReadRequest {
            bucket: self.store(bucket).name().to_owned(),
            stripe: wire::json(stripe),
            start: range.start as u32,
            end: range.end as u32,
        };
        match self.peers.client(peer).read(request).await {
            Ok(response) => Some(Ok(response.into_inner().parts)),
            Err(status) => {
                error::in_status(&status).filter(|e| e.code != Code::NoSuchBucket).map(Err)
            }
        }
    }

    /// Offers a stripe that has just been written to the cohort that would cache it.
    pub async fn offer(&self, bucket: BucketId, stripe: Stripe, chunks: Vec<Bytes>) {
        let chunks = chunks.into_iter().enumerate();
        match self.owner(slot_of_stripe(stripe.piece, stripe.number)) {
            Owner::Here => self.cache_written(bucket, stripe, chunks),
            Owner::Peer(peer) => {
                let _ = self
                    .peers
                    .client(&peer)
                    .offer(self.stripe_message(bucket, &stripe, chunks))
                    .await;
            }
            Owner::Nobody => {}
        }
    }
}
