//! Asks the processor for memory ahead of its use.
//!
//! A lookup in a large store is a chain of cache misses. Taking a group of keys through each link
//! of the chain together lets their misses overlap.

const LINE_BYTES: usize = 64;
/// The processor follows a longer copy by itself.
const MAX_LINES: usize = 6;

/// Starts loading the first few cache lines of `value`.
#[inline]
pub fn prefetch<T: ?Sized>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    let lines = (start.addr() % LINE_BYTES + size_of_val(value)).div_ceil(LINE_BYTES);
    (0..lines.min(MAX_LINES)).for_each(|line| prefetch_line(start.wrapping_add(line * LINE_BYTES)));
}

#[inline]
#[allow(unsafe_code, unused_variables, unused_unsafe)]
fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect that a program can see, and never faults, at any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
}
