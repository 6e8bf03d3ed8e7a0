//! Who listens to what, and the delivery of an event to them.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use smallvec::SmallVec;
use tidecache_api::events::{Event, Topic, TopicKind};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Mailbox;
use crate::glob;

/// What the subscriptions of one tenant may take on one server, and those of all.
const MAX_REALM_BYTES: usize = 8 << 20;
const MAX_TOTAL_BYTES: usize = 32 << 20;
/// What a subscription takes beside its name, about.
const SUBSCRIPTION_BYTES: usize = 128;
/// Each message is tried against every pattern, and each write against every prefix.
const MAX_PATTERNS: usize = 1024;
/// The reads that a server remembers for tracking, at some 50 bytes each.
const MAX_REMEMBERED_READS: usize = 1 << 18;

/// A client, or a peer that stands for its clients.
#[derive(Clone)]
pub struct Listener {
    pub id: u64,
    pub mailbox: Arc<Mailbox>,
    /// For a prefix: the listener is told only of keys that it has read.
    pub is_selective: bool,
    /// Where to say so if `mailbox`, which is another client's, is closed. With that client's id.
    pub redirected: Option<(Arc<Mailbox>, u64)>,
}

/// For each listener's id, it and how many clients it stands for.
type Listeners = BTreeMap<u64, (Listener, u32)>;

#[derive(Default)]
pub struct Topics {
    realms: BTreeMap<u64, Realm>,
}

#[derive(Default)]
struct Realm {
    /// By kind, and then by name.
    topics: [BTreeMap<Vec<u8>, Listeners>; 4],
    bytes: usize,
    /// For the hash of a key, the selective listeners that have read it since it last changed.
    readers: HashMap<u64, SmallVec<[u64; 2]>>,
    reads: usize,
}

impl Listener {
    fn post(&self, event: &Event) {
        if !self.mailbox.post(event)
            && let Some((own, other)) = &self.redirected
        {
            own.post(&Event::RedirectBroken(*other));
        }
    }
}

fn count(listeners: &Listeners) -> u32 {
    listeners.values().map(|(_, clients)| clients).sum()
}

impl Topics {
    /// Says why one more subscription to this topic would pass a limit.
    pub fn check_room(&self, topic: &Topic) -> Result<(), String> {
        let realm = self.realms.get(&topic.realm);
        let names = realm.map(|realm| &realm.topics[topic.kind as usize]);
        let is_tried = matches!(topic.kind, TopicKind::Pattern | TopicKind::Prefix);
        if is_tried
            && names.is_some_and(|it| it.len() >= MAX_PATTERNS && !it.contains_key(&topic.name))
        {
            return Err(format!(
                "a tenant has a limit of {MAX_PATTERNS} patterns, and as many prefixes"
            ));
        }
        let total: usize = self.realms.values().map(|realm| realm.bytes).sum();
        if realm.is_some_and(|realm| realm.bytes >= MAX_REALM_BYTES) || total >= MAX_TOTAL_BYTES {
            let [one, all] = [MAX_REALM_BYTES >> 20, MAX_TOTAL_BYTES >> 20];
            return Err(format!(
                "subscriptions have a limit of {one} MiB for a tenant, and {all} MiB for all"
            ));
        }
        Ok(())
    }

    /// With no clients, the listener stops listening. Returns the clients of all its listeners.
    pub fn set(&mut self, topic: &Topic, listener: &Listener, clients: u32) -> u32 {
        let realm = self.realms.entry(topic.realm).or_default();
        let names = &mut realm.topics[topic.kind as usize];
        let listeners = names.entry(topic.name.clone()).or_default();
        let bytes = topic.name.len() + SUBSCRIPTION_BYTES;
        realm.bytes -= listeners.remove(&listener.id).map_or(0, |_| bytes);
        if clients > 0 {
            listeners.insert(listener.id, (listener.clone(), clients));
            realm.bytes += bytes;
        }
        let total = count(listeners);
        if listeners.is_empty() {
            names.remove(&topic.name);
        }
        if realm.bytes == 0 {
            self.realms.remove(&topic.realm);
        }
        total
    }

    /// Each topic, with its listeners.
    fn each(&self) -> impl Iterator<Item = (Topic, &Listeners)> {
        let kinds =
            [TopicKind::Channel, TopicKind::Pattern, TopicKind::ShardChannel, TopicKind::Prefix];
        self.realms.iter().flat_map(move |(&realm, it)| {
            let names = kinds
                .into_iter()
                .flat_map(|kind| it.topics[kind as usize].iter().map(move |it| (kind, it)));
            names.map(move |(kind, (name, listeners))| {
                (Topic { realm, kind, name: name.clone() }, listeners)
            })
        })
    }

    pub fn totals(&self) -> impl Iterator<Item = (Topic, u32)> {
        self.each().map(|(topic, listeners)| (topic, count(listeners)))
    }

    pub fn of_listener(&self, id: u64) -> Vec<Topic> {
        self.each().filter(|(_, listeners)| listeners.contains_key(&id)).map(|it| it.0).collect()
    }

    /// Closes the mailbox of every listener.
    pub fn close_all(&self) {
        for (listener, _) in self.each().flat_map(|(_, listeners)| listeners.values()) {
            listener.mailbox.close();
        }
    }

    /// The names of one kind of topic, each with its clients.
    pub fn names(&self, realm: u64, kind: TopicKind) -> Vec<(Vec<u8>, u32)> {
        let names = self.realms.get(&realm).into_iter().flat_map(|it| &it.topics[kind as usize]);
        names.map(|(name, listeners)| (name.clone(), count(listeners))).collect()
    }

    pub fn audience(&self, realm: u64, channel: &[u8], is_sharded: bool) -> u64 {
        let all =
            self.realms.get(&realm).into_iter().flat_map(|it| it.listeners_of(channel, is_sharded));
        all.map(|listeners| u64::from(count(listeners))).sum()
    }

    pub fn has_prefixes(&self) -> bool {
        self.realms.values().any(|realm| !realm.topics[TopicKind::Prefix as usize].is_empty())
    }

    /// Has a selective listener told of the key's next change. When the table is full, the key
    /// space with the most reads forgets them, and its listeners are told that all has changed.
    pub fn remember(&mut self, realm: u64, key: &[u8], id: u64) {
        if self.realms.values().map(|realm| realm.reads).sum::<usize>() >= MAX_REMEMBERED_READS {
            let fullest = self.realms.iter().max_by_key(|(_, realm)| realm.reads).map(|it| *it.0);
            self.deliver(&Event::AllChanged(fullest));
        }
        let Some(known) = self.realms.get_mut(&realm) else { return };
        let readers = known.readers.entry(xxh3_64_with_seed(key, realm)).or_default();
        if !readers.contains(&id) {
            readers.push(id);
            known.reads += 1;
        }
    }

    /// Posts the event once to each listener that wants it. For a message, returns the number of
    /// subscriptions that it is for.
    pub fn deliver(&mut self, event: &Event) -> u64 {
        match *event {
            Event::Message { realm, is_sharded, channel, .. } => {
                return self
                    .realms
                    .get(&realm)
                    .map_or(0, |it| it.publish(event, is_sharded, channel));
            }
            Event::Changed { realm, key, writer } => {
                let hash = xxh3_64_with_seed(key, realm);
                self.realms
                    .get_mut(&realm)
                    .into_iter()
                    .for_each(|it| it.change(event, (key, hash), writer));
            }
            Event::AllChanged(only) => {
                for (&id, realm) in
                    self.realms.iter_mut().filter(|it| only.is_none_or(|id| id == *it.0))
                {
                    realm.readers = HashMap::new();
                    realm.reads = 0;
                    let all = realm.topics[TopicKind::Prefix as usize]
                        .values()
                        .flat_map(|it| it.values());
                    post_once(all.map(|it| &it.0), &Event::AllChanged(Some(id)));
                }
            }
            _ => {}
        }
        0
    }
}

fn post_once<'a>(listeners: impl Iterator<Item = &'a Listener>, event: &Event) {
    let mut listeners: SmallVec<[_; 8]> = listeners.collect();
    listeners.sort_unstable_by_key(|listener| listener.id);
    listeners.dedup_by_key(|listener| listener.id);
    listeners.iter().for_each(|listener| listener.post(event));
}

impl Realm {
    fn listeners_of(&self, channel: &[u8], is_sharded: bool) -> SmallVec<[&Listeners; 4]> {
        let kind = if is_sharded { TopicKind::ShardChannel } else { TopicKind::Channel };
        let patterns = self.topics[TopicKind::Pattern as usize].iter().filter(|_| !is_sharded);
        let matching =
            patterns.filter(|(pattern, _)| glob::matches(pattern, channel)).map(|it| it.1);
        matching.chain(self.topics[kind as usize].get(channel)).collect()
    }

    fn publish(&self, event: &Event, is_sharded: bool, channel: &[u8]) -> u64 {
        let all = self.listeners_of(channel, is_sharded);
        post_once(all.iter().flat_map(|listeners| listeners.values()).map(|it| &it.0), event);
        all.into_iter().map(|listeners| u64::from(count(listeners))).sum()
    }

    fn change(&mut self, event: &Event, (key, hash): (&[u8], u64), writer: u64) {
        let readers = self.readers.remove(&hash).unwrap_or_default();
        self.reads -= readers.len();
        // The writer is not told, and may have read the key again since it wrote it.
        if readers.contains(&writer) {
            self.readers.entry(hash).or_default().push(writer);
            self.reads += 1;
        }
        let prefixes = &self.topics[TopicKind::Prefix as usize];
        let matching = prefixes.iter().filter(|(prefix, _)| key.starts_with(prefix));
        let broad =
            matching.flat_map(|(_, listeners)| listeners.values()).filter(|it| !it.0.is_selective);
        let selective = readers.iter().filter_map(|id| prefixes.get(&[][..])?.get(id));
        post_once(broad.chain(selective).map(|it| &it.0).filter(|it| it.id != writer), event);
    }
}
