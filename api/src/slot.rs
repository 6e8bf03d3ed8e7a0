//! Slots: the top 14 bits of a key's ring position, and the unit in which ranges move.

use crc::{CRC_16_XMODEM, Crc, Table};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::internal;

/// A slot's number, below [`SLOT_COUNT`].
pub type Slot = u16;

/// How many slots the ring has.
pub const SLOT_COUNT: usize = 16384;

static CRC16: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

/// The key's Redis Cluster slot. If the key has a non-empty `{tag}`, only the tag counts.
#[inline]
pub fn slot_of(key: &[u8]) -> Slot {
    let tag = hash_tag(key).unwrap_or(key);
    // The table takes 16 bytes in one step, and fewer one by one. Leading zeros do not change this CRC.
    let mut padded = [0; 16];
    let whole = match tag.len() {
        6..16 => {
            padded[16 - tag.len()..].copy_from_slice(tag);
            &padded
        }
        _ => tag,
    };
    CRC16.checksum(whole) % SLOT_COUNT as u16
}

/// An object's slot in the edge pool's ring.
pub fn slot_of_object(bucket: &str, key: &str) -> Slot {
    (xxh3_64_with_seed(key.as_bytes(), xxh3_64(bucket.as_bytes())) % SLOT_COUNT as u64) as Slot
}

#[inline]
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

/// The slots from `first` to `last`, both included.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SlotRange {
    pub first: Slot,
    pub last: Slot,
}

impl SlotRange {
    /// The whole ring.
    pub const ALL: Self = Self { first: 0, last: SLOT_COUNT as Slot - 1 };

    /// The range's slots, in order.
    pub fn slots(self) -> std::ops::RangeInclusive<Slot> {
        self.first..=self.last
    }

    /// The slots that are in both ranges, if there are any.
    pub fn overlap(self, other: Self) -> Option<Self> {
        let first = self.first.max(other.first);
        let last = self.last.min(other.last);
        (first <= last).then_some(Self { first, last })
    }
}

impl From<SlotRange> for internal::SlotRange {
    fn from(range: SlotRange) -> Self {
        Self { first: range.first.into(), last: range.last.into() }
    }
}

/// A range that is backwards or runs off the ring.
#[derive(Debug, thiserror::Error)]
#[error("{0}..={1} is not a range of slots")]
pub struct BadRange(u32, u32);

impl TryFrom<&internal::SlotRange> for SlotRange {
    type Error = BadRange;

    fn try_from(
        &internal::SlotRange { first, last }: &internal::SlotRange,
    ) -> Result<Self, BadRange> {
        if first > last || last as usize >= SLOT_COUNT {
            return Err(BadRange(first, last));
        }
        Ok(Self { first: first as Slot, last: last as Slot })
    }
}

/// Whether one of `ranges`, which are in order, has the slot.
#[inline]
pub fn covers(ranges: &[SlotRange], slot: Slot) -> bool {
    let after = ranges.partition_point(|range| range.last < slot);
    ranges.get(after).is_some_and(|range| range.first <= slot)
}

/// The parts of `ranges` that lie within `slots`.
pub fn within(ranges: &[SlotRange], slots: std::ops::Range<usize>) -> Vec<SlotRange> {
    let end = slots.end.min(SLOT_COUNT);
    if slots.start >= end {
        return Vec::new();
    }
    let window = SlotRange { first: slots.start as Slot, last: (end - 1) as Slot };
    ranges.iter().filter_map(|range| range.overlap(window)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!(slot_of(b"123456789"), 0x31C3);
        assert_eq!(slot_of(b"foo"), 12182);
        assert_eq!(slot_of(b"somekey"), 11058);
    }

    #[test]
    fn padding_changes_the_slot_of_no_key() {
        for key in (0..=20).map(|length| &b"\0\xffabcdefghijklmnopqr"[..length]) {
            assert_eq!(slot_of(key), CRC16.checksum(key) % 16384);
        }
    }

    #[test]
    fn only_the_first_non_empty_tag_counts() {
        assert_eq!(slot_of(b"{user}.a"), slot_of(b"user"));
        assert_eq!(slot_of(b"a{b}{c}"), slot_of(b"b"));
        assert_eq!(slot_of(b"a{{b}}"), slot_of(b"{b"));
        assert_eq!(hash_tag(b"a{}{c}"), None);
        assert_eq!(hash_tag(b"a}{"), None);
    }
}
