//! Sums of chunks times constants, with the widest vectors that the processor has.
//!
//! A byte's product with a constant is the sum of its two nibbles' products, and a byte shuffle
//! looks up sixteen or more of those at once (Plank, Greenan and Miller, "Screaming Fast Galois
//! Field Arithmetic Using Intel SIMD Instructions").

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod gfni;
#[cfg(target_arch = "aarch64")]
mod neon;

use crate::{Code, Source, Target, field};

/// The targets of one pass over the sources. More would not fit in the registers.
const TARGETS_AT_ONCE: usize = 4;
/// What a vector kernel takes at a time.
const STEP_BYTES: usize = 64;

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

/// Fills a prefix of the sums, and returns its length.
type Kernel<const N: usize> = fn(&[Term<N>], &mut [&mut [u8]; N]) -> usize;

/// The kernels that this processor has, fastest first.
fn kernels<const N: usize>() -> impl Iterator<Item = (&'static str, Kernel<N>)> {
    let all: [(_, Kernel<N>, _); _] = [
        #[cfg(target_arch = "x86_64")]
        ("gfni", gfni::sum, gfni::is_there()),
        #[cfg(target_arch = "x86_64")]
        ("avx2", avx2::sum, avx2::is_there()),
        #[cfg(target_arch = "aarch64")]
        ("neon", neon::sum, neon::is_there()),
        ("portable", |terms, sums| portable_sum(terms, sums, 0), true),
    ];
    all.into_iter().filter_map(|(name, kernel, is_there)| is_there.then_some((name, kernel)))
}

fn fastest<const N: usize>() -> (&'static str, Kernel<N>) {
    kernels().next().expect("every processor has the portable one")
}

/// The bytes, in whole steps, that every source and sum has.
fn whole_steps<const N: usize>(terms: &[Term<N>], sums: &[&mut [u8]; N]) -> usize {
    let lengths = terms.iter().map(|(source, _)| source.len()).chain(sums.iter().map(|s| s.len()));
    lengths.min().unwrap_or(0) / STEP_BYTES * STEP_BYTES
}

pub fn name() -> &'static str {
    fastest::<1>().0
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
    let done = fastest().1(&terms, &mut sums);
    portable_sum(&terms, &mut sums, done);
}

/// Fills the sums from byte `from` on, and returns their length.
fn portable_sum<const N: usize>(
    terms: &[Term<N>],
    sums: &mut [&mut [u8]; N],
    from: usize,
) -> usize {
    for (n, sum) in sums.iter_mut().enumerate() {
        sum[from..].fill(0);
        for (source, products) in terms {
            let pairs = sum[from..].iter_mut().zip(&source[from..]);
            pairs.for_each(|(sum, &byte)| *sum ^= products[n].times(byte));
        }
    }
    sums[0].len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_multiplies_every_pair_of_bytes_and_adds_up_its_terms() {
        let (up, down): (Vec<u8>, Vec<u8>) = (0..=255).map(|byte| (byte, !byte)).unzip();
        for (constant, (name, kernel)) in (0..=255).flat_map(|c| kernels().map(move |k| (c, k))) {
            let [a, b] = [constant, !constant].map(Products::of);
            let mut sums = [[1; 256]; 2];
            let terms = [(&up[..], [a, b]), (&down[..], [Products::of(0), a])];
            assert_eq!(kernel(&terms, &mut sums.each_mut().map(|sum| &mut sum[..])), 256);
            for byte in 0..=255 {
                let second = field::multiply(!constant, byte) ^ field::multiply(constant, !byte);
                let wanted = [field::multiply(constant, byte), second];
                assert_eq!(sums.map(|sum| sum[usize::from(byte)]), wanted, "{name}");
            }
        }
    }
}
