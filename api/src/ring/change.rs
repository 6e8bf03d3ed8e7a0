//! The rings that can follow a ring. Each has the next epoch.

use std::collections::BTreeMap;

use super::{Keeper, Member, Ring, Run};
use crate::slot::{SLOT_COUNT, Slot, SlotRange};

/// A slot's owner and replica.
type Holders<'a> = (&'a Member, Option<&'a Member>);

fn is_same(a: &Member, b: &Member) -> bool {
    a.incarnation == b.incarnation
}

impl Ring {
    /// The same holders. Storing it abandons any migration in progress.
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

    /// `heir` owns `ranges`, or every slot if this ring is empty. Where it was the replica, the
    /// old owner takes its place.
    pub fn reassigned(&self, ranges: &[SlotRange], heir: &Member) -> Self {
        if self.members.is_empty() {
            return self.with(&vec![(heir, None); SLOT_COUNT]);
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
        let mut slots = Vec::with_capacity(SLOT_COUNT);
        for (range, owner, replica) in self.holdings() {
            slots.resize(usize::from(range.last) + 1, (owner, replica));
        }
        for slot in ranges.iter().flat_map(|range| range.slots()) {
            slots.get_mut(usize::from(slot)).into_iter().for_each(|slot| *slot = change(*slot));
        }
        self.with(&slots)
    }

    /// Neighbouring slots with the same holders become one range, and a member with none leaves.
    fn with(&self, slots: &[Holders]) -> Self {
        let mut next = Self { members: Vec::new(), ranges: Vec::new(), ..self.renewed() };
        let (mut places, mut end) = (BTreeMap::new(), 0);
        let ids = |(owner, replica): &Holders| (owner.incarnation, replica.map(|r| r.incarnation));
        for run in slots.chunk_by(|a, b| ids(a) == ids(b)) {
            let mut place = |member: &Member| {
                *places.entry(member.incarnation).or_insert_with(|| {
                    next.members.push(member.clone());
                    next.members.len() as u16 - 1
                })
            };
            let (owner, replica) = run[0];
            end += run.len();
            let run = Run((end - 1) as Slot, place(owner), replica.map(place));
            next.ranges.push(run);
        }
        next.fenced.retain(|incarnation| places.contains_key(incarnation));
        // One that has left may not know it, and could still vote under an earlier ring.
        let left = self.members.iter().filter(|member| !places.contains_key(&member.incarnation));
        next.quorum_floor = self.quorum_floor.saturating_sub(left.count()).min(next.majority());
        next
    }
}
