//! The ring: which cohorts hold each slot. `docs/architecture.md` gives its stored format.

mod change;

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::{
    internal,
    slot::{Slot, SlotRange},
    v1,
};

const FORMAT_VERSION: u32 = 1;

/// One epoch's assignment of slots to cohorts. It is empty, or it covers every slot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Ring {
    version: u32,
    cluster_id: String,
    epoch: u64,
    members: Vec<Member>,
    /// Ascending.
    ranges: Vec<Run>,
    /// The incarnations of members whose leases are being left to run out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    fenced: Vec<u64>,
    #[serde(default)]
    quorum_floor: usize,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    keepers: Vec<Keeper>,
}

/// The disk that has a bucket's dirty data. It outlives its process, and need not be a member's.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Keeper {
    pub bucket: String,
    pub cohort: String,
    pub disk: String,
    /// Higher than any that the disk has ended.
    pub term: u64,
    /// The control address at which it was last heard.
    pub address: SocketAddr,
    /// The keeper is to flush, and end its term.
    pub is_leaving: bool,
}

/// A range's last slot, and the places in `members` of its owner and its replica.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Run(Slot, u16, #[serde(default, skip_serializing_if = "Option::is_none")] Option<u16>);

/// A cohort process that holds at least one range.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    /// Drawn at random when the process starts, so a restarted cohort is another member.
    pub incarnation: u64,
    pub host: IpAddr,
    pub ports: Ports,
}

/// Where a cohort listens.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ports {
    pub control: u16,
    pub hop: u16,
    pub grpc: u16,
    #[serde(default)]
    pub resp: u16,
    #[serde(default)]
    pub memcached: u16,
    #[serde(default)]
    pub s3: u16,
}

/// Why a stored ring cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error("the ring is not valid: {0}")]
    Json(#[from] serde_json::Error),
    #[error("the ring has format version {0}, and this release reads version {FORMAT_VERSION}")]
    Version(u32),
    #[error("the ring's ranges do not give each slot one owner")]
    Ranges,
}

impl Ring {
    /// Epoch 0, in which nobody owns anything.
    pub fn empty(cluster_id: &str) -> Self {
        Self {
            version: FORMAT_VERSION,
            cluster_id: cluster_id.to_owned(),
            epoch: 0,
            members: Vec::new(),
            ranges: Vec::new(),
            fenced: Vec::new(),
            quorum_floor: 0,
            keepers: Vec::new(),
        }
    }

    /// Reads the stored format.
    pub fn decode(text: &str) -> Result<Self, DecodeError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let Versioned { version } = serde_json::from_str(text)?;
        if version != FORMAT_VERSION {
            return Err(DecodeError::Version(version));
        }
        let ring: Self = serde_json::from_str(text)?;
        let is_known = |place: u16| usize::from(place) < ring.members.len();
        let has_holders = |&Run(_, owner, replica): &Run| {
            is_known(owner) && replica.is_none_or(|replica| is_known(replica) && replica != owner)
        };
        let valid = ring.ranges.is_sorted_by(|a, b| a.0 < b.0)
            && ring.ranges.iter().all(has_holders)
            && ring
                .ranges
                .last()
                .map_or(ring.members.is_empty(), |run| run.0 == SlotRange::ALL.last);
        valid.then_some(ring).ok_or(DecodeError::Ranges)
    }

    /// Writes the stored format.
    pub fn encode(&self) -> String {
        serde_json::to_string(self).expect("a ring holds only strings, numbers and lists")
    }

    pub fn cluster_id(&self) -> &str {
        &self.cluster_id
    }

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// Every range in slot order, with its owner's place in [`Self::members`].
    pub fn ranges(&self) -> impl Iterator<Item = (SlotRange, usize)> + '_ {
        self.ranges.iter().scan(0, |first, &Run(last, owner, _)| {
            let range = SlotRange { first: std::mem::replace(first, last + 1), last };
            Some((range, usize::from(owner)))
        })
    }

    /// The ranges that one process owns.
    pub fn ranges_of(&self, incarnation: u64) -> impl Iterator<Item = SlotRange> + '_ {
        self.ranges()
            .filter(move |&(_, owner)| self.members[owner].incarnation == incarnation)
            .map(|(range, _)| range)
    }

    /// The slot's owner, as a place in [`Self::members`]. Only the empty ring has none.
    #[inline]
    pub fn owner_of(&self, slot: Slot) -> Option<usize> {
        let range = self.ranges.partition_point(|run| run.0 < slot);
        self.ranges.get(range).map(|run| usize::from(run.1))
    }

    pub fn owner(&self, slot: Slot) -> Option<&Member> {
        self.owner_of(slot).map(|place| &self.members[place])
    }

    /// Every range in slot order, with its owner and its replica.
    pub fn holdings(&self) -> impl Iterator<Item = (SlotRange, &Member, Option<&Member>)> {
        self.ranges().zip(&self.ranges).map(|((range, owner), run)| {
            (range, &self.members[owner], run.2.map(|place| &self.members[usize::from(place)]))
        })
    }

    /// The parts of one range in slot order, each with its owner and its replica.
    pub fn holdings_in(
        &self,
        range: SlotRange,
    ) -> impl Iterator<Item = (SlotRange, &Member, Option<&Member>)> {
        let start = self.ranges.partition_point(|run| run.0 < range.first);
        let mut first = range.first;
        self.ranges[start..].iter().map_while(move |&Run(last, owner, replica)| {
            let part = SlotRange { first, last }.overlap(range)?;
            first = last + 1;
            let member = |place: u16| &self.members[usize::from(place)];
            Some((part, member(owner), replica.map(member)))
        })
    }

    pub fn has_member(&self, incarnation: u64) -> bool {
        self.members.iter().any(|member| member.incarnation == incarnation)
    }

    pub fn keepers(&self) -> &[Keeper] {
        &self.keepers
    }

    pub fn keeper(&self, bucket: &str) -> Option<&Keeper> {
        self.keepers.iter().find(|keeper| keeper.bucket == bucket)
    }

    pub fn fenced(&self) -> &[u64] {
        &self.fenced
    }

    pub fn is_fenced(&self, incarnation: u64) -> bool {
        self.fenced.contains(&incarnation)
    }

    /// How many members must vouch for this ring to renew leases without the ring's store.
    pub fn majority(&self) -> usize {
        self.members.len() / 2 + 1
    }

    /// The fewest of its members that could renew leases, under this ring or under any earlier
    /// one that some member may still have.
    pub fn quorum_floor(&self) -> usize {
        self.quorum_floor
    }
}

impl Member {
    /// Keeps 53 of the random bits, which survive any JSON tool that the stored ring passes
    /// through.
    pub fn incarnation_from(random: u64) -> u64 {
        random >> 11
    }

    pub fn control(&self) -> SocketAddr {
        self.address(self.ports.control)
    }

    /// The address of one of its ports.
    pub fn address(&self, port: u16) -> SocketAddr {
        SocketAddr::new(self.host, port)
    }
}

impl From<&Ring> for v1::Ring {
    fn from(ring: &Ring) -> Self {
        let ranges = ring.ranges().map(|(range, owner)| {
            let member = &ring.members[owner];
            v1::RingRange {
                first_slot: range.first.into(),
                last_slot: range.last.into(),
                cohort: member.name.clone(),
                grpc_address: member.address(member.ports.grpc).to_string(),
            }
        });
        Self { epoch: ring.epoch, ranges: ranges.collect(), reads_through: false }
    }
}

impl From<Ports> for internal::Ports {
    fn from(Ports { control, hop, grpc, resp, memcached, s3 }: Ports) -> Self {
        Self {
            control: control.into(),
            hop: hop.into(),
            grpc: grpc.into(),
            resp: resp.into(),
            memcached: memcached.into(),
            s3: s3.into(),
        }
    }
}

impl From<internal::Ports> for Ports {
    fn from(internal::Ports { control, hop, grpc, resp, memcached, s3 }: internal::Ports) -> Self {
        Self {
            control: control as u16,
            hop: hop as u16,
            grpc: grpc as u16,
            resp: resp as u16,
            memcached: memcached as u16,
            s3: s3 as u16,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(incarnation: u64) -> Member {
        let ports = Ports { control: 1, hop: 2, grpc: 3, ..Ports::default() };
        Member { name: format!("c{incarnation}"), incarnation, host: [127, 0, 0, 1].into(), ports }
    }

    fn split() -> Ring {
        let whole = Ring::empty("id").reassigned(&[SlotRange::ALL], &member(1));
        whole.reassigned(&[SlotRange { first: 100, last: 199 }], &member(2))
    }

    #[test]
    fn a_slot_belongs_to_the_first_range_that_ends_at_or_after_it() {
        let owners = [0, 99, 100, 199, 200, 16383].map(|slot| split().owner_of(slot));
        assert_eq!(owners, [0, 0, 1, 1, 0, 0].map(Some));
        assert_eq!(Ring::empty("id").owner_of(0), None);
    }

    #[test]
    fn giving_a_range_back_joins_its_neighbours_and_drops_the_member() {
        let merged = split().reassigned(&[SlotRange { first: 100, last: 199 }], &member(1));
        assert_eq!(merged.ranges().collect::<Vec<_>>(), [(SlotRange::ALL, 0)]);
        assert_eq!((merged.members(), merged.epoch()), (&[member(1)][..], 3));
    }

    #[test]
    fn a_replica_takes_over_from_a_fenced_owner_and_a_slot_with_none_goes_to_the_heir() {
        let ring = split().with_replica(&[SlotRange { first: 0, last: 49 }], Some(&member(3)));
        assert_eq!(Ring::decode(&ring.encode()).unwrap(), ring);
        let next = ring.fencing(vec![1]).without_fenced(&member(2));
        let holders =
            next.holdings().map(|(range, owner, replica)| (range.last, owner.incarnation, replica));
        assert_eq!(Vec::from_iter(holders), [(49, 3, None), (16383, 2, None)]);
        assert!(next.fenced().is_empty());
    }

    #[test]
    fn the_quorum_floor_allows_for_earlier_rings_until_all_have_this_one() {
        let third = [SlotRange { first: 0, last: 9 }];
        let three = split().confirmed().reassigned(&third, &member(3));
        let two = three.reassigned(&third, &member(1));
        let floors = [&three, &two, &two.renewed(), &two.confirmed()].map(Ring::quorum_floor);
        assert_eq!(floors, [2, 1, 1, 2]);
    }

    #[test]
    fn the_most_cohorts_with_a_range_for_each_slot_fit_a_config_map() {
        let host = "2001:db8:ffff:ffff:ffff:ffff:ffff:ffff".parse().unwrap();
        let ports =
            Ports { control: 7402, hop: 7403, grpc: 7400, resp: 6379, memcached: 11211, s3: 9000 };
        let member =
            |n: u64| Member { name: "n".repeat(52), incarnation: (1 << 53) - n, host, ports };
        let ranges = SlotRange::ALL.slots().map(|slot| Run(slot, 1023, Some(1024))).collect();
        let ring = Ring { members: (1..=1025).map(member).collect(), ranges, ..Ring::empty("id") };
        assert!(ring.encode().len() < 600_000);
    }

    #[test]
    fn format_version_1_stays_readable() {
        let stored = r#"{"version":1,"clusterId":"id","epoch":2,"members":[
            {"name":"c1","incarnation":1,"host":"127.0.0.1","ports":{"control":1,"hop":2,"grpc":3}},
            {"name":"c2","incarnation":2,"host":"127.0.0.1","ports":{"control":1,"hop":2,"grpc":3}}],
            "ranges":[[99,0],[199,1],[16383,0]]}"#;
        assert_eq!(Ring::decode(stored).unwrap(), split());
        assert!(split().encode().starts_with(r#"{"version":1,"#));
    }

    #[test]
    fn a_damaged_or_newer_ring_is_refused() {
        let stored = split().encode();
        for (from, to) in [("[199,1]", "[99,1]"), ("[199,1]", "[199,2]"), ("16383", "65535")] {
            assert!(matches!(Ring::decode(&stored.replace(from, to)), Err(DecodeError::Ranges)));
        }
        assert!(matches!(Ring::decode(r#"{"version":2}"#), Err(DecodeError::Version(2))));
    }
}
