//! Drives a pool's [`Steward`]: brings it the cohorts' reports, and carries out its orders.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use futures::StreamExt;
use tidecache_api::{
    internal::{WatchRequest, cohort_client::CohortClient},
    ring::Ring,
    v1::{ClusterStatus, Pool},
};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::{net::Network, traces};
use tidecache_scaling::spec_of;
use tokio::{
    sync::{Mutex, mpsc, watch},
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_stream::wrappers::WatchStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Status, transport::Channel};

use crate::{
    Election, RingStore, explain,
    metrics::Metrics,
    steward::{Call, Event, News, Order, Reply, Steward},
    view::Peer,
};

const RECONNECT_AFTER: Duration = Duration::from_millis(200);
/// For every call but an export, which lasts as long as its copy.
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_WAITING_EVENTS: usize = 1024;

/// What the rest of the coordinator knows of one pool.
pub struct Fleet {
    pub pool: Pool,
    pub network: Network,
    pub ring: watch::Sender<Arc<Ring>>,
    pub status: watch::Sender<ClusterStatus>,
}

/// What a fleet follows.
#[derive(Clone)]
pub struct Sources {
    pub spec: watch::Receiver<CacheClusterSpec>,
    pub roster: watch::Receiver<Vec<Peer>>,
    pub election: Election,
}

struct Follower {
    client: CohortClient<Channel>,
    alert_bytes: watch::Sender<u64>,
    _task: AbortOnDropHandle<()>,
}

impl Fleet {
    pub fn new(pool: Pool, ring: Ring, network: Network) -> Self {
        Self {
            pool,
            network,
            ring: watch::Sender::new(ring.into()),
            status: watch::Sender::default(),
        }
    }

    pub fn current_ring(&self) -> Arc<Ring> {
        self.ring.borrow().clone()
    }

    /// Runs until it is dropped.
    pub async fn run(&self, sources: Sources, store: impl RingStore, metrics: &Metrics) {
        let Sources { mut spec, mut roster, election: Election { mut is_leader, demand } } =
            sources;
        let (pool, started, store) = (self.pool, Instant::now(), Arc::new(Mutex::new(store)));
        let peers = |all: &[Peer]| all.iter().filter(|peer| peer.pool == pool).cloned().collect();
        let first = Ring::clone(&self.current_ring());
        let mut steward =
            Steward::new(pool, first, spec_of(pool, &spec.borrow()), peers(&roster.borrow()));
        let (reports, mut events) = mpsc::channel(MAX_WAITING_EVENTS);
        let (mut followers, mut tasks) = (HashMap::new(), JoinSet::new());
        is_leader.mark_changed();
        loop {
            let orders = steward.poll(started.elapsed());
            self.publish(&steward, &mut followers, &reports);
            let wants = steward.wants_to_lead();
            demand.send_if_modified(|pools| {
                std::mem::replace(&mut pools[pool as usize], wants) != wants
            });
            for order in orders {
                let store = store.clone();
                match order {
                    Order::Announce(news) => announce(news, pool, metrics),
                    Order::Call(address, number, call) => {
                        let client =
                            followers.get(&address).map(|follower| follower.client.clone());
                        tasks.spawn(async move {
                            Event::Reply(address, number, make(client, call).await)
                        });
                    }
                    Order::Load => {
                        _ = tasks.spawn(async move {
                            Event::Loaded(
                                store.lock().await.load().await.map_err(|error| explain(&error)),
                            )
                        })
                    }
                    Order::Save(ring) => {
                        _ = tasks.spawn(async move {
                            Event::Saved(
                                store
                                    .lock()
                                    .await
                                    .save(&ring)
                                    .await
                                    .map_err(|error| explain(&error)),
                            )
                        })
                    }
                }
            }
            let mut next = tokio::select! {
                Ok(()) = spec.changed() => Some(Event::Spec(spec_of(pool, &spec.borrow_and_update()))),
                Ok(()) = roster.changed() => Some(Event::Roster(peers(&roster.borrow_and_update()))),
                Ok(()) = is_leader.changed() => Some(Event::Leading(*is_leader.borrow_and_update())),
                Some(ended) = tasks.join_next() => ended.ok(),
                event = events.recv() => event,
                () = sleep_until(started + steward.next_poll()) => None,
            };
            while let Some(event) = next {
                steward.handle(event, started.elapsed());
                next = events.try_recv().ok().or_else(|| tasks.try_join_next()?.ok());
            }
        }
    }

    fn publish(
        &self,
        steward: &Steward,
        followers: &mut HashMap<SocketAddr, Follower>,
        reports: &mpsc::Sender<Event>,
    ) {
        let (ring, status) = (steward.ring(), steward.status());
        self.ring
            .send_if_modified(|last| std::mem::replace(last, ring.clone()).epoch() != ring.epoch());
        self.status.send_if_modified(|last| std::mem::replace(last, status) != *last);
        let addresses: HashSet<_> = steward.addresses().collect();
        followers.retain(|address, _| addresses.contains(address));
        for address in addresses {
            followers.entry(address).or_insert_with(|| {
                let (client, alert_bytes) =
                    (CohortClient::new(self.network.channel(address)), watch::Sender::new(0));
                let following = follow(
                    client.clone(),
                    address,
                    ring.cluster_id().to_owned(),
                    alert_bytes.subscribe(),
                    reports.clone(),
                );
                Follower {
                    client,
                    alert_bytes,
                    _task: AbortOnDropHandle::new(tokio::spawn(following)),
                }
            });
        }
        for cohort in steward.cohorts() {
            if let Some(follower) = cohort.member.as_ref().and_then(|m| followers.get(&m.control()))
            {
                let level = cohort.status.threshold_bytes;
                follower
                    .alert_bytes
                    .send_if_modified(|last| std::mem::replace(last, level) != level);
            }
        }
    }
}

fn announce(news: News, pool: Pool, metrics: &Metrics) {
    metrics.count(pool, &news);
    match news {
        _ if news.text.is_empty() => return,
        News { is_trouble: true, .. } => tracing::warn!("{}", news.text),
        _ => tracing::info!("{}", news.text),
    }
    traces::past(news.kind, news.took, news.text);
}

async fn make(client: Option<CohortClient<Channel>>, call: Call) -> Reply {
    let limit = if matches!(call, Call::Export(_)) { Duration::MAX } else { CALL_TIMEOUT };
    let made = async {
        let mut client = client.ok_or_else(|| Status::unavailable("the cohort is not followed"))?;
        Ok::<_, Status>(match call {
            Call::Renew(request) => Reply::Stamp(client.renew(request).await?.into_inner()),
            Call::SlotLoads(request) => {
                Reply::SlotLoads(client.slot_loads(request).await?.into_inner())
            }
            Call::Export(request) => {
                Reply::Exported { records: client.export(request).await?.get_ref().records }
            }
            Call::SyncRing(request) => {
                Ring::decode(&client.sync_ring(request).await?.get_ref().ring)
                    .map_or_else(|error| Reply::Failed(error.to_string()), Reply::Ring)
            }
        })
    };
    let made = timeout(limit, made)
        .await
        .unwrap_or_else(|_| Err(Status::unavailable("the cohort does not answer")));
    made.unwrap_or_else(|status| Reply::Failed(status.message().to_owned()))
}

async fn follow(
    mut client: CohortClient<Channel>,
    address: SocketAddr,
    cluster_id: String,
    alerts: watch::Receiver<u64>,
    events: mpsc::Sender<Event>,
) {
    loop {
        let cluster_id = cluster_id.clone();
        let requests = WatchStream::new(alerts.clone())
            .map(move |alert_bytes| WatchRequest { cluster_id: cluster_id.clone(), alert_bytes });
        let watched = async {
            let mut reports = client.watch(requests).await?.into_inner();
            while let Some(report) = reports.message().await? {
                let _ = events.send(Event::Report(address, report.into())).await;
            }
            Ok::<_, Status>(())
        };
        if let Err(status) = watched.await {
            tracing::debug!(%address, reason = status.message(), "no contact with a cohort");
        }
        let _ = events.send(Event::Lost(address)).await;
        sleep(RECONNECT_AFTER).await;
    }
}
