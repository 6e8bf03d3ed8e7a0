//! The wall clock.

use std::time::{SystemTime, UNIX_EPOCH};

/// Unix time in microseconds.
#[inline]
pub fn unix_us() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}
