//! What a transaction has done to one slot, so that it can be replicated, told of, or undone.

use std::collections::BTreeMap;

use tidecache_api::{limits::MAX_VALUE_BYTES, reply::Item};
use tidecache_store::{Holders, KeyGuard, SharedLarge, SlotGuard, Time};

/// What a journal keeps of old values and of messages. It takes no write once it has this much.
const MAX_BYTES: usize = MAX_VALUE_BYTES;
const KEY_BYTES: usize = size_of::<(Box<[u8]>, Written)>();

#[derive(Default)]
pub struct Journal {
    may_undo: bool,
    keys: BTreeMap<Box<[u8]>, Written>,
    /// A message is sent only when its transaction commits.
    pub messages: Vec<Message>,
    bytes: usize,
}

pub struct Message {
    pub channel: Vec<u8>,
    pub message: Vec<u8>,
    pub is_sharded: bool,
}

struct Written {
    /// The key's entry before the transaction, if it had one and the journal may undo.
    before: Option<Before>,
    /// The replica has yet to be sent the key's present state.
    is_unsent: bool,
    /// Its only write is known to have done nothing, as when an absent key is deleted.
    is_unchanged: bool,
}

struct Before {
    /// The entry, but for its value.
    item: Item<'static>,
    value: Vec<u8>,
    holders: Holders,
    large: Option<SharedLarge>,
}

impl Drop for Before {
    fn drop(&mut self) {
        self.large.iter().for_each(|large| large.lock().forget_undo());
    }
}

impl Journal {
    pub fn new(may_undo: bool) -> Self {
        Self { may_undo, ..Self::default() }
    }

    /// Call it before the first write.
    pub fn allow_undo(&mut self) {
        self.may_undo = true;
    }

    pub fn is_full(&self) -> bool {
        self.may_undo && self.bytes > MAX_BYTES
    }

    /// Call it before each write. Says whether that is the key's first.
    pub fn note(&mut self, name: &[u8], key: &KeyGuard) -> bool {
        if let Some(written) = self.keys.get_mut(name) {
            written.is_unsent = true;
            written.is_unchanged = false;
            return false;
        }
        let entry =
            key.item().filter(|_| self.may_undo).and_then(|item| Some((item, key.holders()?)));
        let before =
            entry.map(|(Item { value, version, expires_at_ms, flags, marks }, holders)| Before {
                item: Item { value: &[], version, expires_at_ms, flags, marks },
                value: value.to_vec(),
                holders,
                large: key.large().cloned().inspect(|large| large.lock().begin_undo()),
            });
        self.bytes += KEY_BYTES + name.len() + before.as_ref().map_or(0, |it| it.value.len());
        self.keys.insert(name.into(), Written { before, is_unsent: true, is_unchanged: false });
        true
    }

    /// Call it after a key's first write, if that has done nothing.
    pub fn note_unchanged(&mut self, name: &[u8]) {
        self.keys.get_mut(name).into_iter().for_each(|written| written.is_unchanged = true);
    }

    pub fn note_message(&mut self, channel: &[u8], message: &[u8], is_sharded: bool) {
        self.bytes += size_of::<Message>() + channel.len() + message.len();
        self.messages.push(Message {
            channel: channel.into(),
            message: message.into(),
            is_sharded,
        });
    }

    /// The keys that may have changed.
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.keys.iter().filter(|(_, written)| !written.is_unchanged).map(|(key, _)| &**key)
    }

    /// The keys that have been written since the last call.
    pub fn take_unsent(&mut self) -> impl Iterator<Item = &[u8]> {
        self.keys
            .iter_mut()
            .filter_map(|(key, it)| std::mem::take(&mut it.is_unsent).then_some(&**key))
    }

    /// Gives each key its entry from before, version and all. One that cannot have it gets none.
    pub fn undo(&mut self, slot: &mut SlotGuard, now: Time) {
        self.messages.clear();
        for (name, Written { before, is_unsent, .. }) in &mut self.keys {
            *is_unsent = true;
            let mut key = slot.key(name, now);
            let restored = before.take().map(|before| match &before.large {
                Some(large) => {
                    key.prepare_edit(0)?;
                    large.lock().undo();
                    key.restore_large(large, before.item, &before.holders)
                }
                None => key.restore(Item { value: &before.value, ..before.item }, &before.holders),
            });
            if !matches!(restored, Some(Ok(()))) {
                key.remove();
            }
        }
    }

    /// Removes each key, for a transaction that may have committed elsewhere and may not.
    pub fn remove_all(&mut self, slot: &mut SlotGuard, now: Time) {
        self.messages.clear();
        for (name, written) in &mut self.keys {
            written.is_unsent = true;
            written.is_unchanged = false;
            slot.key(name, now).remove();
        }
    }
}
