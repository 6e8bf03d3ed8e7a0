//! Drives a pool's [`Steward`]: brings it the cohorts' reports, and carries out its orders.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use futures::{Stream, StreamExt, stream};
use tidecache_api::{
    internal::{
        Allowances, CurveTerms, ReadThroughReport, TenantList, Trim, WatchRequest,
        cohort_client::CohortClient, moves_client::MovesClient,
    },
    ring::{Member, Ring},
    v1::{ClusterStatus, Pool},
};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::{net::Network, stream::DatabaseCounts, traces};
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
    read_through::Relayed,
    sizing,
    steward::{Call, CallResult, Event, News, Order, Steward},
    tenants::{self, Totals},
    view::Peer,
};

const RECONNECT_AFTER: Duration = Duration::from_millis(200);
/// The time limit for every call but an export, which lasts as long as its copy.
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
/// Within an epoch, cohorts hear this often of what the others use.
const ALLOW_EVERY: Duration = Duration::from_millis(250);
const MAX_WAITING_EVENTS: usize = 1024;
/// How many cohorts are asked to pass this coordinator's read-through figures on to the others.
const RELAYS: usize = 3;

/// What the rest of the coordinator knows of one pool.
pub struct Fleet {
    pub pool: Pool,
    pub network: Network,
    pub ring: watch::Sender<Arc<Ring>>,
    pub status: watch::Sender<ClusterStatus>,
    /// The cohorts that are in the ring or ready to be.
    pub known: watch::Sender<Vec<Member>>,
    /// What the members have reported of each database, summed.
    pub database_counts: watch::Sender<DatabaseCounts>,
}

/// What a fleet follows.
#[derive(Clone)]
pub struct Sources {
    pub spec: watch::Receiver<CacheClusterSpec>,
    pub roster: watch::Receiver<Vec<Peer>>,
    pub election: Election,
    /// The list is empty for the edge pool.
    pub tenants: watch::Receiver<TenantList>,
    /// This coordinator's calls. The edge pool has none.
    pub read_through: watch::Receiver<ReadThroughReport>,
}

/// What a cohort is told beside the tenants.
#[derive(Clone, Default, PartialEq)]
struct Advice {
    alert_bytes: u64,
    allowances: Option<Allowances>,
    read_through: Option<ReadThroughReport>,
    curve: Option<CurveTerms>,
    trim: Option<Trim>,
    has_break_even: bool,
}

/// The cohorts that are being watched.
struct Followers {
    by_address: HashMap<SocketAddr, Follower>,
    reports: mpsc::Sender<Event>,
    tenants: watch::Receiver<TenantList>,
    /// The epoch in which the cohorts were last given allowances, and when.
    allowed: (u64, Instant),
}

struct Follower {
    channel: Channel,
    advice: watch::Sender<Advice>,
    _task: AbortOnDropHandle<()>,
}

impl Fleet {
    pub fn new(pool: Pool, ring: Ring, network: Network) -> Self {
        Self {
            pool,
            network,
            ring: watch::Sender::new(ring.into()),
            status: watch::Sender::default(),
            known: watch::Sender::default(),
            database_counts: watch::Sender::default(),
        }
    }

    pub fn current_ring(&self) -> Arc<Ring> {
        self.ring.borrow().clone()
    }

    fn publish_cohorts(&self, steward: &Steward) {
        let known =
            Vec::from_iter(steward.cohorts().iter().filter_map(|cohort| cohort.member.clone()));
        self.known.send_if_modified(|last| std::mem::replace(last, known) != *last);
        let mut counts = DatabaseCounts::default();
        let reports =
            steward.view().contacts.values().filter_map(|contact| contact.report.as_ref());
        let of_members = reports.filter(|report| steward.ring().has_member(report.incarnation));
        for report in of_members {
            for (&salt, count) in &report.database_entries {
                *counts.entries.entry(salt).or_default() += count;
            }
            for (&salt, count) in &report.expiring_entries {
                *counts.expiring.entry(salt).or_default() += count;
            }
        }
        self.database_counts.send_replace(counts);
    }

    /// Runs until it is dropped.
    pub async fn run(&self, sources: Sources, store: impl RingStore, metrics: &Metrics) {
        let Sources {
            mut spec,
            mut roster,
            mut tenants,
            mut read_through,
            election: Election { mut is_leader, demand },
        } = sources;
        let pool = self.pool;
        let started = Instant::now();
        let store = Arc::new(Mutex::new(store));
        let peers = |all: &[Peer]| all.iter().filter(|peer| peer.pool == pool).cloned().collect();
        let first = Ring::clone(&self.current_ring());
        let mut steward =
            Steward::new(pool, first, spec_of(pool, &spec.borrow()), peers(&roster.borrow()));
        let (reports, mut events) = mpsc::channel(MAX_WAITING_EVENTS);
        let mut followers = Followers {
            by_address: HashMap::new(),
            reports,
            tenants: tenants.clone(),
            allowed: (0, started),
        };
        let mut totals = Totals::default();
        let mut tasks = JoinSet::new();
        let mut relayed = Relayed::default();
        is_leader.mark_changed();
        loop {
            let orders = steward.poll(started.elapsed());
            let own_calls = read_through.borrow_and_update().clone();
            let reads_through = !spec.borrow().read_through.url.is_empty();
            relayed.retain(|address| followers.by_address.contains_key(address));
            let status = ClusterStatus {
                tenants: totals.statuses(&tenants.borrow_and_update(), steward.cohorts()),
                read_through: reads_through.then(|| relayed.total(&own_calls)),
                ..steward.status()
            };
            self.publish(steward.ring(), status);
            self.publish_cohorts(&steward);
            followers.follow(&steward, &self.network);
            followers.advise(&steward, &own_calls);
            let wants = steward.wants_to_lead();
            demand.send_if_modified(|pools| {
                std::mem::replace(&mut pools[pool as usize], wants) != wants
            });
            for order in orders {
                let store = store.clone();
                match order {
                    Order::Announce(news) => announce(news, pool, metrics),
                    Order::Call(address, number, call) => {
                        let follower = followers.by_address.get(&address);
                        let channel = follower.map(|follower| follower.channel.clone());
                        tasks.spawn(async move {
                            Event::Reply(address, number, make(channel, call).await)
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
                Ok(()) = tenants.changed() => None,
                Ok(()) = read_through.changed() => None,
                Some(ended) = tasks.join_next() => ended.ok(),
                event = events.recv() => event,
                () = sleep_until(started + steward.next_poll()) => None,
            };
            while let Some(mut event) = next {
                match &mut event {
                    Event::Report(address, report) => {
                        relayed.replace(*address, std::mem::take(&mut report.read_through))
                    }
                    Event::Lost(address) => relayed.replace(*address, Vec::new()),
                    _ => {}
                }
                steward.handle(event, started.elapsed());
                next = events.try_recv().ok().or_else(|| tasks.try_join_next()?.ok());
            }
        }
    }

    fn publish(&self, ring: &Arc<Ring>, status: ClusterStatus) {
        self.ring
            .send_if_modified(|last| std::mem::replace(last, ring.clone()).epoch() != ring.epoch());
        self.status.send_if_modified(|last| std::mem::replace(last, status) != *last);
    }
}

impl Followers {
    fn follow(&mut self, steward: &Steward, network: &Network) {
        let addresses: HashSet<_> = steward.addresses().collect();
        self.by_address.retain(|address, _| addresses.contains(address));
        for address in addresses {
            self.by_address.entry(address).or_insert_with(|| {
                let channel = network.channel(address);
                let advice = watch::Sender::default();
                let id = steward.ring().cluster_id().to_owned();
                let news = (self.tenants.clone(), advice.subscribe());
                let following = follow(
                    CohortClient::new(channel.clone()),
                    address,
                    id,
                    news,
                    self.reports.clone(),
                );
                Follower { channel, advice, _task: AbortOnDropHandle::new(tokio::spawn(following)) }
            });
        }
    }

    fn advise(&mut self, steward: &Steward, own_calls: &ReadThroughReport) {
        let cohorts = steward.cohorts();
        let epoch = steward.ring().epoch();
        let is_due = self.allowed.0 != epoch || self.allowed.1.elapsed() >= ALLOW_EVERY;
        let all =
            is_due.then(|| tenants::allowances(&self.tenants.borrow(), cohorts, epoch)).flatten();
        if all.is_some() {
            self.allowed = (epoch, Instant::now());
        }
        let mut all = all.into_iter().flatten();
        let mut copies = std::iter::repeat_n(own_calls, RELAYS).filter(|own| own.status.is_some());
        let trim = sizing::trim(steward.view(), cohorts);
        for (cohort, terms) in cohorts.iter().zip(sizing::terms(steward.view(), cohorts)) {
            let allowances = all.next();
            if let Some(follower) =
                cohort.member.as_ref().and_then(|m| self.by_address.get(&m.control()))
            {
                let read_through =
                    cohort.status.is_reporting().then(|| copies.next()).flatten().cloned();
                follower.advice.send_if_modified(|last| {
                    let allowances = allowances.or_else(|| last.allowances.clone());
                    std::mem::replace(
                        last,
                        Advice {
                            alert_bytes: cohort.status.threshold_bytes,
                            allowances,
                            read_through,
                            curve: Some(terms),
                            trim,
                            has_break_even: steward.view().spec.scaling.break_even.is_some(),
                        },
                    ) != *last
                });
            }
        }
    }
}

/// The first has the tenants.
fn requests(
    cluster_id: String,
    (mut tenants, advice): (watch::Receiver<TenantList>, watch::Receiver<Advice>),
) -> impl Stream<Item = WatchRequest> + Send + 'static {
    let listing = |list| WatchRequest { tenants: Some(list), ..WatchRequest::default() };
    let advising = |advice: Advice| WatchRequest {
        alert_bytes: advice.alert_bytes,
        allowances: advice.allowances,
        read_through: advice.read_through,
        curve: advice.curve,
        trim: advice.trim,
        has_break_even: advice.has_break_even,
        ..WatchRequest::default()
    };
    let first = WatchRequest { cluster_id, ..listing(tenants.borrow_and_update().clone()) };
    let rest = stream::select(
        WatchStream::from_changes(tenants).map(listing),
        WatchStream::new(advice).map(advising),
    );
    stream::iter([first]).chain(rest)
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

async fn make(channel: Option<Channel>, call: Call) -> CallResult {
    let limit = if matches!(call, Call::Export(_)) { Duration::MAX } else { CALL_TIMEOUT };
    let made = async {
        let channel = channel.ok_or_else(|| Status::unavailable("the cohort is not followed"))?;
        let mut client = CohortClient::new(channel.clone());
        let mut moves = MovesClient::new(channel);
        Ok::<_, Status>(match call {
            Call::Renew(request) => CallResult::Stamp(client.renew(request).await?.into_inner()),
            Call::SlotLoads(request) => {
                CallResult::SlotLoads(client.slot_loads(request).await?.into_inner())
            }
            Call::Export(request) => {
                CallResult::Exported { records: client.export(request).await?.get_ref().records }
            }
            Call::Begin(request) => moves.begin(request).await.map(|_| CallResult::Begun)?,
            Call::Seal(request) => CallResult::Sealed(moves.seal(request).await?.into_inner()),
            Call::Cancel(name) => moves.cancel(name).await.map(|_| CallResult::Cancelled)?,
            Call::SyncRing(request) => {
                Ring::decode(&client.sync_ring(request).await?.get_ref().ring)
                    .map_or_else(|error| CallResult::Failed(error.to_string()), CallResult::Ring)
            }
        })
    };
    let made = timeout(limit, made)
        .await
        .unwrap_or_else(|_| Err(Status::unavailable("the cohort does not answer")));
    made.unwrap_or_else(|status| CallResult::Failed(status.message().to_owned()))
}

async fn follow(
    mut client: CohortClient<Channel>,
    address: SocketAddr,
    cluster_id: String,
    news: (watch::Receiver<TenantList>, watch::Receiver<Advice>),
    events: mpsc::Sender<Event>,
) {
    loop {
        let requests = requests(cluster_id.clone(), news.clone());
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
