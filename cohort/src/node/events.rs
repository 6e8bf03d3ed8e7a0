//! What a cohort tells those who listen: messages, and which keys have changed.

use tidecache_api::{
    events::Event,
    tenant::{KeySpace, TenantId},
};

use super::Node;

impl Node {
    /// Returns how many subscriptions the message is for.
    pub(super) fn publish(
        &self,
        tenant: TenantId,
        channel: &[u8],
        message: &[u8],
        is_sharded: bool,
    ) -> i64 {
        self.hub.deliver(&Event::Message { realm: tenant.number(), is_sharded, channel, message })
            as i64
    }

    /// Call it after the change, and before the slot is unlocked.
    #[inline]
    pub(super) fn tell_of_change(&self, space: KeySpace, key: &[u8], writer: u64) {
        if self.hub.has_prefixes() {
            self.hub.deliver(&Event::Changed { realm: space.family(), key, writer });
        }
    }

    /// Tells of the keys that have expired or been evicted, and says whether anybody listens. While
    /// somebody does, call it often. Call it too as soon as somebody begins to.
    pub fn tell_of_departures(&self) -> bool {
        let is_watched = self.hub.has_prefixes();
        match self.store.take_departures(is_watched) {
            Some(keys) => keys.iter().for_each(|(space, key)| self.tell_of_change(*space, key, 0)),
            None => _ = self.hub.deliver(&Event::AllChanged(None)),
        }
        is_watched
    }
}
