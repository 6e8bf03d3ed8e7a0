//! The cached stripes, in the order in which they would be given up.

use std::{collections::BTreeSet, hash::Hash};

use arrayvec::ArrayVec;
use foldhash::HashMap;
use slab::Slab;

use crate::{
    Config, MAX_CHUNKS, Policy, Stripe,
    history::{self, History},
    plan::{self, Candidate},
};

/// Keeps a logarithm finite, and lets an origin that has not been measured count for something.
const MIN_LATENCY_MS: f32 = 0.001;

/// What an offer did to a chunk.
pub enum Change<'a, C> {
    Admitted(&'a C),
    Evicted(C),
}

/// The cached chunks of one stripe.
pub struct Entry<K, C> {
    key: K,
    chunk_bytes: u32,
    /// The stripe's popularity, in a form that needs no change as time passes: see [`Cache::bump`].
    score: f64,
    /// Slowest first, each with its index.
    chunks: Vec<(u8, C)>,
    /// The savings, as in [`Candidate::savings_ms`].
    savings_ms: Vec<f32>,
}

impl<K, C> Entry<K, C> {
    pub fn key(&self) -> &K {
        &self.key
    }

    pub fn chunks(&self) -> impl ExactSizeIterator<Item = (usize, &C)> {
        self.chunks.iter().map(|(index, chunk)| (usize::from(*index), chunk))
    }

    /// A bit for each chunk.
    pub fn held(&self) -> u32 {
        self.chunks().fold(0, |bits, (index, _)| bits | 1 << index)
    }

    fn bytes(&self) -> u64 {
        u64::from(self.chunk_bytes) * self.chunks.len() as u64
    }

    fn candidate(&self, popularity: f64) -> Candidate<'_> {
        Candidate { savings_ms: &self.savings_ms, popularity, chunk_bytes: self.chunk_bytes.into() }
    }

    /// The logarithm of its value for each byte with this many chunks, on the scale of the score.
    fn rank_with(&self, chunks: usize) -> f64 {
        self.score + self.candidate(1.0).density(chunks).max(f64::MIN_POSITIVE).log2()
    }
}

pub struct Cache<K, C> {
    policy: Policy,
    free_bytes: u64,
    capacity_bytes: u64,
    half_life: u64,
    /// Half-lives so far for ACA and ACR, and otherwise reads.
    clock: f64,
    entries: Slab<Entry<K, C>>,
    places: HashMap<K, u32>,
    /// Each entry's rank and place. The lowest goes first.
    order: BTreeSet<(i64, u32)>,
    history: History,
}

impl<K: Hash + Eq + Copy, C> Cache<K, C> {
    pub fn new(Config { policy, capacity_bytes, half_life }: Config, history: History) -> Self {
        Self {
            policy,
            free_bytes: capacity_bytes,
            capacity_bytes,
            half_life: half_life.unwrap_or(1).max(1),
            clock: 0.0,
            entries: Slab::new(),
            places: HashMap::default(),
            order: BTreeSet::new(),
            history,
        }
    }

    /// A score after one more read. A decayed counter is kept as its logarithm plus the clock. All
    /// counters then decay at once, read or not, and their order stays as it is.
    fn bump(&self, score: f64) -> f64 {
        match self.policy {
            Policy::Aca | Policy::Acr => self.clock + (1.0 + (score - self.clock).exp2()).log2(),
            Policy::Lru => self.clock,
            // The fraction gives ties to the more recent.
            Policy::Lfu => score.max(0.0).floor() + 1.0 + self.clock / (self.clock + 1e9),
        }
    }

    fn position(&self, place: u32) -> (i64, u32) {
        let entry = &self.entries[place as usize];
        let rank = if self.policy.has_half_life() {
            entry.rank_with(entry.chunks.len())
        } else {
            entry.score
        };
        // Integers in the order of the numbers.
        let bits = rank.to_bits() as i64;
        (if bits < 0 { bits ^ i64::MAX } else { bits }, place)
    }

    pub fn read(&mut self, key: K, hash: u64) -> Option<&Entry<K, C>> {
        self.clock += if self.policy.has_half_life() { 1.0 / self.half_life as f64 } else { 1.0 };
        let Some(&place) = self.places.get(&key) else {
            self.history.set(hash, self.bump(self.history.get(hash)));
            return None;
        };
        self.order.remove(&self.position(place));
        self.entries[place as usize].score = self.bump(self.entries[place as usize].score);
        self.order.insert(self.position(place));
        Some(&self.entries[place as usize])
    }

    pub fn offer(
        &mut self,
        stripe: &Stripe<K>,
        chunks: impl IntoIterator<Item = (usize, C)>,
        mut changed: impl FnMut(&K, Change<C>),
    ) {
        let mut chunks = chunks.into_iter().peekable();
        if chunks.peek().is_none() {
            return;
        }
        let mut entry = self.remove(&stripe.key).unwrap_or_else(|| self.newcomer(stripe));
        let held = entry.held();
        let offered = chunks.filter(|(index, _)| held & 1 << index == 0);
        entry.chunks.extend(offered.map(|(index, chunk)| (index as u8, chunk)));
        let latency = |index: u8| stripe.latencies_ms[usize::from(index)].max(MIN_LATENCY_MS);
        entry.chunks.sort_by(|a, b| latency(b.0).total_cmp(&latency(a.0)));
        let latencies: ArrayVec<_, MAX_CHUNKS> =
            entry.chunks.iter().map(|c| latency(c.0)).collect();
        entry.savings_ms = latencies[1..].iter().chain(&[0.0]).map(|l| latencies[0] - l).collect();

        let kept = match (entry.bytes() <= self.free_bytes, self.policy.has_half_life()) {
            (true, _) => entry.chunks.len(),
            (false, true) => self.compete(&entry, &mut changed),
            (false, false) => self.displace(&entry, &mut changed),
        };
        for (index, chunk) in entry.chunks.drain(kept..) {
            if held & 1 << index != 0 {
                changed(&stripe.key, Change::Evicted(chunk));
            }
        }
        for (_, chunk) in entry.chunks().filter(|(index, _)| held & 1 << index == 0) {
            changed(&stripe.key, Change::Admitted(chunk));
        }
        self.insert(entry);
    }

    fn newcomer(&self, stripe: &Stripe<K>) -> Entry<K, C> {
        let known = self.history.get(history::hash(&stripe.key));
        Entry {
            key: stripe.key,
            chunk_bytes: stripe.chunk_bytes,
            score: if known.is_finite() { known } else { self.bump(known) },
            chunks: Vec::with_capacity(stripe.latencies_ms.len()),
            savings_ms: Vec::new(),
        }
    }

    /// Makes room for all of the entry, if the cache can hold it. Returns the chunks that it keeps.
    fn displace(&mut self, entry: &Entry<K, C>, changed: &mut impl FnMut(&K, Change<C>)) -> usize {
        if entry.bytes() > self.capacity_bytes {
            return 0;
        }
        while let Some(&(_, place)) = self.order.first().filter(|_| entry.bytes() > self.free_bytes)
        {
            self.shrink(place, 0, changed);
        }
        entry.chunks.len()
    }

    /// Shares the room of the lowest entries between them and this one. Returns its chunks.
    fn compete(&mut self, entry: &Entry<K, C>, changed: &mut impl FnMut(&K, Change<C>)) -> usize {
        let best_rank =
            (1..=entry.chunks.len()).map(|n| entry.rank_with(n)).fold(f64::MIN, f64::max);
        let mut rivals = Vec::new();
        let mut room_bytes = self.free_bytes;
        let mut candidates = vec![entry.candidate(1.0)];
        for &(_, place) in &self.order {
            let rival = &self.entries[place as usize];
            // Small stripes that would all win their room back are not worth going through.
            let is_hopeless = || rival.rank_with(rival.chunks.len()) > best_rank;
            if room_bytes >= entry.bytes() || (rivals.len() >= entry.chunks.len() && is_hopeless())
            {
                break;
            }
            room_bytes += rival.bytes();
            rivals.push(place);
            candidates.push(rival.candidate((rival.score - entry.score).min(512.0).exp2()));
        }
        let mut counts = plan::replace(&candidates, room_bytes);
        if self.policy == Policy::Aca {
            plan::adjust(&candidates, room_bytes, &mut counts);
        }
        for (&place, &chunks) in rivals.iter().zip(&counts[1..]) {
            self.shrink(place, chunks, changed);
        }
        counts[0]
    }

    fn shrink(&mut self, place: u32, chunks: usize, changed: &mut impl FnMut(&K, Change<C>)) {
        if self.entries[place as usize].chunks.len() == chunks {
            return;
        }
        let mut entry = self.take(place);
        for (_, chunk) in entry.chunks.drain(chunks..) {
            changed(&entry.key, Change::Evicted(chunk));
        }
        self.insert(entry);
    }

    fn insert(&mut self, mut entry: Entry<K, C>) {
        if entry.chunks.is_empty() {
            return self.history.set(history::hash(&entry.key), entry.score);
        }
        entry.savings_ms.truncate(entry.chunks.len());
        self.free_bytes -= entry.bytes();
        let key = entry.key;
        let place = self.entries.insert(entry) as u32;
        self.places.insert(key, place);
        self.order.insert(self.position(place));
    }

    fn take(&mut self, place: u32) -> Entry<K, C> {
        self.order.remove(&self.position(place));
        let entry = self.entries.remove(place as usize);
        self.places.remove(&entry.key);
        self.free_bytes += entry.bytes();
        entry
    }

    pub fn remove(&mut self, key: &K) -> Option<Entry<K, C>> {
        self.places.get(key).copied().map(|place| self.take(place))
    }

    pub fn evict(&mut self) -> Option<Entry<K, C>> {
        let entry = self.take(self.order.first()?.1);
        self.history.set(history::hash(&entry.key), entry.score);
        Some(entry)
    }

    pub fn used_bytes(&self) -> u64 {
        self.capacity_bytes - self.free_bytes
    }

    pub fn popularity(&self, key: &K) -> f64 {
        let cached = self.places.get(key).map(|&place| self.entries[place as usize].score);
        let score = cached.unwrap_or_else(|| self.history.get(history::hash(key)));
        match self.policy {
            Policy::Aca | Policy::Acr => (score - self.clock).exp2(),
            Policy::Lru => 1.0 / (1.0 + self.clock - score),
            Policy::Lfu => score.max(0.0),
        }
    }

    pub fn was_read_before(&self, key: &K) -> bool {
        self.policy == Policy::Lru || self.popularity(key) > 1.25
    }

    pub fn remember(&mut self, key: &K, popularity: f64) {
        let popularity = if popularity.is_normal() { popularity.abs() } else { 1e-300 };
        let score = match self.policy {
            Policy::Aca | Policy::Acr => self.clock + popularity.log2(),
            Policy::Lru => self.clock + 1.0 - 1.0 / popularity.min(1.0),
            Policy::Lfu => popularity,
        };
        self.history.set(history::hash(key), score);
    }

    pub fn at(&self, place: usize) -> Option<&Entry<K, C>> {
        self.entries.get(place)
    }

    pub fn places(&self) -> usize {
        self.entries.capacity()
    }

    pub fn stripes(&self) -> usize {
        self.entries.len()
    }

    pub fn free_bytes(&self) -> u64 {
        self.free_bytes
    }

    pub fn half_life(&self) -> u64 {
        self.half_life
    }

    pub fn set_half_life(&mut self, reads: u64) {
        self.half_life = reads;
    }
}
