//! The rings that can follow a ring. Each has the next epoch.

use std::collections::BTreeMap;

use super::{Keeper, Member, Ring, Run};
use crate::slot::SlotRange;

/// A slot's owner and replica.
type Holders<'a> = (&'a Member, Option<&'a Member>);

fn is_same(a: &Member, b: &Member) -> bool {
    a.incarnation == b.incarnation
}

impl Ring {
    /// The same holders. Storing it reopens whatever a migration holds.
    pub fn renewed(&self) -> Self {
        Self { epoch: self.epoch.saturating_add(1), ..self.clone() }
    }

    /// The same holders, of whom exactly these may not have their leases renewed.
    pub fn fencing(&self, fenced: Vec<u64>) -> Self {
        Self { fenced, ..self.renewed() }
    }

    pub fn with_keepers(&self, keepers: Vec<Keeper>) -> Self {
        Self { keepers, ..self.renewed() }
    }

    /// This very epoch, to build the next one on, once every member that is to stay has it.
    pub fn confirmed(&self) -> Self {
        Self { quorum_floor: self.majority(), ..self.clone() }
    }

    /// This ring as the one that follows `earlier`, however many changes led from that to it.
    pub fn following(self, earlier: &Self) -> Self {
        Self { epoch: earlier.epoch.saturating_add(1), ..self }
    }

    /// `heir` owns `ranges`, or every slot if this ring is empty. Where it was the replica, the
    /// old owner takes its place.
    pub fn reassigned(&self, ranges: &[SlotRange], heir: &Member) -> Self {
        if self.members.is_empty() {
            return self.with(&[(SlotRange::ALL, (heir, None))]);
        }
        self.changed(ranges, |(owner, replica)| match replica {
            Some(replica) if is_same(replica, heir) => (heir, Some(owner)),
            _ => (heir, replica),
        })
    }

    /// `heir` owns `ranges`, and where they have no replica, the old owner stays on as that.
    pub fn shared_with(&self, ranges: &[SlotRange], heir: &Member) -> Self {
        self.changed(ranges, |(owner, replica)| (heir, replica.or(Some(owner))))
    }

    pub fn with_replica(&self, ranges: &[SlotRange], replica: Option<&Member>) -> Self {
        self.changed(ranges, |(owner, _)| (owner, replica))
    }

    /// The fenced members are gone. A slot that one owned goes to its replica, or else to `heir`.
    pub fn without_fenced(&self, heir: &Member) -> Self {
        self.changed(&[SlotRange::ALL], |(owner, replica)| {
            let replica = replica.filter(|replica| !self.is_fenced(replica.incarnation));
            match self.is_fenced(owner.incarnation) {
                true => (replica.unwrap_or(heir), None),
                false => (owner, replica),
            }
        })
    }

    fn changed<'a>(
        &'a self,
        ranges: &[SlotRange],
        change: impl Fn(Holders<'a>) -> Holders<'a>,
    ) -> Self {
        let mut ranges = ranges.to_vec();
        ranges.sort_by_key(|range| range.first);
        let mut parts = Vec::with_capacity(self.ranges.len() + 2 * ranges.len());
        for (whole, owner, replica) in self.holdings() {
            let mut first = whole.first;
            for range in &ranges {
                let Some(changed) = range.overlap(SlotRange { first, ..whole }) else { continue };
                if first < changed.first {
                    parts.push((SlotRange { first, last: changed.first - 1 }, (owner, replica)));
                }
                parts.push((changed, change((owner, replica))));
                first = changed.last + 1;
            }
            if first <= whole.last {
                parts.push((SlotRange { first, ..whole }, (owner, replica)));
            }
        }
        self.with(&parts)
    }

    /// Neighbouring parts with the same holders become one range, and a member with none leaves.
    fn with(&self, parts: &[(SlotRange, Holders)]) -> Self {
        let mut next = Self { members: Vec::new(), ranges: Vec::new(), ..self.renewed() };
        let mut places = BTreeMap::new();
        let ids = |(owner, replica): Holders| (owner.incarnation, replica.map(|r| r.incarnation));
        for run in parts.chunk_by(|a, b| ids(a.1) == ids(b.1)) {
            let mut place = |member: &Member| {
                *places.entry(member.incarnation).or_insert_with(|| {
                    next.members.push(member.clone());
                    next.members.len() as u16 - 1
                })
            };
            let (range, (owner, replica)) = run[run.len() - 1];
            let run = Run(range.last, place(owner), replica.map(place));
            next.ranges.push(run);
        }
        next.fenced.retain(|incarnation| places.contains_key(incarnation));
        // One that has left may not know it, and could still vote under an earlier ring.
        let left = self.members.iter().filter(|member| !places.contains_key(&member.incarnation));
        next.quorum_floor = self.quorum_floor.saturating_sub(left.count()).min(next.majority());
        next
    }
}
