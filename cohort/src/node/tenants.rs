//! The tenants as one cohort knows them: their terms, and its part of their limits.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tidecache_api::{
    internal::{self, Allowances, TenantList, TenantTerms},
    slot::SLOT_COUNT,
    tenant::{KeySpace, TenantId},
    v1::TenantStatus,
};
use tidecache_store::{EvictionKind, Store, Tenant, Terms};

use super::{Node, Refusal, throttle::Throttle};

/// The fills that move the measured miss delay halfway to theirs.
const HALFWAY_FILLS: u64 = 16;

/// A tenant that the store has a seat for.
pub struct Seated {
    pub tenant: Tenant,
    pub terms: TenantTerms,
    pub figures: Arc<Figures>,
}

/// What outlasts a change of a tenant's terms.
#[derive(Default)]
pub struct Figures {
    pub throttle: Throttle,
    /// The same for all the tenants of a key space; 0 until it has been measured.
    pub miss_delay_us: AtomicU64,
}

#[derive(Default)]
pub struct Tenants {
    /// This lock is taken before any shard's lock.
    list: Mutex<List>,
    seated: RwLock<Vec<Arc<Seated>>>,
    /// The generation of the newest list, and of the last one that seated a tenant.
    generation: AtomicU64,
    seated_in: AtomicU64,
}

#[derive(Default)]
struct List {
    newest: TenantList,
    owned_slots: usize,
}

impl Tenants {
    #[inline]
    pub fn find(&self, id: TenantId) -> Option<Arc<Seated>> {
        self.seated.read().iter().find(|seated| seated.tenant.id() == id).cloned()
    }

    fn all(&self) -> Vec<Arc<Seated>> {
        self.seated.read().clone()
    }

    pub fn spaces(&self) -> Vec<KeySpace> {
        self.seated.read().iter().map(|seated| seated.tenant.space()).collect()
    }

    /// The generation that another cohort needs, to know every tenant whose entries this one sends.
    pub fn needed_generation(&self) -> u64 {
        self.seated_in.load(Relaxed)
    }

    /// Without this check, the cohort would take a new tenant's entries for those of a former one.
    pub fn check_generation(&self, needed: u64) -> Result<(), Refusal> {
        (needed <= self.generation.load(Relaxed)).then_some(()).ok_or(Refusal::Tenants)
    }

    fn seat(&self, list: &List, store: &Store) {
        let TenantList { generation, tenants, unpromised_bytes } = &list.newest;
        let seats = store.set_tenants(
            &Vec::from_iter(tenants.iter().map(for_store)),
            *unpromised_bytes as usize,
        );
        let seat = |(terms, tenant): (&TenantTerms, Option<Tenant>)| {
            let known = self.find(tenant?.id()).filter(|known| Some(known.tenant) == tenant);
            if known.is_none() {
                self.seated_in.store(*generation, Relaxed);
            }
            let figures = known.map(|known| known.figures.clone()).unwrap_or_default();
            Some(Arc::new(Seated { tenant: tenant?, terms: terms.clone(), figures }))
        };
        let seated = tenants.iter().zip(seats).filter_map(seat).collect();
        *self.seated.write() = seated;
        self.generation.store(*generation, Relaxed);
        self.divide_rates(list);
    }

    fn divide_rates(&self, list: &List) {
        for Seated { terms, figures, .. } in self.all().iter().map(Arc::as_ref) {
            let part = list.owned_slots as f64 / SLOT_COUNT as f64;
            figures.throttle.set_limit(terms.requests_per_second as f64, part);
        }
    }

    /// Divides shares and rates by what a new ring gives this cohort.
    pub fn follow(&self, store: &Store, owned_slots: usize, replica_slots: usize) {
        let list = &mut *self.list.lock();
        list.owned_slots = owned_slots;
        store.set_held_slots(owned_slots + replica_slots);
        store.end_import();
        self.divide_rates(list);
    }

    pub fn maintain(&self, store: &Store, elapsed: Duration) {
        let list = self.list.lock();
        if self.seated.read().len() < list.newest.tenants.len() {
            self.seat(&list, store);
        }
        let all = self.all();
        let mut fills = BTreeMap::<KeySpace, (u64, u64)>::new();
        for seated in &all {
            seated.figures.throttle.update_rate(elapsed);
            let more = store.take_fill_times(seated.tenant);
            let total = fills.entry(seated.tenant.space()).or_default();
            *total = (total.0 + more.0, total.1 + more.1);
        }
        for Seated { tenant, figures, .. } in all.iter().map(Arc::as_ref) {
            let (total_us, count) = fills[&tenant.space()];
            let before_us = figures.miss_delay_us.load(Relaxed);
            let weight = if before_us == 0 { 0 } else { HALFWAY_FILLS };
            let after_us = (before_us * weight + total_us).checked_div(weight + count);
            figures.miss_delay_us.store(after_us.unwrap_or_default(), Relaxed);
        }
    }
}

fn for_store(terms: &TenantTerms) -> Terms {
    Terms {
        id: TenantId::named(&terms.name),
        space: KeySpace::named(&terms.key_space),
        eviction: match terms.eviction() {
            internal::Eviction::S3Fifo => EvictionKind::S3Fifo,
            internal::Eviction::Lru => EvictionKind::Lru,
            internal::Eviction::SegmentedLru => EvictionKind::SegmentedLru,
        },
        share_bytes: terms.share_bytes as usize,
        borrows: terms.borrows,
    }
}

impl Node {
    /// Takes on a list of tenants, unless it has one of a later generation.
    pub fn set_tenants(&self, offered: &TenantList) {
        let list = &mut *self.tenants.list.lock();
        if offered.generation >= list.newest.generation && *offered != list.newest {
            list.newest = offered.clone();
            self.tenants.seat(list, &self.store);
        }
    }

    /// Takes what the other cohorts leave of each tenant's limits, if that is for today's ring.
    pub fn allow(&self, allowances: &Allowances) {
        let state = self.state.lock();
        let _list = self.tenants.list.lock();
        for allowance in
            allowances.tenants.iter().filter(|_| allowances.epoch == state.ring.epoch())
        {
            let Some(seated) = self.tenants.find(TenantId::named(&allowance.name)) else {
                continue;
            };
            self.store.set_share_left(seated.tenant, allowance.share_left_bytes as usize);
            seated.figures.throttle.set_rate_elsewhere(allowance.requests_per_second_elsewhere);
            let delay_us = &seated.figures.miss_delay_us;
            let _ = delay_us.compare_exchange(0, allowance.miss_delay_us, Relaxed, Relaxed);
        }
    }

    /// The figures of each tenant in this cohort, replicas included.
    pub fn tenant_statuses(&self) -> Vec<TenantStatus> {
        self.tenants.all().iter().map(|seated| self.status_of(seated)).collect()
    }

    pub fn tenant_status(&self, id: TenantId) -> Option<TenantStatus> {
        self.tenants.find(id).map(|seated| self.status_of(&seated))
    }

    fn status_of(&self, Seated { tenant, terms, figures }: &Seated) -> TenantStatus {
        let usage = self.store.usage(*tenant);
        TenantStatus {
            entries: usage.entries,
            charged_bytes: usage.charged_bytes - usage.imported_bytes,
            saved_bytes: usage.saved_bytes,
            hits: usage.hits,
            shared_hits: usage.shared_hits,
            misses: usage.misses,
            evictions: usage.evictions,
            ripples: usage.ripples.into(),
            ripple_evictions: usage.rippled,
            requests_per_second: figures.throttle.rate(),
            refused_requests: figures.throttle.refusals(),
            refused_reads: figures.throttle.refused_reads(),
            miss_delay_us: figures.miss_delay_us.load(Relaxed),
            ..TenantStatus::from(terms)
        }
    }
}
