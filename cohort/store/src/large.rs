//! Where values live that are too long for a cell.
//!
//! Linux allows a process 65,530 mappings, so values share them. Each mapping is cut into *bays* of
//! one size, a power of two, and a value takes the smallest bay that fits. Only the pages that it
//! fills are resident: a value of 132 KiB has a bay of 256 KiB, and costs 132 KiB.

use std::io;

use slab::Slab;

use crate::region::{Region, page_bytes};

/// A full cohort of 64 GiB then has some 2,000 mappings of this kind.
const MAPPING_BYTES: usize = 64 << 20;

struct Mapping {
    region: Region,
    bay_bytes: usize,
    /// Where each unused bay starts.
    vacant: Vec<usize>,
}

#[derive(Clone, Copy)]
struct Value {
    mapping: usize,
    start: usize,
    length: usize,
}

/// The long values of one shard, by number.
#[derive(Default)]
pub struct LargeValues {
    mappings: Slab<Mapping>,
    values: Slab<Value>,
    resident_bytes: usize,
}

fn in_pages(bytes: usize) -> usize {
    bytes.next_multiple_of(page_bytes())
}

impl LargeValues {
    /// The memory that they keep resident.
    #[inline]
    pub fn charge(&self) -> usize {
        self.resident_bytes
    }

    #[inline]
    pub fn get(&self, number: usize) -> &[u8] {
        let Value { mapping, start, length } = self.values[number];
        &self.mappings[mapping].region[start..][..length]
    }

    /// The memory that removing the value would free.
    pub fn weight(&self, number: usize) -> usize {
        in_pages(self.values[number].length)
    }

    pub fn insert(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (mapping, start) = self.take_bay(in_pages(bytes.len()).next_power_of_two())?;
        self.mappings[mapping].region.write_fresh(start, bytes);
        self.resident_bytes += in_pages(bytes.len());
        Ok(self.values.insert(Value { mapping, start, length: bytes.len() }))
    }

    /// Replaces a value where it lies, if the new one takes as many pages.
    pub fn overwrite(&mut self, number: usize, bytes: &[u8]) -> bool {
        let value = &mut self.values[number];
        let fits = in_pages(value.length) == in_pages(bytes.len());
        if fits {
            value.length = bytes.len();
            self.mappings[value.mapping].region[value.start..][..bytes.len()]
                .copy_from_slice(bytes);
        }
        fits
    }

    pub fn remove(&mut self, number: usize) {
        let value = self.values.remove(number);
        self.resident_bytes -= in_pages(value.length);
        let mapping = &mut self.mappings[value.mapping];
        mapping.vacant.push(value.start);
        if mapping.vacant.len() * mapping.bay_bytes == mapping.region.len() {
            self.mappings.remove(value.mapping);
        } else {
            mapping.region.release(value.start..value.start + in_pages(value.length));
        }
    }

    /// The first mappings are filled first, which lets the later ones empty.
    fn take_bay(&mut self, bay_bytes: usize) -> io::Result<(usize, usize)> {
        let suitable = self.mappings.iter_mut().filter(|(_, other)| other.bay_bytes == bay_bytes);
        let mut bays = suitable.filter_map(|(n, mapping)| Some((n, mapping.vacant.pop()?)));
        if let Some(bay) = bays.next() {
            return Ok(bay);
        }
        let region = Region::new(MAPPING_BYTES.max(bay_bytes))?;
        let vacant = (bay_bytes..region.len()).step_by(bay_bytes).rev().collect();
        Ok((self.mappings.insert(Mapping { region, bay_bytes, vacant }), 0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_share_mappings_however_they_are_removed() {
        let mut large = LargeValues::default();
        let value = |n: usize| vec![n as u8; (132 << 10) + n];
        let numbers = Vec::from_iter((0..600).map(|n| large.insert(&value(n)).unwrap()));
        numbers.iter().step_by(2).for_each(|&number| large.remove(number));
        assert_eq!(large.mappings.len(), 3);
        for (n, &number) in numbers.iter().enumerate().skip(1).step_by(2) {
            assert!(large.get(number) == value(n));
            large.remove(number);
        }
        assert_eq!((large.mappings.len(), large.charge()), (0, 0));
    }
}
