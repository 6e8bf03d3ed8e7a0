//! The kernel for x86-64 with AVX-512 and GFNI, which multiplies 64 bytes in one instruction.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::{STEP_BYTES, Term, whole_steps};

pub fn is_there() -> bool {
    is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("gfni")
}

pub(super) fn sum<const N: usize>(terms: &[Term<N>], sums: &mut [&mut [u8]; N]) -> usize {
    if !is_there() {
        return 0;
    }
    let length = whole_steps(terms, sums);
    // SAFETY: the processor has both features, and no slice is shorter than `length`.
    unsafe { sum_steps(terms, sums, length) };
    length
}

/// # Safety
/// `length` is a multiple of [`STEP_BYTES`], and no source or sum is shorter.
#[target_feature(enable = "avx512f,gfni")]
unsafe fn sum_steps<const N: usize>(terms: &[Term<N>], sums: &mut [&mut [u8]; N], length: usize) {
    let matrices: Vec<_> =
        terms.iter().map(|(_, products)| products.map(|products| matrix(&products))).collect();
    let sums = sums.each_mut().map(|sum| sum.as_mut_ptr());
    for offset in (0..length).step_by(STEP_BYTES) {
        let mut totals = [_mm512_setzero_si512(); N];
        for ((source, _), matrices) in terms.iter().zip(&matrices) {
            // SAFETY: a whole step lies within the source.
            let bytes = unsafe { _mm512_loadu_si512(source.as_ptr().add(offset).cast()) };
            for (total, &matrix) in totals.iter_mut().zip(matrices) {
                let product = _mm512_gf2p8affine_epi64_epi8::<0>(bytes, _mm512_set1_epi64(matrix));
                *total = _mm512_xor_si512(*total, product);
            }
        }
        for (sum, total) in sums.iter().zip(totals) {
            // SAFETY: a whole step lies within the sum, which is borrowed exclusively.
            unsafe { _mm512_storeu_si512(sum.add(offset).cast(), total) };
        }
    }
}

/// The product as a matrix of bits. Its highest byte says which bits add up to a product's lowest.
fn matrix(products: &super::Products) -> i64 {
    let row = |bit: usize| {
        (0..8).fold(0, |row, column| row | (products.times(1 << column) >> bit & 1) << column)
    };
    i64::from_be_bytes(std::array::from_fn(row))
}
