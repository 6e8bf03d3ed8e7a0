//! Values that follow from their keys, so that every read can be checked.

use bytes::Bytes;
use tidecache_api::limits::MAX_VALUE_BYTES;
use tidecache_crds::{CacheClusterSpec, Span};
use xxhash_rust::xxh3::xxh3_64;

pub fn value_for(key: &[u8], size: usize) -> Bytes {
    let seed = xxh3_64(key);
    let mut value = Vec::with_capacity(size + 8);
    (0..size.div_ceil(8) as u64)
        .for_each(|word| value.extend(seed.wrapping_mul(2 * word + 1).to_le_bytes()));
    value.truncate(size);
    value.into()
}

/// Parses a duration that `spec.scaling.breakEven` would accept.
pub fn parse_break_even(text: &str) -> Result<Span, String> {
    let mut spec = CacheClusterSpec::default();
    let span = *spec.scaling.break_even.insert(text.parse()?);
    spec.problems().pop().map_or(Ok(span), |problem| Err(problem.reason))
}

/// Parses `--value-size`.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let size = text.parse::<tidecache_crds::Size>()?.0 as usize;
    tidecache_api::limits::check_entry(0, size)
        .map_err(|_| format!("the limit is {MAX_VALUE_BYTES} bytes (64Mi)"))?;
    Ok(size)
}
