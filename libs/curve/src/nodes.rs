//! A miniature's keys: found by a hash table, and linked into a policy's queues.

use tidecache_eviction::{Heat, QueueId, Queues};

use crate::{Entry, Key};

/// A node's place in the list of all of them.
pub type Place = u32;
const NONE: Place = Place::MAX;

#[derive(Clone, Copy)]
pub struct Node {
    pub expires_at_ms: u64,
    hash: u32,
    /// 0 if the node is free.
    bytes: u32,
    newer: Place,
    older: Place,
    /// The next in its hash chain, or among the free nodes.
    next: Place,
    slot: u16,
    space: u8,
    /// The key's heat, and [`AWAITS_FILL`].
    state: u8,
}

/// The real cache has missed the key, so the next write only puts back what this one still has.
const AWAITS_FILL: u8 = 0x80;

impl Node {
    pub fn key(&self) -> Key {
        Key { hash: self.hash, slot: self.slot, space: self.space }
    }

    pub fn entry(&self) -> Entry {
        Entry { bytes: self.bytes, expires_at_ms: self.expires_at_ms }
    }

    pub fn heat(&self) -> Heat {
        Heat(self.state & !AWAITS_FILL)
    }

    /// Says whether it awaited one before.
    pub fn set_awaits_fill(&mut self, awaits: bool) -> bool {
        let state = self.heat().0 | if awaits { AWAITS_FILL } else { 0 };
        std::mem::replace(&mut self.state, state) & AWAITS_FILL != 0
    }

    fn set_heat(&mut self, heat: Heat) {
        self.state = self.state & AWAITS_FILL | heat.0;
    }
}

#[derive(Clone, Copy)]
struct Queue {
    newest: Place,
    oldest: Place,
    entries: usize,
    bytes: usize,
}

pub struct Nodes {
    all: Vec<Node>,
    first_free: Place,
    /// The first node of each hash chain. There is about one chain for each node.
    chains: Vec<Place>,
    queues: [Queue; 4],
}

impl std::ops::Index<Place> for Nodes {
    type Output = Node;

    fn index(&self, place: Place) -> &Node {
        &self.all[place as usize]
    }
}

impl std::ops::IndexMut<Place> for Nodes {
    fn index_mut(&mut self, place: Place) -> &mut Node {
        &mut self.all[place as usize]
    }
}

impl Nodes {
    /// The table allocates nothing more until it has over `expected` nodes.
    pub fn new(expected: usize) -> Self {
        Self {
            all: Vec::with_capacity(expected),
            first_free: NONE,
            chains: vec![NONE; expected.max(1)],
            queues: [Queue { newest: NONE, oldest: NONE, entries: 0, bytes: 0 }; 4],
        }
    }

    pub fn len(&self) -> usize {
        self.queues.iter().map(|queue| queue.entries).sum()
    }

    pub fn total_bytes(&self) -> u64 {
        self.queues.iter().map(|queue| queue.bytes as u64).sum()
    }

    pub fn memory_bytes(&self) -> usize {
        self.all.capacity() * size_of::<Node>() + size_of_val(&self.chains[..])
    }

    pub fn find(&self, key: Key) -> Option<Place> {
        let mut place = self.chains[self.chain_of(key)];
        while place != NONE && self[place].key() != key {
            place = self[place].next;
        }
        (place != NONE).then_some(place)
    }

    /// Each queue's nodes, from its oldest.
    pub fn in_order(&self) -> impl Iterator<Item = &Node> {
        let node = |place| (place != NONE).then(|| &self[place]);
        let of_queue = move |queue: &Queue| {
            std::iter::successors(node(queue.oldest), move |at| node(at.newer))
        };
        self.queues.iter().flat_map(of_queue)
    }

    /// Adds a key that is not there, as the newest of its queue.
    pub fn insert(&mut self, key: Key, entry: Entry, heat: Heat) {
        if self.first_free == NONE && self.all.len() == self.chains.len() {
            self.double_chains();
        }
        let chain = self.chain_of(key);
        let node = Node {
            expires_at_ms: entry.expires_at_ms,
            hash: key.hash,
            bytes: entry.bytes.max(1),
            newer: NONE,
            older: NONE,
            next: self.chains[chain],
            slot: key.slot,
            space: key.space,
            state: heat.0,
        };
        let place = match self.first_free {
            NONE => {
                self.all.push(node);
                self.all.len() as Place - 1
            }
            free => {
                self.first_free = std::mem::replace(&mut self[free], node).next;
                free
            }
        };
        self.chains[chain] = place;
        self.link(place);
    }

    pub fn remove(&mut self, place: Place) {
        self.unlink(place);
        let chain = self.chain_of(self[place].key());
        let next = self[place].next;
        let mut before = self.chains[chain];
        if before == place {
            self.chains[chain] = next;
        } else {
            while self[before].next != place {
                before = self[before].next;
            }
            self[before].next = next;
        }
        self[place].bytes = 0;
        self[place].next = std::mem::replace(&mut self.first_free, place);
    }

    pub fn retain(&mut self, mut is_kept: impl FnMut(&Node) -> bool) {
        for place in 0..self.all.len() as Place {
            if self[place].bytes > 0 && !is_kept(&self[place]) {
                self.remove(place);
            }
        }
    }

    pub fn resize(&mut self, place: Place, bytes: u32) {
        let before = std::mem::replace(&mut self[place].bytes, bytes.max(1));
        let queue = self.queue_of(place);
        queue.bytes = queue.bytes + bytes.max(1) as usize - before as usize;
    }

    fn chain_of(&self, key: Key) -> usize {
        (((key.mixed() >> 32) * self.chains.len() as u64) >> 32) as usize
    }

    /// No node may be free.
    fn double_chains(&mut self) {
        self.chains = vec![NONE; 2 * self.chains.len()];
        for place in 0..self.all.len() as Place {
            let chain = self.chain_of(self[place].key());
            self[place].next = std::mem::replace(&mut self.chains[chain], place);
        }
    }

    fn queue_of(&mut self, place: Place) -> &mut Queue {
        &mut self.queues[usize::from(self.all[place as usize].heat().queue())]
    }

    fn link(&mut self, place: Place) {
        let bytes = self[place].bytes as usize;
        let queue = self.queue_of(place);
        queue.entries += 1;
        queue.bytes += bytes;
        let older = std::mem::replace(&mut queue.newest, place);
        match older {
            NONE => queue.oldest = place,
            older => self[older].newer = place,
        }
        self[place].older = older;
        self[place].newer = NONE;
    }

    fn unlink(&mut self, place: Place) {
        let Node { newer, older, bytes, .. } = self[place];
        let queue = self.queue_of(place);
        queue.entries -= 1;
        queue.bytes -= bytes as usize;
        match newer {
            NONE => queue.newest = older,
            newer => self[newer].older = older,
        }
        match older {
            NONE => self.queue_of(place).oldest = newer,
            older => self[older].newer = newer,
        }
    }
}

impl Queues for Nodes {
    type Entry = Place;

    fn entries(&self, id: QueueId) -> usize {
        self.queues[usize::from(id)].entries
    }

    fn bytes(&self, id: QueueId) -> usize {
        self.queues[usize::from(id)].bytes
    }

    fn oldest(&self, id: QueueId) -> Option<Place> {
        Some(self.queues[usize::from(id)].oldest).filter(|&place| place != NONE)
    }

    fn heat(&self, place: Place) -> Heat {
        self[place].heat()
    }

    fn expires_at_ms(&self, place: Place) -> u64 {
        self[place].expires_at_ms
    }

    fn change_uses(&mut self, place: Place, change: impl Fn(u8) -> u8) -> Heat {
        let before = self[place].heat();
        let after = Heat::new(before.queue(), change(before.uses()));
        self[place].set_heat(after);
        after
    }

    fn requeue(&mut self, place: Place, heat: Heat) {
        self.unlink(place);
        self[place].set_heat(heat);
        self.link(place);
    }
}
