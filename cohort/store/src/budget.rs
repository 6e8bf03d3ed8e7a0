//! The capacity that all shards share.
//!
//! A shard claims memory ahead of need, in quanta, so that most writes touch no shared counter.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The step in which shards claim and return memory.
pub const QUANTUM_BYTES: usize = 16 << 10;

pub struct Budget {
    capacity_bytes: usize,
    total: AtomicUsize,
    /// Each is written only under its shard's lock.
    claims: Box<[AtomicUsize]>,
}

impl Budget {
    pub fn new(capacity_bytes: usize, shards: usize) -> Self {
        let claims = (0..shards).map(|_| AtomicUsize::new(0)).collect();
        Self { capacity_bytes, total: AtomicUsize::new(0), claims }
    }

    /// No less than the memory in use, and at most a few quanta a shard more.
    #[inline]
    pub fn claimed_bytes(&self) -> usize {
        self.total.load(Relaxed)
    }

    /// Raises the shard's claim to cover `bytes`, if the capacity allows.
    #[inline]
    pub fn try_claim(&self, shard: usize, bytes: usize) -> bool {
        let claim = self.claims[shard].load(Relaxed);
        if bytes <= claim {
            return true;
        }
        let more = (bytes - claim).next_multiple_of(QUANTUM_BYTES);
        let raise = |total: usize| Some(total + more).filter(|&total| total <= self.capacity_bytes);
        let granted = self.total.fetch_update(Relaxed, Relaxed, raise).is_ok();
        if granted {
            self.claims[shard].store(claim + more, Relaxed);
        }
        granted
    }

    /// Sets the shard's claim to what it uses, unless it is already from that to `spare_bytes`
    /// more. This can overdraw the capacity, which the next write then makes up for.
    #[inline]
    pub fn settle(&self, shard: usize, used_bytes: usize, spare_bytes: usize) {
        let claim = self.claims[shard].load(Relaxed);
        if !(used_bytes..=used_bytes + spare_bytes).contains(&claim) {
            let settled = used_bytes + spare_bytes / 2;
            self.total.fetch_add(settled.wrapping_sub(claim), Relaxed);
            self.claims[shard].store(settled, Relaxed);
        }
    }

    pub fn is_overdrawn(&self) -> bool {
        self.claimed_bytes() > self.capacity_bytes
    }

    /// Picks a shard with a chance proportional to its size.
    pub fn draw(&self, random: u64) -> usize {
        draw(&self.claims, self.claimed_bytes(), random)
    }
}

/// Picks one of the weights, which add up to about `total`, with a chance proportional to it.
pub fn draw(weights: &[AtomicUsize], total: usize, random: u64) -> usize {
    let mut left = (random % total.max(1) as u64) as usize;
    let drawn = weights.iter().position(|weight| match left.checked_sub(weight.load(Relaxed)) {
        Some(rest) => {
            left = rest;
            false
        }
        None => true,
    });
    drawn.unwrap_or(0)
}
