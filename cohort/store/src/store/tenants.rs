//! The store's tenants: seating them, their figures, and taking back what they should not have.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use tidecache_api::tenant::{DATABASES, KeySpace, TenantId};

use super::{
    Store,
    room::{Home, Ripple},
};
use crate::{
    EvictionKind, Time,
    accounts::{Account, Usage},
    ledger::{SEATS, Seat},
};

/// The entries that upkeep takes back under one hold of a lock, and the holds in one round.
const RECLAIM_STEP_ENTRIES: usize = 256;
const RECLAIM_STEPS: usize = 1024;
/// The time in which a tenant's demand for room is forgotten by 63%.
const DEMAND_TIME_CONSTANT: Duration = Duration::from_secs(1);

/// What a tenant has been promised.
#[derive(Debug, Clone, Copy)]
pub struct Terms {
    pub id: TenantId,
    pub space: KeySpace,
    pub eviction: EvictionKind,
    /// The tenant's share in the whole cluster.
    pub share_bytes: usize,
    /// Whether it may use memory that nobody else needs.
    pub borrows: bool,
}

/// A tenant that has a seat in this store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tenant {
    pub(crate) seat: Seat,
    pub(crate) id: TenantId,
    /// The key space of the database.
    pub(crate) space: KeySpace,
    pub(crate) database: u8,
}

impl Tenant {
    /// The cluster's own clients.
    pub const OWN: Self =
        Self { seat: Seat::OWN, id: TenantId::OWN, space: KeySpace::OWN, database: 0 };

    /// The same tenant, working in one of its databases.
    #[inline]
    pub fn in_database(self, database: u8) -> Self {
        let database = database % DATABASES;
        Self { space: self.space.in_database(self.database ^ database), database, ..self }
    }

    #[inline]
    pub fn database(self) -> u8 {
        self.database
    }

    #[inline]
    pub fn id(self) -> TenantId {
        self.id
    }

    #[inline]
    pub fn space(self) -> KeySpace {
        self.space
    }
}

impl Store {
    /// Whether any entry can be in a tenant's key space.
    #[inline]
    pub fn has_tenants(&self) -> bool {
        self.ledger.has_tenants()
    }

    /// Makes these the tenants. The entries of any others are freed by [`Self::maintain`]. One is
    /// left out if those still take every seat: call again later. `unpromised_bytes` is what the
    /// shares leave to the cluster's own clients.
    pub fn set_tenants(&self, all: &[Terms], unpromised_bytes: usize) -> Vec<Option<Tenant>> {
        let seated = &mut *self.seated.lock();
        let is_of =
            |terms: &Terms, tenant: &Tenant| (terms.id, terms.space) == (tenant.id, tenant.space);
        for tenant in seated.iter().filter(|tenant| !all.iter().any(|terms| is_of(terms, tenant))) {
            self.each_account(*tenant, |account| account.is_open = false);
            self.ledger[tenant.seat].is_retired.store(true, Relaxed);
        }
        let mut tenants: Vec<_> = all
            .iter()
            .map(|terms| seated.iter().copied().find(|tenant| is_of(terms, tenant)))
            .collect();
        // Those that are back come first, so that nobody takes their seats.
        all.iter()
            .zip(&tenants)
            .for_each(|(terms, tenant)| tenant.map_or((), |t| self.renew(t, terms)));
        for (terms, tenant) in all.iter().zip(&mut tenants).filter(|(_, tenant)| tenant.is_none()) {
            *tenant = self.seat(seated, terms).inspect(|&tenant| self.renew(tenant, terms));
        }
        self.ledger[Seat::OWN].share.store(unpromised_bytes, Relaxed);
        self.recount_seats(seated);
        self.each_shard(|number, shard| self.settle(number, shard));
        tenants
    }

    fn is_vacant(&self, tenant: &Tenant) -> bool {
        let line = &self.ledger[tenant.seat];
        line.is_retired.load(Relaxed) && line.charged.load(Relaxed) == 0
    }

    fn recount_seats(&self, seated: &[Tenant]) {
        let last = seated.iter().rfind(|tenant| !self.is_vacant(tenant));
        self.ledger.set_seats(last.map_or(0, |tenant| tenant.seat.index()) + 1);
    }

    fn seat(&self, seated: &mut Vec<Tenant>, terms: &Terms) -> Option<Tenant> {
        let n = seated.iter().position(|tenant| self.is_vacant(tenant)).unwrap_or(seated.len());
        let seat = (n + 1 < SEATS).then_some(Seat(n as u8 + 1))?;
        let tenant = Tenant { seat, id: terms.id, space: terms.space, database: 0 };
        seated.splice(n..seated.len().min(n + 1), [tenant]);
        self.each_shard(|_, shard| {
            shard.accounts.open(seat, Account::new(seat, terms.id, terms.space, terms.eviction));
        });
        let line = &self.ledger[seat];
        for figure in [&line.share, &line.left, &line.imported, &line.demand] {
            figure.store(0, Relaxed);
        }
        Some(tenant)
    }

    fn renew(&self, tenant: Tenant, terms: &Terms) {
        let line = &self.ledger[tenant.seat];
        let before = line.share.swap(terms.share_bytes, Relaxed);
        let left = line.left.load(Relaxed);
        line.left.store((left + terms.share_bytes).saturating_sub(before), Relaxed);
        line.is_capped.store(!terms.borrows, Relaxed);
        line.is_retired.store(false, Relaxed);
        self.ledger.set_seats(self.ledger.taken().count().max(tenant.seat.index() + 1));
        self.each_shard(|_, shard| {
            shard.accounts.change_order(tenant.seat, |order| order.adopt(terms.eviction));
            shard
                .accounts
                .get_mut(tenant.seat)
                .into_iter()
                .for_each(|account| account.is_open = true);
        });
    }

    fn each_account(&self, tenant: Tenant, mut visit: impl FnMut(&mut Account)) {
        self.each_shard(|_, shard| {
            let account = shard.accounts.get_mut(tenant.seat);
            account.into_iter().filter(|account| account.tenant == tenant.id).for_each(&mut visit);
        });
    }

    /// Says how many slots it owns or is the replica of. Each share is divided by slots.
    pub fn set_held_slots(&self, slots: usize) {
        self.ledger.set_held_slots(slots);
    }

    /// Says how much of a tenant's share the other cohorts leave to this one.
    pub fn set_share_left(&self, tenant: Tenant, bytes: usize) {
        let line = &self.ledger[tenant.seat];
        line.left.store(bytes.min(line.share.load(Relaxed)), Relaxed);
    }

    /// From now on, what a migration has brought counts here and not on its source.
    pub fn end_import(&self) {
        for line in self.ledger.taken().map(|seat| &self.ledger[seat]) {
            line.left.fetch_add(line.imported.swap(0, Relaxed), Relaxed);
        }
    }

    pub fn usage(&self, tenant: Tenant) -> Usage {
        let mut usage = Usage::default();
        self.each_account(tenant, |account| usage.add(account));
        let imported_bytes = self.ledger[tenant.seat].imported.load(Relaxed) as u64;
        Usage { imported_bytes: imported_bytes.min(usage.charged_bytes), ..usage }
    }

    /// The microseconds from the tenant's misses to their fills, and how many were timed, since
    /// the last call.
    pub fn take_fill_times(&self, tenant: Tenant) -> (u64, u64) {
        let mut total_us = 0;
        let mut fills = 0;
        self.each_account(tenant, |account| {
            let (more_us, more) = account.timer.take();
            total_us += more_us;
            fills += more;
        });
        (total_us, fills)
    }

    /// Does what requests have left undone: frees the entries of former tenants, enforces shares
    /// that have shrunk, and ends ripples that were cut short.
    pub(super) fn reclaim(&self, now: Time, elapsed: Duration) {
        let kept = (-elapsed.div_duration_f64(DEMAND_TIME_CONSTANT)).exp();
        for demand in self.ledger.taken().map(|seat| &self.ledger[seat].demand) {
            demand.store((demand.load(Relaxed) as f64 * kept) as usize, Relaxed);
        }
        let due = || {
            let overdrawn =
                || self.budget.is_overdrawn().then(|| self.ledger.victim((Seat::OWN, 0)));
            self.ledger.retired().or_else(|| self.ledger.over_cap()).or_else(overdrawn)
        };
        for seat in std::iter::from_fn(due).take(RECLAIM_STEPS) {
            let number = self.draw(seat);
            let ripple = &mut Ripple::default();
            let at = &mut Home { number, shard: &mut self.shards[number].0.lock(), ripple, now };
            self.shed(at, seat, |ripple| {
                ripple.length < RECLAIM_STEP_ENTRIES && due() == Some(seat)
            });
        }
        self.recount_seats(&self.seated.lock());
    }
}
