//! Linearizability of a register whose writes all differ, by the zones of Gibbons and Korach,
//! "Testing Shared Memories".

use std::{collections::BTreeMap, time::Duration};

#[derive(Debug, Clone, Copy)]
pub struct Operation {
    pub key: usize,
    pub is_write: bool,
    /// 0 is the value before any write.
    pub value: u64,
    pub began: Duration,
    /// `None` if it failed. A write may then take effect at any later time.
    pub ended: Option<Duration>,
}

/// A value is its number three times over. Anything else gives one that nobody has written.
pub fn number_in(value: &[u8]) -> u64 {
    value
        .first_chunk()
        .filter(|first| first.repeat(3) == value)
        .map_or(1, |first| u64::from_be_bytes(*first))
}

pub fn violation<'h>(history: impl Iterator<Item = &'h Operation> + Clone) -> Option<String> {
    // For each value: when its write began, the first end of any of its operations, and their last start.
    let mut zones = BTreeMap::from([(0, [Duration::ZERO; 3])]);
    zones.extend(history.clone().filter(|write| write.is_write).map(|write| {
        (write.value, [write.began, write.ended.unwrap_or(Duration::MAX), write.began])
    }));
    for (read, ended) in
        history.filter_map(|read| Some((read, read.ended.filter(|_| !read.is_write)?)))
    {
        let Some([_, first_end, last_start]) =
            zones.get_mut(&read.value).filter(|zone| zone[0] <= ended)
        else {
            return Some(format!(
                "a read that ended at {ended:?} gave a value that had not been written"
            ));
        };
        *first_end = ended.min(*first_end);
        *last_start = read.began.max(*last_start);
    }
    // Each of the two values would have to come before the other.
    let pairs = zones.iter().flat_map(|a| zones.range(a.0..).skip(1).map(move |b| (a.1, b.1)));
    let clash = pairs.into_iter().find(|(a, b)| a[1] < b[2] && b[1] < a[2])?;
    Some(format!(
        "a read at about {:?} gave an older value than one that had been seen",
        clash.0[2].max(clash.1[2])
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_may_not_go_back_even_while_a_write_is_pending() {
        let is_fine = |values: [u64; 2]| {
            let at = |second| Duration::from_secs(second);
            let read = |n: usize| Operation {
                key: 0,
                is_write: false,
                value: values[n],
                began: at(2 + 2 * n as u64),
                ended: Some(at(3 + 2 * n as u64)),
            };
            violation(
                [
                    Operation { key: 0, is_write: true, value: 7, began: at(1), ended: None },
                    read(0),
                    read(1),
                ]
                .iter(),
            )
            .is_none()
        };
        assert_eq!(
            [[0, 0], [0, 7], [7, 7], [7, 0], [0, 8]].map(is_fine),
            [true, true, true, false, false]
        );
    }
}
