//! Tells the hit curve what clients do with the keys that it samples.

use tidecache_api::reply::Item;
use tidecache_curve::{Entry, Key};

use super::KeyGuard;
use crate::{layout::short, store::curve::space_digest};

impl KeyGuard<'_, '_> {
    #[inline]
    pub(super) fn is_sampled(&self) -> bool {
        self.slot.store.curve().samples(short(self.hash))
    }

    #[cold]
    pub(super) fn sample_read(&self) {
        // A smaller cache would fetch the entry again now, and it would have a whole life again.
        // A version is the time of its write.
        let refetched = |Item { version, expires_at_ms, .. }: Item| match expires_at_ms {
            0 => 0,
            _ => expires_at_ms.saturating_add(self.now.ms().saturating_sub(version / 1000)),
        };
        let found = self.sampled_entry().zip(self.item());
        let found = found.map(|(entry, item)| Entry { expires_at_ms: refetched(item), ..entry });
        self.slot.store.curve().read(self.sampled_key(), found, 1.0, self.now.ms());
    }

    /// A write that leaves no value is a placeholder, which a larger cache would not have needed,
    /// or has removed the entry, which [`Self::remove`] has told.
    #[cold]
    pub(super) fn sample_write(&self) {
        if let Some(entry) = self.sampled_entry() {
            self.slot.store.curve().write(self.sampled_key(), entry, self.now.ms());
        }
    }

    #[cold]
    pub(super) fn sample_expiry(&self, expires_at_ms: u64) {
        self.slot.store.curve().set_expiry(self.sampled_key(), expires_at_ms);
    }

    #[cold]
    pub(super) fn sample_removal(&self) {
        self.slot.store.curve().remove(self.sampled_key());
    }

    fn sampled_key(&self) -> Key {
        let slot = self.slot.store.layout().slot_at(self.slot.number, self.slot.place);
        Key { hash: short(self.hash), slot, space: space_digest(self.space()) }
    }

    fn sampled_entry(&self) -> Option<Entry> {
        let item = self.item().filter(|item| !item.is_placeholder())?;
        let bytes = self.slot.shard.entries.size(self.handle?) as u32;
        Some(Entry { bytes, expires_at_ms: item.expires_at_ms })
    }
}
