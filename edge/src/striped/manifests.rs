//! The states of the keys that this cohort is home to, and what a migration does to them. Pure.

use lru::LruCache;
use tidecache_api::{
    slot::{Slot, SlotRange, covers},
    v1::Migration,
};
use tidecache_bucket::Found;

use super::names::Name;

/// What a key, a manifest and a piece each take beside their text.
const KEY_BYTES: usize = 128;
const MANIFEST_BYTES: usize = 256;
const PIECE_BYTES: usize = 256;
/// The first node of the map of headers, and each header's share of the others.
const HEADERS_BYTES: usize = 576;
const HEADER_BYTES: usize = 96;

#[derive(Clone)]
pub struct Known {
    pub slot: Slot,
    pub found: Found,
}

/// The cohort's part in this epoch's migration.
#[derive(Default)]
pub enum Role {
    #[default]
    Bystander,
    /// The cohort no longer answers for the held ranges' keys: the next ring may already be in use.
    Source { held: Vec<SlotRange> },
    /// What has come counts only if all of it has, and the next ring gives it the slots.
    Target { next_sequence: u64, is_sealed: bool, incoming: Box<Manifests> },
}

pub struct Manifests {
    known: LruCache<Name, Known>,
    bytes: usize,
    capacity_bytes: usize,
    pub role: Role,
    /// Counts the rings under which this cohort was, or may have been, no member.
    pub absences: u64,
}

fn weight((_, key): &Name, Known { found, .. }: &Known) -> usize {
    let manifest_bytes = found.manifest.as_ref().map_or(0, |manifest| {
        let headers =
            manifest.headers.iter().map(|(name, value)| HEADER_BYTES + name.len() + value.len());
        let headers_bytes = headers.reduce(|a, b| a + b).map_or(0, |bytes| HEADERS_BYTES + bytes);
        MANIFEST_BYTES + 2 * key.name.len() + headers_bytes + PIECE_BYTES * manifest.pieces.len()
    });
    KEY_BYTES + key.name.len() + manifest_bytes
}

impl Manifests {
    pub fn new(capacity_bytes: usize) -> Self {
        let known = LruCache::unbounded();
        Self { known, bytes: 0, capacity_bytes, role: Role::Bystander, absences: 0 }
    }

    pub fn capacity_bytes(&self) -> usize {
        self.capacity_bytes
    }

    pub fn migration(&self) -> Migration {
        match &self.role {
            Role::Bystander => Migration::None,
            Role::Source { held } if held.is_empty() => Migration::Sending,
            Role::Source { .. } => Migration::Holding,
            Role::Target { .. } => Migration::Receiving,
        }
    }

    pub fn is_held(&self, slot: Slot) -> bool {
        matches!(&self.role, Role::Source { held } if covers(held, slot))
    }

    pub fn is_holding(&self) -> bool {
        self.migration() == Migration::Holding
    }

    pub fn get(&mut self, name: &Name) -> Option<Found> {
        self.known.get(name).map(|known| known.found.clone())
    }

    pub fn insert(&mut self, name: Name, known: Known) {
        self.remove(&name);
        self.bytes += weight(&name, &known);
        self.known.put(name, known);
        while let Some((name, known)) =
            (self.bytes > self.capacity_bytes).then(|| self.known.pop_lru()).flatten()
        {
            self.bytes -= weight(&name, &known);
        }
    }

    pub fn remove(&mut self, name: &Name) {
        self.bytes -= self.known.pop(name).map_or(0, |known| weight(name, &known));
    }

    /// The keys in the wanted slots, with the least recently used first.
    pub fn select(&self, wanted: impl Fn(Slot) -> bool) -> Vec<(Name, Known)> {
        let selected = self.known.iter().rev().filter(|(_, known)| wanted(known.slot));
        selected.map(|(name, known)| (name.clone(), known.clone())).collect()
    }

    /// Forgets every key, as others may have been their homes.
    pub fn note_absence(&mut self) {
        *self = Self { absences: self.absences + 1, ..Self::new(self.capacity_bytes) };
    }

    /// Ends any migration, under a ring in which it owns these slots.
    pub fn begin_epoch(&mut self, owns: impl Fn(Slot) -> bool) {
        self.select(|slot| !owns(slot)).iter().for_each(|(name, _)| self.remove(name));
        if let Role::Target { is_sealed: true, incoming, .. } = std::mem::take(&mut self.role) {
            incoming.select(owns).into_iter().for_each(|(name, known)| self.insert(name, known));
        }
    }
}

#[cfg(test)]
mod tests {
    use tidecache_bucket::{Key, Space};

    use super::*;

    fn with_slots(capacity_bytes: usize, slots: &[Slot]) -> Manifests {
        let mut manifests = Manifests::new(capacity_bytes);
        for &slot in slots {
            let key = Key { space: Space::Objects, name: slot.to_string() };
            manifests.insert((0, key), Known { slot, found: Found::default() });
        }
        manifests
    }

    fn slots(manifests: &Manifests) -> Vec<Slot> {
        manifests.select(|_| true).iter().map(|(_, known)| known.slot).collect()
    }

    #[test]
    fn the_least_recently_used_goes_first() {
        assert_eq!(slots(&with_slots(300, &[1, 2, 1, 3])), [1, 3]);
    }

    #[test]
    fn a_new_ring_keeps_only_owned_keys_and_only_a_sealed_import() {
        let after = |is_sealed| {
            let mut manifests = with_slots(9999, &[1, 2]);
            let incoming = with_slots(9999, &[3, 4]).into();
            manifests.role = Role::Target { next_sequence: 1, is_sealed, incoming };
            manifests.begin_epoch(|slot| slot % 2 == 1);
            slots(&manifests)
        };
        assert_eq!([after(true), after(false)], [vec![1, 3], vec![1]]);
    }
}
