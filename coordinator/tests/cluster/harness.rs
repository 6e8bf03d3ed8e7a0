use std::{collections::HashMap, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tidecache_api::{
    ring::Ring,
    v1::{self, ClusterStatus, cache_client::CacheClient},
};
use tidecache_coordinator::{
    Addresses, Election, Peer, RingStore, Server, StoreError, Surroundings,
};
use tidecache_crds::CacheClusterSpec;
use tidecache_frontend::{Clients, net::Network};
use tidecache_store::{EvictionKind, IndexKind};
use tokio::sync::{oneshot, watch};
use tonic::{Status, transport::Channel};

/// Two coordinators, of which the first leads, and the cohorts that a test adds.
pub struct Cluster {
    pub spec: watch::Sender<CacheClusterSpec>,
    pub leads: [watch::Sender<bool>; 2],
    pub tenants: watch::Sender<tidecache_api::internal::TenantList>,
    pub coordinators: watch::Sender<usize>,
    pub channels: [Channel; 2],
    /// The second coordinator's.
    pub addresses: Addresses,
    pub store: Arc<Mutex<Stored>>,
    statuses: [watch::Receiver<ClusterStatus>; 2],
    roster: watch::Sender<Vec<Peer>>,
    cohorts: HashMap<String, CohortThread>,
    capacity_bytes: usize,
    launches: usize,
}

#[derive(Default)]
pub struct Stored {
    ring: Option<Ring>,
    /// Every so many saves fail, by turns before and after storing the ring. 0 for none.
    pub fail_every: u64,
    saves: u64,
}

struct Handle {
    stored: Arc<Mutex<Stored>>,
    seen: Option<Ring>,
}

impl RingStore for Handle {
    async fn load(&mut self) -> Result<Option<Ring>, StoreError> {
        self.seen = self.stored.lock().ring.clone();
        Ok(self.seen.clone())
    }

    async fn save(&mut self, ring: &Ring) -> Result<(), StoreError> {
        let mut stored = self.stored.lock();
        stored.saves += 1;
        let fails = stored.saves.is_multiple_of(stored.fail_every);
        if stored.ring != self.seen || (fails && stored.saves.is_multiple_of(2 * stored.fail_every))
        {
            return Err(StoreError::Locked);
        }
        stored.ring = Some(ring.clone());
        self.seen = Some(ring.clone());
        if fails { Err(StoreError::Locked) } else { Ok(()) }
    }
}

/// A cohort on a runtime of its own, so that ending it closes every socket, as a process would.
struct CohortThread {
    /// Sending stops it gracefully; dropping kills it.
    stop: oneshot::Sender<()>,
}

impl CohortThread {
    async fn start(config: tidecache_cohort::Config) -> (Self, SocketAddr) {
        let (stop, stopped) = oneshot::channel();
        let (listening, address) = oneshot::channel();
        std::thread::spawn(move || {
            tokio::runtime::Builder::new_multi_thread()
                .worker_threads(2)
                .enable_all()
                .build()
                .unwrap()
                .block_on(async {
                    let server = tidecache_cohort::Server::bind(config).unwrap();
                    listening.send(server.control_address()).unwrap();
                    let (kill, killed) = oneshot::channel();
                    let shutdown = async {
                        if stopped.await.is_err() {
                            kill.send(()).unwrap();
                        }
                    };
                    tokio::select! {
                        result = server.run(shutdown) => result.unwrap(),
                        Ok(()) = killed => {}
                    }
                });
        });
        (Self { stop }, address.await.unwrap())
    }
}

impl Cluster {
    /// A cluster with one cohort.
    pub async fn start(capacity_bytes: usize) -> Self {
        let spec = watch::Sender::default();
        let roster = watch::Sender::default();
        let leads = [true, false].map(watch::Sender::new);
        let store = Arc::<Mutex<Stored>>::default();
        let coordinators = watch::Sender::new(2);
        let tenants = watch::Sender::default();
        let servers = [0, 1].map(|_| {
            Server::bind(Addresses::loopback(), Network::default(), Clients::default()).unwrap()
        });
        let addresses = servers[1].addresses();
        let statuses = servers.each_ref().map(Server::status);
        let channels =
            servers.each_ref().map(|server| Network::default().channel(server.addresses().grpc));
        for (server, leads) in servers.into_iter().zip(&leads) {
            let surroundings = Surroundings {
                name: "test".into(),
                cluster_id: "test".into(),
                spec: spec.subscribe(),
                decisions: watch::Sender::default().subscribe(),
                tenants: tenants.subscribe(),
                roster: roster.subscribe(),
                coordinators: coordinators.subscribe(),
                election: Election::decided_by(leads.subscribe()),
                site: watch::Sender::default().subscribe(),
                store: Handle { stored: store.clone(), seen: None },
                edge_store: Handle { stored: Arc::default(), seen: None },
            };
            tokio::spawn(server.run(surroundings, std::future::pending()));
        }
        let mut cluster = Self {
            spec,
            leads,
            tenants,
            coordinators,
            channels,
            addresses,
            store,
            statuses,
            roster,
            cohorts: HashMap::new(),
            capacity_bytes,
            launches: 0,
        };
        cluster.split().await;
        cluster
    }

    pub fn client(&self, coordinator: usize) -> Client {
        Client(
            CacheClient::new(self.channels[coordinator].clone())
                .max_decoding_message_size(usize::MAX),
        )
    }

    pub fn names(&self) -> Vec<String> {
        self.roster.borrow().iter().map(|peer| peer.name.clone()).collect()
    }

    /// Waits until both coordinators show it.
    pub async fn until(&mut self, holds: impl Fn(&ClusterStatus) -> bool) {
        for statuses in &mut self.statuses {
            let waited = tokio::time::timeout(Duration::from_secs(60), statuses.wait_for(&holds))
                .await
                .is_ok();
            assert!(waited, "stuck at {:#?}", *statuses.borrow());
        }
    }

    /// Adds a cohort, with the next index and eviction policy, and waits until it has a range.
    pub async fn split(&mut self) -> String {
        let name = format!("c{}", self.launches);
        let (cohort, address) = CohortThread::start(tidecache_cohort::Config {
            name: name.clone(),
            cluster_id: "test".into(),
            capacity_bytes: self.capacity_bytes,
            index: [IndexKind::ExtendibleHash, IndexKind::BPlusTree, IndexKind::CountingBloom]
                [self.launches % 3],
            eviction: [EvictionKind::S3Fifo, EvictionKind::Lru][self.launches % 2],
            addresses: tidecache_cohort::Addresses::loopback(),
            network: Network::default(),
            clients: Clients::default(),
        })
        .await;
        self.launches += 1;
        self.cohorts.insert(name.clone(), cohort);
        self.roster.send_modify(|all| {
            all.push(Peer {
                name: name.clone(),
                address: Some(address),
                ready: true,
                ..Peer::default()
            })
        });
        self.until(|status| {
            status.cohorts.iter().any(|c| c.name == name && c.slots > 0 && c.settled)
        })
        .await;
        name
    }

    /// Drains a cohort, and then stops it.
    pub async fn merge(&mut self, name: &str) {
        self.roster.send_modify(|all| {
            all.iter_mut().filter(|peer| peer.name == name).for_each(|peer| peer.draining = true)
        });
        self.until(|status| status.cohorts.iter().all(|c| c.name != name || !c.is_member())).await;
        self.remove(name).stop.send(()).unwrap();
    }

    pub fn kill(&mut self, name: &str) {
        drop(self.remove(name));
    }

    fn remove(&mut self, name: &str) -> CohortThread {
        self.roster.send_modify(|all| all.retain(|peer| peer.name != name));
        self.cohorts.remove(name).unwrap()
    }
}

#[derive(Clone)]
pub struct Client(pub CacheClient<Channel>);

fn bytes(text: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(text.as_ref())
}

pub fn get(key: impl AsRef<[u8]>) -> v1::GetRequest {
    v1::GetRequest { key: bytes(key), cache_only: false }
}

pub fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> v1::PutRequest {
    v1::PutRequest { key: bytes(key), value: bytes(value), ttl_ms: 0 }
}

pub fn batch(kinds: impl IntoIterator<Item = v1::operation::Kind>) -> v1::BatchRequest {
    v1::BatchRequest {
        operations: kinds.into_iter().map(|kind| v1::Operation { kind: Some(kind) }).collect(),
    }
}

impl Client {
    pub async fn entry(&self, key: impl AsRef<[u8]>) -> Result<v1::GetResponse, Status> {
        Ok(self.0.clone().get(get(key)).await?.into_inner())
    }

    pub async fn text(&self, key: impl AsRef<[u8]>) -> Option<String> {
        let entry = self.entry(key).await.unwrap();
        entry.found.then(|| String::from_utf8(entry.value.into()).unwrap())
    }

    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<u64, Status> {
        Ok(self.0.clone().put(put(key, value)).await?.get_ref().version)
    }

    pub async fn delete(&self, key: &str) -> bool {
        self.0.clone().delete(v1::DeleteRequest { key: bytes(key) }).await.unwrap().get_ref().found
    }

    pub async fn compare_and_set(
        &self,
        key: &str,
        value: &str,
        expected_version: u64,
    ) -> (bool, u64) {
        let request = v1::CompareAndSetRequest {
            key: bytes(key),
            value: bytes(value),
            ttl_ms: 0,
            expected_version,
        };
        let response = self.0.clone().compare_and_set(request).await.unwrap().into_inner();
        (response.stored, response.version)
    }

    pub async fn batch(
        &self,
        kinds: impl IntoIterator<Item = v1::operation::Kind>,
    ) -> Result<Vec<v1::outcome::Kind>, Status> {
        let response = self.0.clone().batch(batch(kinds)).await?.into_inner();
        Ok(response.outcomes.into_iter().map(|outcome| outcome.kind.unwrap()).collect())
    }
}
