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

/// A double as Redis reads a score: an infinity is one, but not NaN, nor a number out of range.
pub fn float(text: &[u8]) -> Option<f64> {
    let number: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let has_overflowed = number.is_infinite() && text.iter().any(u8::is_ascii_digit);
    (!number.is_nan() && !has_overflowed).then_some(number)
}

/// A double as Redis prints it: with the fewest digits that give it back, as in `0.1` and `1e+21`.
pub fn float_text(number: f64) -> String {
    if number.fract() == 0.0 && number.abs() <= (1u64 << 62) as f64 {
        let is_minus_zero = number == 0.0 && number.is_sign_negative();
        return if is_minus_zero { "-0".to_owned() } else { (number as i64).to_string() };
    }
    let scientific = format!("{number:e}");
    let Some((mantissa, exponent)) = scientific.split_once('e') else {
        return scientific.to_lowercase();
    };
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let exponent: i32 = exponent.parse().unwrap_or_default();
    let zeros = exponent + 1 - digits;
    let is_plain =
        if zeros >= 0 { exponent < digits + 7 } else { zeros > -7 || exponent.abs() < 4 };
    if is_plain { number.to_string() } else { format!("{mantissa}e{exponent:+}") }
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
    fn doubles_are_printed_as_redis_prints_them() {
        for text in ["0", "-0", "-3", "0.1", "1.5e-7", "1e+21", "1700000000.25", "inf", "-inf"] {
            assert_eq!(float(text.as_bytes()).map(float_text), Some(text.to_owned()));
        }
        assert_eq!([&b"nan"[..], b"1e999", b" 1", b""].map(float), [None; 4]);
    }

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
