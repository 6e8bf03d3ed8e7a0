//! What the cohort's tasks share.

use std::{
    sync::{Arc, atomic::AtomicU32},
    time::Duration,
};

use parking_lot::Mutex;
use tidecache_api::{
    internal::Report,
    lease::Lease,
    ring::{Member, Ring},
    slot::{SLOT_COUNT, Slot, slot_of_object},
};
use tidecache_bucket::{Bucket, Budget, Id};
use tidecache_curve::EvictionKind;
use tidecache_disk::Disk;
use tidecache_frontend::{Clients, keepers::Keepers};
use tidecache_origin::Opener;
use tokio::sync::{Notify, RwLock, watch};

use crate::{
    Config, DiskConfig, ServeError, Storage, Timing,
    blocks::Blocks,
    cache::{Chunks, Flights},
    curve::Curve,
    embedded::Shortcut,
    error::{Code, Result},
    home::{Floor, Home},
    keeper::Keep,
    manifests::{Manifests, Name},
    objects::{Backing, Front},
    peers::Peers,
    pins::Pins,
    plain::{Fetches, Plain},
    upkeep::Chores,
};

/// How long a client may go without sending or taking a byte in the middle of a transfer.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// The memory of transfers, beside the cache. The pod's limit allows for all three.
const RECEIVE_BYTES: usize = 128 << 20;
const FETCH_BYTES: usize = 128 << 20;
const SEND_BYTES: usize = 128 << 20;
/// The share of the capacity that is set aside for manifests and ETags.
const MANIFEST_SHARE: u64 = 16;

/// An erasure-coded bucket's position among those of the configuration.
pub type BucketId = usize;

pub struct Served {
    pub store: Arc<Bucket>,
    pub floor: Floor,
    /// Held during a repair pass.
    pub repairing: tokio::sync::Mutex<()>,
}

pub struct Node {
    pub cluster_id: String,
    pub incarnation: u64,
    pub timing: Timing,
    pub fronts: Vec<Arc<Front>>,
    pub buckets: Vec<Served>,
    pub clients: Clients,
    /// Without it, it is no key's home.
    pub lease: Lease,
    /// The installed ring. It changes only while `manifests` is locked.
    pub ring: watch::Sender<Arc<Ring>>,
    /// Wakes its waiters in order, which `ring` does not, so that a simulation replays.
    pub ring_changed: Notify,
    pub manifests: Mutex<Manifests>,
    pub home: Home,
    /// Shared by whatever changes a key on the origins, so that a hand-over can wait for it.
    pub changing: RwLock<()>,
    pub chunks: Chunks,
    pub flights: Flights,
    pub blocks: Arc<Blocks>,
    pub fetches: Fetches,
    pub curve: Curve,
    /// If it has a disk.
    pub keep: Option<Keep>,
    pub keepers: Keepers,
    /// NBD connections that have chosen a volume.
    pub nbd_clients: AtomicU32,
    pub pins: Pins,
    /// The pieces that are being uploaded through this cohort.
    pub uploading: Pins,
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
    /// Only a simulation sets it.
    pub shortcut: Option<Shortcut>,
}

impl Node {
    /// With a disk, it blocks while it finds what is there. A simulation supplies the stores of the
    /// origins, and its disk has only dirty data.
    pub fn new(
        config: &Config,
        report: Report,
        simulated: Option<Opener>,
    ) -> std::result::Result<Self, ServeError> {
        let mut fronts = Vec::new();
        let mut buckets = Vec::new();
        let mut stripings = Vec::new();
        for bucket in &config.buckets {
            let backing = match &bucket.storage {
                Storage::Plain { origin, revalidate_after } => Backing::Plain(match simulated {
                    Some(open) => Plain::open_with(&bucket.name, origin, *revalidate_after, open)?,
                    None => Plain::open(&bucket.name, origin, *revalidate_after)?,
                }),
                Storage::Striped(striping) => {
                    buckets.push(Served {
                        store: match simulated {
                            Some(open) => Bucket::open_with(&striping.storage, open)?,
                            None => Bucket::open(&striping.storage)?,
                        },
                        floor: Floor::default(),
                        repairing: Default::default(),
                    });
                    stripings.push(striping);
                    Backing::Striped(buckets.len() - 1)
                }
            };
            fronts.push(Arc::new(Front::new(bucket, backing)));
        }
        let open_disk = |DiskConfig { folder, cache_bytes }: &DiskConfig| {
            let opened = Disk::open(folder).and_then(|disk| {
                Ok(((disk.blocks(), *cache_bytes), Keep::open(disk, &config.buckets, &fronts)?))
            });
            opened.map_err(|error| ServeError::Disk(folder.clone(), error))
        };
        let (files, keep) = config.disk.as_ref().map(open_disk).transpose()?.unzip();
        let files = files.filter(|_| simulated.is_none());
        let manifest_bytes = config.capacity_bytes / MANIFEST_SHARE;
        let is_all_lru = stripings.iter().all(|it| it.policy == tidecache_chunks::Policy::Lru);
        let eviction = if is_all_lru { EvictionKind::Lru } else { EvictionKind::S3Fifo };
        let mut curve = Curve::new(eviction, config.capacity_bytes, config.timing.keep_idle);
        // Each bucket brings an equal part of the memory to its kind of cache.
        let part_bytes = curve.set_aside(manifest_bytes) / fronts.len().max(1) as u64;
        let ring = watch::Sender::new(Arc::new(Ring::empty(&config.cluster_id)));
        let listed = fronts.clone();
        let has_volumes =
            move |name: &str| listed.iter().any(|front| front.name == name && front.has_volumes);
        Ok(Self {
            chunks: Chunks::new(&stripings, part_bytes * buckets.len() as u64),
            blocks: Blocks::new(part_bytes * (fronts.len() - buckets.len()) as u64, files),
            fetches: Fetches::default(),
            curve,
            keep,
            keepers: Keepers::new(ring.subscribe(), config.network.clone(), has_volumes),
            cluster_id: config.cluster_id.clone(),
            incarnation: report.incarnation,
            timing: config.timing,
            fronts,
            buckets,
            clients: config.clients.clone(),
            lease: Lease::default(),
            ring,
            ring_changed: Notify::new(),
            manifests: Mutex::new(Manifests::new(manifest_bytes as usize)),
            home: Home::default(),
            changing: RwLock::default(),
            flights: Flights::default(),
            nbd_clients: AtomicU32::new(0),
            pins: Pins::default(),
            uploading: Pins::default(),
            peers: Peers::new(&config.cluster_id, config.network.clone()),
            chores: Chores::default(),
            receiving: Budget::new(RECEIVE_BYTES),
            fetching: Budget::new(FETCH_BYTES),
            sending: Budget::new(SEND_BYTES),
            report: watch::Sender::new(report),
            report_now: Notify::new(),
            shortcut: None,
        })
    }

    pub fn bucket(&self, name: &str) -> Result<BucketId> {
        match self.front(name)?.backing {
            Backing::Striped(id) => Ok(id),
            Backing::Plain(_) => {
                Err(Code::NoSuchBucket
                    .because(format_args!("the bucket {name} is not erasure-coded")))
            }
        }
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

    pub fn other_members(&self) -> Vec<Member> {
        self.ring
            .borrow()
            .members()
            .iter()
            .filter(|member| member.incarnation != self.incarnation)
            .cloned()
            .collect()
    }

    /// Whether it may be a key's home.
    pub fn has_lease(&self) -> bool {
        self.lease.covers(uptime())
    }

    pub fn owns(&self, slot: Slot) -> bool {
        matches!(self.owner(slot), Owner::Here)
    }

    pub fn slot_of(&self, (bucket, key): &Name) -> Slot {
        slot_of_object(self.store(*bucket).name(), &key.name)
    }
}

pub enum Owner {
    Here,
    Peer(Member),
    Nobody,
}

/// The steady clock by which the lease runs.
pub fn uptime() -> Duration {
    tidecache_machine::simulated_uptime().unwrap_or_else(tidecache_api::lease::uptime)
}

/// A fresh id above `floor` for a piece whose first stripe is cached in this slot. With its key's
/// slot, a small object's manifest and bytes are on one cohort.
pub fn piece_in(slot: Slot, floor: Id) -> Id {
    Id(floor.later().0 / SLOT_COUNT as u128 * SLOT_COUNT as u128 + u128::from(slot))
}

/// The stride is near the ring's golden section, which spreads any number of stripes evenly.
pub fn slot_of_stripe(piece: Id, number: u32) -> Slot {
    ((piece.0 as u32).wrapping_add(number.wrapping_mul(6257)) % SLOT_COUNT as u32) as Slot
}
