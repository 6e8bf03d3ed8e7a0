//! The kernel for x86-64.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::{STEP_BYTES, Term, whole_steps};

pub fn is_there() -> bool {
    is_x86_feature_detected!("avx2")
}

pub(super) fn sum<const N: usize>(terms: &[Term<N>], sums: &mut [&mut [u8]; N]) -> usize {
    if !is_there() {
        return 0;
    }
    let length = whole_steps(terms, sums);
    // SAFETY: the processor has AVX2, and no slice is shorter than `length`.
    unsafe { sum_steps(terms, sums, length) };
    length
}

/// Two vectors a step, so that each table is loaded half as often.
///
/// # Safety
/// `length` is a multiple of [`STEP_BYTES`], and no source or sum is shorter.
#[target_feature(enable = "avx2")]
unsafe fn sum_steps<const N: usize>(terms: &[Term<N>], sums: &mut [&mut [u8]; N], length: usize) {
    let nibble = _mm256_set1_epi8(15);
    let table = |products: &[u8; 16]| {
        // SAFETY: the array has the 16 bytes that are read.
        _mm256_broadcastsi128_si256(unsafe { _mm_loadu_si128(products.as_ptr().cast()) })
    };
    let sums = sums.each_mut().map(|sum| sum.as_mut_ptr());
    for offset in (0..length).step_by(STEP_BYTES) {
        let mut totals = [[_mm256_setzero_si256(); 2]; N];
        for (source, products) in terms {
            // SAFETY: a whole step lies within the source.
            let bytes =
                unsafe { source.as_ptr().add(offset).cast::<[__m256i; 2]>().read_unaligned() };
            let lows = bytes.map(|bytes| _mm256_and_si256(bytes, nibble));
            let highs = bytes.map(|bytes| _mm256_and_si256(_mm256_srli_epi16(bytes, 4), nibble));
            for (total, products) in totals.iter_mut().zip(products) {
                let low = table(&products.low);
                let high = table(&products.high);
                for half in 0..2 {
                    let product = _mm256_xor_si256(
                        _mm256_shuffle_epi8(low, lows[half]),
                        _mm256_shuffle_epi8(high, highs[half]),
                    );
                    total[half] = _mm256_xor_si256(total[half], product);
                }
            }
        }
        for (sum, total) in sums.iter().zip(totals) {
            // SAFETY: a whole step lies within the sum, which is borrowed exclusively.
            unsafe { sum.add(offset).cast::<[__m256i; 2]>().write_unaligned(total) };
        }
    }
}
