//! Each holder's part of one shard: its eviction order, its charge and its counts.

use tidecache_api::tenant::{KeySpace, RIPPLE_BOUNDS, TenantId};

use crate::{
    EvictionKind,
    arena::Arena,
    delay::MissTimer,
    entries::Entries,
    entry,
    eviction::Eviction,
    handle::Handle,
    holders,
    ledger::{Ledger, Seat},
};

/// What a tenant holds, and its counts since it was seated.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    pub entries: u64,
    pub charged_bytes: u64,
    /// What the other holders of its entries are charged for them.
    pub saved_bytes: u64,
    /// The part of `charged_bytes` that a migration in progress has brought.
    pub imported_bytes: u64,
    pub hits: u64,
    /// The hits on entries that only others held.
    pub shared_hits: u64,
    pub misses: u64,
    pub evictions: u64,
    /// The tenant's writes and shared hits, by how many evictions they caused: see [`RIPPLE_BOUNDS`].
    pub ripples: [u64; RIPPLE_BOUNDS.len() + 1],
    /// The sum of the evictions that `ripples` counts.
    pub rippled: u64,
}

impl Usage {
    #[inline]
    pub(crate) fn count_ripple(&mut self, length: usize) {
        self.ripples[RIPPLE_BOUNDS.iter().take_while(|&&most| most < length as u64).count()] += 1;
        self.rippled += length as u64;
    }

    pub(crate) fn add(&mut self, Account { order, usage, .. }: &Account) {
        self.entries += order.queues.entries() as u64;
        self.charged_bytes += order.queues.bytes() as u64;
        self.saved_bytes += usage.saved_bytes;
        self.hits += usage.hits;
        self.shared_hits += usage.shared_hits;
        self.misses += usage.misses;
        self.evictions += usage.evictions;
        self.ripples.iter_mut().zip(usage.ripples).for_each(|(total, more)| *total += more);
        self.rippled += usage.rippled;
    }
}

pub struct Account {
    pub tenant: TenantId,
    pub space: KeySpace,
    /// Otherwise the tenant has been removed, and its entries are on their way out.
    pub is_open: bool,
    pub order: Eviction,
    /// All but the entries and the charge, which the order's queues have.
    pub usage: Usage,
    pub timer: MissTimer,
}

impl Account {
    pub fn new(seat: Seat, tenant: TenantId, space: KeySpace, kind: EvictionKind) -> Self {
        let order = Eviction::new(seat, kind);
        let usage = Usage::default();
        let timer = MissTimer::default();
        Self { tenant, space, is_open: true, order, usage, timer }
    }
}

pub struct Accounts {
    /// The eviction order of [`Seat::OWN`].
    own: Eviction,
    /// The tenants' accounts, from seat 1 on.
    tenants: Vec<Account>,
    /// A bit for each seat whose charge the ledger has yet to hear of.
    unposted: u128,
    /// What the policies use outside the entries.
    policy_bytes: usize,
}

impl Accounts {
    pub fn new(kind: EvictionKind) -> Self {
        let own = Eviction::new(Seat::OWN, kind);
        Self { own, tenants: Vec::new(), unposted: 0, policy_bytes: 0 }
    }

    #[inline]
    pub fn charge(&self) -> usize {
        self.policy_bytes + size_of_val(&self.tenants[..])
    }

    /// What all holders are charged together.
    pub fn held_bytes(&self) -> usize {
        let tenants = self.tenants.iter().map(|account| account.order.queues.bytes());
        self.own.queues.bytes() + tenants.sum::<usize>()
    }

    /// A tenant's account. [`Seat::OWN`] has none.
    #[inline]
    pub fn get(&self, seat: Seat) -> Option<&Account> {
        self.tenants.get(seat.index().wrapping_sub(1))
    }

    #[inline]
    pub fn get_mut(&mut self, seat: Seat) -> Option<&mut Account> {
        self.tenants.get_mut(seat.index().wrapping_sub(1))
    }

    pub fn seats(&self) -> impl Iterator<Item = Seat> + use<> {
        (0..=self.tenants.len() as u8).map(Seat)
    }

    pub fn seat_of(&self, tenant: TenantId, space: KeySpace) -> Option<Seat> {
        let is_it = |a: &Account| a.is_open && a.tenant == tenant && a.space.is_sibling_of(space);
        self.tenants.iter().position(is_it).map(|n| Seat(n as u8 + 1))
    }

    /// Gives a seat that has no entries, or the one after the last, to a tenant.
    pub fn open(&mut self, seat: Seat, account: Account) {
        match self.tenants.get_mut(seat.index() - 1) {
            Some(old) => self.policy_bytes -= std::mem::replace(old, account).order.charge(),
            None => self.tenants.push(account),
        }
    }

    #[inline]
    pub fn order(&mut self, seat: Seat) -> &mut Eviction {
        if seat == Seat::OWN { &mut self.own } else { &mut self.tenants[seat.index() - 1].order }
    }

    /// Makes a change after which the policy may use more or less memory.
    #[inline]
    pub fn change_order<T>(&mut self, seat: Seat, change: impl FnOnce(&mut Eviction) -> T) -> T {
        let order = self.order(seat);
        let before = order.charge();
        let result = change(order);
        self.policy_bytes = self.order(seat).charge() + self.policy_bytes - before;
        result
    }

    #[inline]
    pub fn space(&self, seat: Seat) -> KeySpace {
        self.get(seat).map_or(KeySpace::OWN, |account| account.space)
    }

    /// The key space of the entry in a cell.
    #[inline]
    pub fn space_of(&self, cell: &[u8]) -> KeySpace {
        self.space(holders::seat(cell, 0)).in_database(entry::database(cell))
    }

    /// Charges each holder of a linked entry its part.
    #[inline]
    pub fn count(&mut self, entries: &Entries, handle: Handle) {
        self.book(entries, handle, true);
    }

    /// Undoes that. The entry and its holders must be as they were then.
    #[inline]
    pub fn uncount(&mut self, entries: &Entries, handle: Handle) {
        self.book(entries, handle, false);
    }

    #[inline]
    fn book(&mut self, entries: &Entries, handle: Handle, is_charge: bool) {
        let cell = entries.arena.cell(handle);
        let size = entries.size(handle);
        for (n, seat) in holders::seats(cell).enumerate() {
            let part = holders::part(size, n, entry::holder_count(cell));
            let queues = &mut self.order(seat).queues;
            let id = holders::heat(cell, n).queue();
            if is_charge {
                queues.count(id, part)
            } else {
                queues.uncount(id, part)
            }
            if let Some(Account { usage: Usage { saved_bytes, .. }, .. }) = self.get_mut(seat) {
                let saved = (size - part) as u64;
                *saved_bytes = if is_charge { *saved_bytes + saved } else { *saved_bytes - saved };
            }
            self.unposted |= 1 << seat.0;
        }
    }

    /// Repoints every holder's neighbours of an entry that has been copied to `handle`.
    pub fn follow(&mut self, arena: &mut Arena, handle: Handle) {
        for n in 0..entry::holder_count(arena.cell(handle)).max(1) {
            self.order(holders::seat(arena.cell(handle), n)).queues.follow(arena, handle);
        }
    }

    /// Takes an entry out of every holder's queues and charge.
    pub fn remove(&mut self, entries: &mut Entries, handle: Handle) {
        self.uncount(entries, handle);
        for n in 0..entry::holder_count(entries.arena.cell(handle)).max(1) {
            let seat = holders::seat(entries.arena.cell(handle), n);
            self.order(seat).queues.unlink(&mut entries.arena, handle);
        }
    }

    /// Tells the ledger of the charges that have changed. Without tenants, nothing reads it.
    #[inline]
    pub fn post(&mut self, ledger: &Ledger, shard: usize) {
        while self.unposted != 0 && ledger.has_tenants() {
            let seat = Seat(self.unposted.trailing_zeros() as u8);
            self.unposted &= self.unposted - 1;
            ledger.post(seat, shard, self.order(seat).queues.bytes());
        }
    }
}
