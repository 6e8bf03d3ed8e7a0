//! Keeps a pool's [`View`] current: follows every cohort's reports, and spreads the newest ring.
//!
//! Only stored rings ever reach a cohort, so any coordinator may pass one on or learn one back.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use futures::StreamExt;
use tidecache_api::{
    internal::{Report, SyncRingRequest, WatchRequest, cohort_client::CohortClient},
    ring::Ring,
    v1::{ClusterStatus, Pool},
};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::net;
use tidecache_scaling::spec_of;
use tokio::sync::watch;
use tokio_stream::wrappers::WatchStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Status, transport::Channel};

use crate::view::{Contact, Peer, View};

const RECONNECT_AFTER: Duration = Duration::from_millis(200);

pub struct Fleet {
    pub view: watch::Sender<View>,
    /// The view's ring, for those who need no other change.
    pub ring: watch::Sender<Arc<Ring>>,
    pub status: watch::Sender<ClusterStatus>,
}

struct Follower {
    alert_bytes: watch::Sender<u64>,
    _task: AbortOnDropHandle<()>,
}

fn peers_in(pool: Pool, roster: &[Peer]) -> Vec<Peer> {
    roster.iter().filter(|peer| peer.pool == pool).cloned().collect()
}

impl Fleet {
    pub fn new(pool: Pool, ring: Ring, spec: &CacheClusterSpec, roster: &[Peer]) -> Self {
        let (ring, spec) = (Arc::new(ring), spec_of(pool, spec));
        let view = View {
            ring: ring.clone(),
            pool,
            spec,
            roster: peers_in(pool, roster),
            contacts: HashMap::new(),
        };
        Self {
            view: watch::Sender::new(view),
            ring: watch::Sender::new(ring),
            status: watch::Sender::default(),
        }
    }

    pub fn current_ring(&self) -> Arc<Ring> {
        self.ring.borrow().clone()
    }

    /// Takes on a stored ring, if it is newer.
    pub fn adopt(&self, ring: Ring) {
        self.view.send_if_modified(|view| {
            let is_newer = ring.epoch() > view.ring.epoch();
            if is_newer {
                view.ring = Arc::new(ring);
                self.ring.send_replace(view.ring.clone());
            }
            is_newer
        });
    }

    /// Runs until it is dropped.
    pub async fn run(
        self: Arc<Self>,
        mut spec: watch::Receiver<CacheClusterSpec>,
        mut roster: watch::Receiver<Vec<Peer>>,
    ) {
        let mut followers = HashMap::new();
        let mut views = self.view.subscribe();
        loop {
            self.publish(&mut followers, &mut views);
            tokio::select! {
                Ok(()) = spec.changed() => self.view.send_modify(|view| view.spec = spec_of(view.pool, &spec.borrow_and_update())),
                Ok(()) = roster.changed() => self.view.send_modify(|view| view.roster = peers_in(view.pool, &roster.borrow_and_update())),
                _ = views.changed() => {}
            }
        }
    }

    fn publish(
        self: &Arc<Self>,
        followers: &mut HashMap<SocketAddr, Follower>,
        views: &mut watch::Receiver<View>,
    ) {
        let view = views.borrow_and_update();
        let (addresses, cohorts): (HashSet<_>, _) = (view.addresses().collect(), view.cohorts());
        let status = view.status(&cohorts);
        let has_strays = view.contacts.keys().any(|address| !addresses.contains(address));
        drop(view);

        self.status.send_if_modified(|last| std::mem::replace(last, status) != *last);
        followers.retain(|address, _| addresses.contains(address));
        if has_strays {
            self.view
                .send_modify(|view| view.contacts.retain(|address, _| addresses.contains(address)));
        }
        for &address in &addresses {
            followers.entry(address).or_insert_with(|| {
                let (alert_bytes, alerts) = watch::channel(0);
                Follower {
                    alert_bytes,
                    _task: AbortOnDropHandle::new(tokio::spawn(
                        self.clone().follow(address, alerts),
                    )),
                }
            });
        }
        for cohort in cohorts {
            if let Some(follower) =
                cohort.member.and_then(|m| followers.get(&m.address(m.ports.control)))
            {
                let level = cohort.status.threshold_bytes;
                follower
                    .alert_bytes
                    .send_if_modified(|last| std::mem::replace(last, level) != level);
            }
        }
    }

    async fn follow(self: Arc<Self>, address: SocketAddr, alerts: watch::Receiver<u64>) {
        let mut client = CohortClient::new(net::grpc_channel(address));
        loop {
            if let Err(status) = self.converse(&mut client, address, alerts.clone()).await {
                let ring = self.current_ring();
                let was_reporting = matches!(
                    self.view.borrow().contacts.get(&address),
                    Some(Contact::Reporting(_))
                );
                match ring
                    .members()
                    .iter()
                    .find(|member| member.address(member.ports.control) == address)
                {
                    Some(member) if was_reporting => {
                        tracing::warn!("lost contact with {}: {}", member.name, status.message())
                    }
                    _ => {
                        tracing::debug!(%address, reason = status.message(), "no contact with a cohort")
                    }
                }
            }
            self.note(address, Contact::Unreachable);
            tokio::time::sleep(RECONNECT_AFTER).await;
        }
    }

    async fn converse(
        &self,
        client: &mut CohortClient<Channel>,
        address: SocketAddr,
        alerts: watch::Receiver<u64>,
    ) -> Result<(), Status> {
        let mut rings = self.ring.subscribe();
        let cluster_id = rings.borrow().cluster_id().to_owned();
        let requests = WatchStream::new(alerts)
            .map(move |alert_bytes| WatchRequest { cluster_id: cluster_id.clone(), alert_bytes });
        let mut reports = client.watch(requests).await?.into_inner();
        let mut next = reports.message().await?;
        let (mut incarnation, mut epoch) = (0, 0);
        loop {
            if let Some(report) = next.take() {
                (incarnation, epoch) = (report.incarnation, epoch.max(report.epoch));
                self.note(address, Contact::Reporting(report));
            }
            let ours = rings.borrow_and_update().clone();
            if ours.epoch() != epoch {
                let theirs =
                    client.sync_ring(SyncRingRequest { incarnation, ring: ours.encode() }).await?;
                let theirs = Ring::decode(&theirs.get_ref().ring)
                    .map_err(|error| Status::internal(error.to_string()))?;
                epoch = theirs.epoch();
                self.adopt(theirs);
            }
            tokio::select! {
                report = reports.message() => next = Some::<Report>(report?.ok_or_else(|| Status::unavailable("the cohort hung up"))?),
                _ = rings.changed() => {}
            }
        }
    }

    fn note(&self, address: SocketAddr, contact: Contact) {
        self.view.send_if_modified(|view| {
            view.contacts.insert(address, contact.clone()) != Some(contact)
        });
    }
}
