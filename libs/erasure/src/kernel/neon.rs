//! The kernel for 64-bit ARM.

#![allow(unsafe_code)]

use std::arch::{aarch64::*, is_aarch64_feature_detected};

use super::{STEP_BYTES, Term, whole_steps};

pub fn is_there() -> bool {
    is_aarch64_feature_detected!("neon")
}

pub(super) fn sum<const N: usize>(terms: &[Term<N>], sums: &mut [&mut [u8]; N]) -> usize {
    if !is_there() {
        return 0;
    }
    let length = whole_steps(terms, sums);
    // SAFETY: the processor has NEON, and no slice is shorter than `length`.
    unsafe { sum_steps(terms, sums, length) };
    length
}

/// Four vectors a step, so that each table is loaded a quarter as often.
///
/// # Safety
/// `length` is a multiple of [`STEP_BYTES`], and no source or sum is shorter.
#[target_feature(enable = "neon")]
unsafe fn sum_steps<const N: usize>(terms: &[Term<N>], sums: &mut [&mut [u8]; N], length: usize) {
    // SAFETY: the array has the 16 bytes that are read.
    let table = |products: &[u8; 16]| unsafe { vld1q_u8(products.as_ptr()) };
    for offset in (0..length).step_by(STEP_BYTES) {
        let mut totals = [[vdupq_n_u8(0); 4]; N];
        for (source, products) in terms {
            // SAFETY: a whole step lies within the source.
            let bytes =
                unsafe { source.as_ptr().add(offset).cast::<[uint8x16_t; 4]>().read_unaligned() };
            let lows = bytes.map(|bytes| vandq_u8(bytes, vdupq_n_u8(15)));
            let highs = bytes.map(|bytes| vshrq_n_u8::<4>(bytes));
            for (total, products) in totals.iter_mut().zip(products) {
                let low = table(&products.low);
                let high = table(&products.high);
                for quarter in 0..4 {
                    let product =
                        veorq_u8(vqtbl1q_u8(low, lows[quarter]), vqtbl1q_u8(high, highs[quarter]));
                    total[quarter] = veorq_u8(total[quarter], product);
                }
            }
        }
        for (sum, total) in sums.iter_mut().zip(totals) {
            // SAFETY: a whole step lies within the sum, which is borrowed exclusively.
            unsafe {
                sum.as_mut_ptr().add(offset).cast::<[uint8x16_t; 4]>().write_unaligned(total)
            };
        }
    }
}
