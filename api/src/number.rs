//! Numbers in values and arguments, read as the protocol that introduced them reads them.

/// Redis's words for text that [`integer`] refuses.
pub const NOT_AN_INTEGER: &str = "value is not an integer or out of range";

/// A signed integer in its one shortest spelling, as Redis requires.
#[inline]
pub fn integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

/// A number as memcached reads it: the first word, which may have a `+` or leading zeros.
#[inline]
pub fn lenient<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    let word = text.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
    str::from_utf8(word).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn redis_takes_one_spelling_and_memcached_several() {
        assert_eq!(integer(b"-9223372036854775808"), Some(i64::MIN));
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "9223372036854775808"] {
            assert_eq!(integer(text.as_bytes()), None, "{text:?}");
        }
        assert_eq!(
            [&b" +07 x"[..], b"7x", b"-7", b""].map(lenient::<u64>),
            [Some(7), None, None, None]
        );
    }
}
