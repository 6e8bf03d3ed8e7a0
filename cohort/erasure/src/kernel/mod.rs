//! Sums of chunks times constants, with the widest vectors that the processor has.
//!
//! A byte's product with a constant is the sum of its two nibbles' products, and a byte shuffle
//! looks up sixteen or more of those at once (Plank, Greenan and Miller, "Screaming Fast Galois
//! Field Arithmetic Using Intel SIMD Instructions").

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "aarch64")]
mod neon;

#[cfg(target_arch = "x86_64")]
use self::avx2 as vector;
#[cfg(target_arch = "aarch64")]
use self::neon as vector;
use crate::{Code, Source, Target, field};

/// The targets of one pass over the sources. More would not fit in the registers.
const TARGETS_AT_ONCE: usize = 4;

/// One constant's products with each value of the low nibble, and of the high one.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Products {
    low: [u8; 16],
    high: [u8; 16],
}

impl Products {
    fn of(constant: u8) -> Self {
        let times =
            |shift: u8| std::array::from_fn(|n| field::multiply(constant, (n as u8) << shift));
        Self { low: times(0), high: times(4) }
    }

    fn times(&self, byte: u8) -> u8 {
        self.low[usize::from(byte & 15)] ^ self.high[usize::from(byte >> 4)]
    }
}

/// A source, with its constant for each of N targets.
type Term<'a, const N: usize> = (&'a [u8], [Products; N]);

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
mod vector {
    pub fn name() -> Option<&'static str> {
        None
    }

    pub(super) fn sum<const N: usize>(_: &[super::Term<N>], _: &mut [&mut [u8]; N]) -> usize {
        0
    }
}

pub fn name() -> &'static str {
    vector::name().unwrap_or("portable")
}

pub fn derive(_: Code, sources: &[Source], targets: &mut [Target]) {
    for group in targets.chunks_mut(TARGETS_AT_ONCE) {
        match group {
            [a] => pass(sources, [a]),
            [a, b] => pass(sources, [a, b]),
            [a, b, c] => pass(sources, [a, b, c]),
            [a, b, c, d] => pass(sources, [a, b, c, d]),
            _ => unreachable!("a group has one to {TARGETS_AT_ONCE} targets"),
        }
    }
}

fn pass<const N: usize>(sources: &[Source], targets: [&mut Target; N]) {
    let indexes = sources.iter().map(|&(index, _)| index);
    let products = |source| {
        std::array::from_fn(|n| Products::of(field::weight(source, indexes.clone(), targets[n].0)))
    };
    let terms: Vec<Term<N>> =
        sources.iter().map(|&(index, bytes)| (bytes, products(index))).collect();
    let mut sums = targets.map(|(_, bytes)| &mut **bytes);
    let done = vector::sum(&terms, &mut sums);
    portable_sum(&terms, &mut sums, done);
}

/// Fills the sums from byte `from` on.
fn portable_sum<const N: usize>(terms: &[Term<N>], sums: &mut [&mut [u8]; N], from: usize) {
    for (n, sum) in sums.iter_mut().enumerate() {
        sum[from..].fill(0);
        for (source, products) in terms {
            let pairs = sum[from..].iter_mut().zip(&source[from..]);
            pairs.for_each(|(sum, &byte)| *sum ^= products[n].times(byte));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vectors_and_the_fallback_multiply_every_pair_of_bytes_alike() {
        let bytes: Vec<u8> = (0..=255).collect();
        for constant in 0..=255 {
            let wanted: Vec<_> = bytes.iter().map(|&b| field::multiply(constant, b)).collect();
            let terms = [(&bytes[..], [Products::of(constant)])];
            let (mut fast, mut slow) = (vec![1; 256], vec![1; 256]);
            let done = vector::sum(&terms, &mut [&mut fast]);
            portable_sum(&terms, &mut [&mut slow], 0);
            assert_eq!(done, if vector::name().is_some() { 256 } else { 0 });
            assert_eq!((&fast[..done], &slow), (&wanted[..done], &wanted));
        }
    }
}
