//! What each tenant is charged in the whole store, and who gives way when it is full.
//!
//! Shards post their changes here with no lock, so a figure can be a write or two behind.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use tidecache_api::{slot::SLOT_COUNT, tenant::MAX_TENANTS};

/// Enough for every tenant to be replaced while the entries of the old ones are being freed.
pub const SEATS: usize = 2 * MAX_TENANTS;

/// A tenant's number in this store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seat(pub u8);

impl Seat {
    /// The cluster's own clients.
    pub const OWN: Self = Self(0);

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// Who writes, and how many bytes that adds.
pub type Write = (Seat, usize);

#[derive(Default)]
#[repr(align(64))]
pub struct Line {
    pub charged: AtomicUsize,
    /// The tenant's share in the whole cluster.
    pub share: AtomicUsize,
    /// What other cohorts leave of the share.
    pub left: AtomicUsize,
    /// The part of `charged` that a migration in progress has brought, and its source still counts.
    pub imported: AtomicUsize,
    /// The bytes that its writes have lately needed evicted.
    pub demand: AtomicUsize,
    /// The tenant may not borrow.
    pub is_capped: AtomicBool,
    pub is_retired: AtomicBool,
}

/// Why a tenant should give way, from the weakest reason to the strongest.
#[derive(PartialEq, PartialOrd)]
enum Claim {
    /// Nobody is over: the cluster has yet to grow. Whoever presses most makes its own room, and
    /// then whoever has most of its part.
    Demand(usize, f64),
    /// The tenant is within its share, and its keys crowd into this cohort.
    Skewed(f64),
    /// The cluster's own clients have been promised nothing.
    Unpromised,
    /// The tenant has this many times its part of its share.
    Borrowed(f64),
    Retired,
}

pub struct Ledger {
    lines: Box<[Line]>,
    /// Each seat's charge in each shard.
    parts: Box<[AtomicUsize]>,
    shards: usize,
    capacity_bytes: usize,
    /// No seat from this one on is taken. It is 1 while there are no tenants.
    seats: AtomicUsize,
    has_caps: AtomicBool,
    held_slots: AtomicUsize,
}

impl std::ops::Index<Seat> for Ledger {
    type Output = Line;

    #[inline]
    fn index(&self, seat: Seat) -> &Line {
        &self.lines[seat.index()]
    }
}

impl Ledger {
    pub fn new(shards: usize, capacity_bytes: usize) -> Self {
        Self {
            lines: (0..SEATS).map(|_| Line::default()).collect(),
            parts: (0..SEATS * shards).map(|_| AtomicUsize::new(0)).collect(),
            shards,
            capacity_bytes,
            seats: AtomicUsize::new(1),
            has_caps: AtomicBool::new(false),
            held_slots: AtomicUsize::new(SLOT_COUNT),
        }
    }

    #[inline]
    pub fn has_tenants(&self) -> bool {
        self.seats.load(Relaxed) > 1
    }

    pub fn set_seats(&self, seats: usize) {
        self.seats.store(seats, Relaxed);
        self.has_caps.store(self.taken().any(|seat| self[seat].is_capped.load(Relaxed)), Relaxed);
    }

    pub fn set_held_slots(&self, slots: usize) {
        self.held_slots.store(slots, Relaxed);
    }

    #[inline]
    pub fn taken(&self) -> impl Iterator<Item = Seat> + use<> {
        (0..self.seats.load(Relaxed) as u8).map(Seat)
    }

    /// Sets a seat's charge in a shard, whose lock the caller holds.
    #[inline]
    pub fn post(&self, seat: Seat, shard: usize, bytes: usize) {
        let part = &self.parts[seat.index() * self.shards + shard];
        let before = part.load(Relaxed);
        part.store(bytes, Relaxed);
        self[seat].charged.fetch_add(bytes.wrapping_sub(before), Relaxed);
    }

    /// The part of its share that goes with this cohort's slots.
    #[inline]
    fn by_slots(&self, line: &Line) -> usize {
        line.share.load(Relaxed).saturating_mul(self.held_slots.load(Relaxed)) / SLOT_COUNT
    }

    /// What it can be charged here without borrowing: that, or more if it uses less elsewhere.
    #[inline]
    pub fn allowed(&self, line: &Line) -> usize {
        let left = line.left.load(Relaxed) + line.imported.load(Relaxed);
        self.by_slots(line).max(left.min(line.share.load(Relaxed)))
    }

    /// What a writer cannot have of the store, if so many bytes more would make it a borrower.
    pub fn protected_from(&self, (writer, bytes): Write) -> usize {
        let line = &self[writer];
        if writer != Seat::OWN && line.charged.load(Relaxed) + bytes <= self.allowed(line) {
            return 0;
        }
        let others = self.taken().skip(1).filter(|&seat| seat != writer).map(|seat| &self[seat]);
        let kept = others.filter(|line| !line.is_retired.load(Relaxed));
        kept.map(|line| line.charged.load(Relaxed).min(self.allowed(line))).sum()
    }

    /// Who loses an entry when the store is too full for a write.
    #[inline]
    pub fn victim(&self, write: Write) -> Seat {
        if self.has_tenants() { self.weakest(write) } else { Seat::OWN }
    }

    fn weakest(&self, (writer, bytes): Write) -> Seat {
        let mut weakest = (None, Seat::OWN);
        for seat in self.taken() {
            let line = &self[seat];
            let coming = if seat == writer { bytes } else { 0 };
            let charged = line.charged.load(Relaxed);
            let allowed = self.allowed(line);
            let fill = (charged + coming) as f64 / allowed.max(1) as f64;
            let claim = match charged {
                0 => continue,
                _ if line.is_retired.load(Relaxed) => Claim::Retired,
                _ if charged + coming > allowed => Claim::Borrowed(fill),
                _ if seat == Seat::OWN => Claim::Unpromised,
                _ if charged > self.by_slots(line) && self.is_starved(writer) => {
                    Claim::Skewed(charged as f64 / self.by_slots(line).max(1) as f64)
                }
                _ => Claim::Demand(line.demand.load(Relaxed), fill),
            };
            if weakest.0.as_ref().is_none_or(|strongest| claim > *strongest) {
                weakest = (Some(claim), seat);
            }
        }
        weakest.1
    }

    /// Whether a tenant has less than its part by slots, though the store can hold everybody's.
    #[cold]
    fn is_starved(&self, seat: Seat) -> bool {
        let all = self.taken().skip(1).map(|seat| self.by_slots(&self[seat]));
        seat != Seat::OWN
            && self[seat].charged.load(Relaxed) < self.by_slots(&self[seat])
            && all.sum::<usize>() <= self.capacity_bytes
    }

    /// A tenant that has borrowed and may not.
    #[inline]
    pub fn over_cap(&self) -> Option<Seat> {
        self.taken().take_while(|_| self.has_caps.load(Relaxed)).find(|&seat| {
            let line = &self[seat];
            line.is_capped.load(Relaxed) && line.charged.load(Relaxed) > self.allowed(line)
        })
    }

    /// A tenant that has been removed and still has entries.
    pub fn retired(&self) -> Option<Seat> {
        self.taken().find(|&seat| {
            self[seat].is_retired.load(Relaxed) && self[seat].charged.load(Relaxed) > 0
        })
    }

    /// Picks a shard with a chance proportional to the seat's charge there.
    pub fn draw(&self, seat: Seat, random: u64) -> usize {
        let parts = &self.parts[seat.index() * self.shards..][..self.shards];
        crate::budget::draw(parts, self[seat].charged.load(Relaxed), random)
    }
}
