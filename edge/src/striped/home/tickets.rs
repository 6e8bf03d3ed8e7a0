//! Tickets keep a commit that the network has held up from undoing a later one. Pure.
//!
//! Say that a keeper flushes a put, hears nothing, flushes it again, and then flushes a delete. If
//! the first message arrived now, the key would return. So a cohort takes a ticket from the key's
//! home just before each commit, and the home refuses it if another commit of the key has come
//! since. A sender that is still waiting takes a new ticket; one that has given up does not.

use tidecache_api::internal::Ticket;

use crate::striped::names::Name;

/// Keys share counters, which bounds the memory. A needless refusal costs one more round trip.
const COUNTERS: usize = 4096;

/// How many commits have come, for each group of keys.
pub struct Arrivals(Box<[u64]>);

impl Default for Arrivals {
    fn default() -> Self {
        Self(vec![0; COUNTERS].into())
    }
}

impl Arrivals {
    fn counter(&mut self, (_, key): &Name) -> &mut u64 {
        &mut self.0[xxhash_rust::xxh3::xxh3_64(key.name.as_bytes()) as usize % COUNTERS]
    }

    pub fn ticket(&mut self, name: &Name, epoch: u64) -> Ticket {
        Ticket { epoch, arrivals: *self.counter(name) }
    }

    /// Counts a commit, unless its ticket is out of date. The home's own commits need none.
    pub fn admit(&mut self, name: &Name, epoch: u64, ticket: Option<Ticket>) -> bool {
        let is_admitted = ticket.is_none_or(|ticket| ticket == self.ticket(name, epoch));
        *self.counter(name) += u64::from(is_admitted);
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::striped::names::name_in;

    #[test]
    fn a_ticket_ends_with_the_keys_next_commit_or_the_next_ring() {
        let mut arrivals = Arrivals::default();
        let key = name_in(0, "key");
        let ticket = Some(arrivals.ticket(&key, 1));
        assert!(arrivals.admit(&name_in(0, "other"), 1, None));
        assert!(!arrivals.admit(&key, 2, ticket));
        assert!(arrivals.admit(&key, 1, ticket));
        assert!(!arrivals.admit(&key, 1, ticket));
    }
}
