//! Turns a share of a cohort into ranges of slots, from the load of each slot.

use tidecache_api::{
    internal::SlotLoadsResponse,
    slot::{SLOT_COUNT, Slot, SlotRange},
};

/// How much of a cohort to move.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Share {
    All,
    Half(Measure),
    Slots(usize),
    /// Move as many slots as stay within both amounts, and at least one.
    UpTo {
        bytes: f64,
        rate: f64,
    },
}

/// What a half is half of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Measure {
    Bytes,
    Rate,
    Slots,
}

impl Measure {
    fn of(self, slot: Slot, loads: &SlotLoadsResponse) -> f64 {
        let slot = usize::from(slot);
        match self {
            Self::Bytes => loads.bytes.get(slot).map_or(0.0, |&bytes| bytes as f64),
            Self::Rate => loads.requests_per_second.get(slot).map_or(0.0, |&rate| rate.into()),
            Self::Slots => 1.0,
        }
    }
}

impl Share {
    /// The part of `owned` to move, in slot order.
    pub fn cut(self, owned: &[SlotRange], loads: &SlotLoadsResponse) -> Vec<SlotRange> {
        match self {
            Self::All => owned.to_vec(),
            // The trace of weight puts a cut in the middle of a run of empty slots.
            Self::Half(measure) => half(owned, |slot| measure.of(slot, loads) + 1e-6),
            Self::Slots(count) => {
                let ones = SlotLoadsResponse { bytes: vec![1; SLOT_COUNT], ..Default::default() };
                up_to(owned, &ones, count as f64, 0.0)
            }
            Self::UpTo { bytes, rate } => up_to(owned, loads, bytes, rate),
        }
    }
}

/// The fullest range up to its median. If that range is under half of the cohort, half of it
/// would be too little relief, so whole ranges go instead and no new one is made.
fn half(owned: &[SlotRange], weight: impl Fn(Slot) -> f64) -> Vec<SlotRange> {
    let mut ranges: Vec<(SlotRange, f64)> =
        owned.iter().map(|&range| (range, range.slots().map(&weight).sum())).collect();
    ranges.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut wanted = ranges.iter().map(|(_, weight)| weight).sum::<f64>() / 2.0;
    match ranges[..] {
        [(fullest, total), ..] if total >= wanted && fullest.first < fullest.last => {
            let mut below = 0.0;
            let imbalances = (fullest.first..fullest.last).map(|slot| {
                below += weight(slot);
                (slot, (total / 2.0 - below).abs())
            });
            let median = imbalances.min_by(|a, b| a.1.total_cmp(&b.1));
            median.map(|(last, _)| SlotRange { last, ..fullest }).into_iter().collect()
        }
        _ => {
            ranges.retain(|&(_, weight)| {
                let fits = weight <= wanted;
                wanted -= if fits { weight } else { 0.0 };
                fits
            });
            ranges.sort_by_key(|(range, _)| range.first);
            ranges.into_iter().map(|(range, _)| range).collect()
        }
    }
}

fn up_to(
    owned: &[SlotRange],
    loads: &SlotLoadsResponse,
    mut bytes: f64,
    mut rate: f64,
) -> Vec<SlotRange> {
    let mut taken: Vec<SlotRange> = Vec::new();
    for slot in owned.iter().flat_map(|range| range.slots()) {
        bytes -= Measure::Bytes.of(slot, loads);
        rate -= Measure::Rate.of(slot, loads);
        match taken.last_mut() {
            Some(_) if bytes < 0.0 || rate < 0.0 => break,
            Some(range) if range.last + 1 == slot => range.last = slot,
            _ => taken.push(SlotRange { first: slot, last: slot }),
        }
    }
    taken
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cut(share: Share, owned: &[(Slot, Slot)]) -> Vec<(Slot, Slot)> {
        let loads = SlotLoadsResponse {
            bytes: vec![10, 10, 10, 10, 10, 10, 10, 70, 0, 0],
            requests_per_second: vec![5.0, 5.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 2.0, 2.0],
        };
        let owned: Vec<_> = owned.iter().map(|&(first, last)| SlotRange { first, last }).collect();
        share.cut(&owned, &loads).iter().map(|range| (range.first, range.last)).collect()
    }

    #[test]
    fn the_fullest_range_is_cut_at_the_median_of_the_measure() {
        let halves = [Measure::Bytes, Measure::Rate, Measure::Slots]
            .map(|by| cut(Share::Half(by), &[(0, 9)]));
        assert_eq!(halves, [[(0, 6)], [(0, 1)], [(0, 4)]]);
        assert_eq!(cut(Share::Half(Measure::Bytes), &[(0, 0), (2, 5)]), [(2, 3)]);
        assert_eq!(cut(Share::Half(Measure::Bytes), &[(100, 199)]), [(100, 149)]);
    }

    #[test]
    fn a_fragmented_cohort_gives_whole_ranges() {
        assert_eq!(
            cut(Share::Half(Measure::Bytes), &[(0, 0), (2, 2), (4, 4), (6, 6)]),
            [(0, 0), (2, 2)]
        );
        assert_eq!(cut(Share::Half(Measure::Bytes), &[(0, 1), (7, 7)]), [(0, 1)]);
    }

    #[test]
    fn a_limited_share_stops_at_either_limit_but_takes_one_slot() {
        let up_to = |bytes, rate| cut(Share::UpTo { bytes, rate }, &[(0, 1), (3, 9)]);
        assert_eq!(up_to(45.0, 99.0), [(0, 1), (3, 4)]);
        assert_eq!(up_to(999.0, 11.0), [(0, 1), (3, 3)]);
        assert_eq!(up_to(1.0, 1.0), [(0, 0)]);
    }
}
