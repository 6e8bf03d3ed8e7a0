//! What the cohort's tasks share.

use std::sync::Arc;

use parking_lot::Mutex;
use tidecache_api::{
    internal::Report,
    lease::Lease,
    ring::{Member, Ring},
    slot::{SLOT_COUNT, Slot, slot_of_object},
};
use tidecache_bucket::{Bucket, Budget, Id, Key};
use tidecache_frontend::Clients;
use tokio::sync::{Notify, RwLock, watch};

use crate::{
    Config, Timing,
    cache::{Chunks, Flights},
    error::{Code, Result},
    home::KeyLocks,
    manifests::Manifests,
    peers::Peers,
    pins::Pins,
    upkeep::Chores,
};

/// The memory of transfers, beside the cache. The pod's limit allows for all three.
const RECEIVE_BYTES: usize = 128 << 20;
const FETCH_BYTES: usize = 128 << 20;
const SEND_BYTES: usize = 128 << 20;
/// The share of the capacity that is set aside for manifests.
const MANIFEST_SHARE: u64 = 16;

/// A bucket's position in the configuration.
pub type BucketId = usize;

pub struct Served {
    pub store: Arc<Bucket>,
    pub writes_through: bool,
    /// Held during a repair pass.
    pub repairing: tokio::sync::Mutex<()>,
}

pub struct Node {
    pub cluster_id: String,
    pub incarnation: u64,
    pub timing: Timing,
    pub buckets: Vec<Served>,
    pub clients: Clients,
    /// Without it, it is no key's home.
    pub lease: Lease,
    /// The installed ring. It changes only while `manifests` is locked.
    pub ring: watch::Sender<Arc<Ring>>,
    pub manifests: Mutex<Manifests>,
    pub key_locks: KeyLocks,
    /// Shared by whatever changes a key on the origins, so that a hand-over can wait for it.
    pub changing: RwLock<()>,
    pub chunks: Chunks,
    pub flights: Flights,
    pub pins: Pins,
    pub peers: Peers,
    pub chores: Chores,
    /// Stripes on their way to the origins.
    pub receiving: Budget,
    /// Stripes on their way from the origins. No client can hold these up.
    pub fetching: Budget,
    /// Bytes that were not cached here, until the client has taken them.
    pub sending: Budget,
    pub report: watch::Sender<Report>,
    /// Asks for a report ahead of the next periodic one.
    pub report_now: Notify,
}

impl Node {
    pub fn new(
        config: &Config,
        report: Report,
    ) -> std::result::Result<Self, tidecache_bucket::Error> {
        let open = |bucket: &crate::BucketConfig| {
            let store = Bucket::open(&bucket.storage)?;
            Ok(Served {
                store,
                writes_through: bucket.writes_through,
                repairing: Default::default(),
            })
        };
        let manifest_bytes = config.capacity_bytes / MANIFEST_SHARE;
        Ok(Self {
            cluster_id: config.cluster_id.clone(),
            incarnation: report.incarnation,
            timing: config.timing,
            buckets: config.buckets.iter().map(open).collect::<std::result::Result<_, _>>()?,
            clients: config.clients.clone(),
            lease: Lease::default(),
            ring: watch::Sender::new(Arc::new(Ring::empty(&config.cluster_id))),
            manifests: Mutex::new(Manifests::new(manifest_bytes as usize)),
            key_locks: KeyLocks::default(),
            changing: RwLock::default(),
            chunks: Chunks::new(&config.buckets, config.capacity_bytes - manifest_bytes),
            flights: Flights::default(),
            pins: Pins::default(),
            peers: Peers::new(&config.cluster_id, config.network.clone()),
            chores: Chores::default(),
            receiving: Budget::new(RECEIVE_BYTES),
            fetching: Budget::new(FETCH_BYTES),
            sending: Budget::new(SEND_BYTES),
            report: watch::Sender::new(report),
            report_now: Notify::new(),
        })
    }

    pub fn bucket(&self, name: &str) -> Result<BucketId> {
        let missing =
            || Code::NoSuchBucket.because(format_args!("spec.edge.buckets has no bucket {name:?}"));
        self.buckets.iter().position(|bucket| bucket.store.name() == name).ok_or_else(missing)
    }

    pub fn store(&self, bucket: BucketId) -> &Arc<Bucket> {
        &self.buckets[bucket].store
    }

    pub fn current_ring(&self) -> Arc<Ring> {
        self.ring.borrow().clone()
    }

    /// Who owns the slot, as far as this cohort knows.
    pub fn owner(&self, slot: Slot) -> Owner {
        let ring = self.ring.borrow();
        match ring.owner_of(slot).map(|place| &ring.members()[place]) {
            Some(member) if member.incarnation == self.incarnation => Owner::Here,
            Some(member) => Owner::Peer(member.clone()),
            None => Owner::Nobody,
        }
    }

    /// Whether it owns any slot.
    pub fn is_member(&self) -> bool {
        self.ring.borrow().has_member(self.incarnation)
    }

    pub fn owns(&self, slot: Slot) -> bool {
        matches!(self.owner(slot), Owner::Here)
    }

    pub fn slot_of(&self, bucket: BucketId, key: &Key) -> Slot {
        slot_of_object(self.store(bucket).name(), &key.name)
    }
}

pub enum Owner {
    Here,
    Peer(Member),
    Nobody,
}

/// A fresh id for a piece whose first stripe is cached in this slot. With its key's slot, a small
/// object's manifest and bytes are on one cohort.
pub fn piece_in(slot: Slot) -> Id {
    Id(Id::fresh().0 / SLOT_COUNT as u128 * SLOT_COUNT as u128 + u128::from(slot))
}

/// The stride is near the ring's golden section, which spreads any number of stripes evenly.
pub fn slot_of_stripe(piece: Id, number: u32) -> Slot {
    ((piece.0 as u32).wrapping_add(number.wrapping_mul(6257)) % SLOT_COUNT as u32) as Slot
}
