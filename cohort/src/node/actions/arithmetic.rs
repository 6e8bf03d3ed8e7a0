//! Values that are numbers in decimal text. The errors are in the words of Redis and memcached.

use rust_decimal::Decimal;
use tidecache_api::{
    command::Count,
    number::{self, NOT_AN_INTEGER},
    reply::{Found, Item, Reply, Sink},
};
use tidecache_store::KeyGuard;

use super::{Error, expires_at_ms, found, rewrite, unmet, value_of};

/// Redis prints this many decimal places.
const DECIMAL_PLACES: u32 = 17;
const MAX_DECIMAL_CHARS: usize = 5120;

pub fn add(key: &mut KeyGuard, step: i64) -> Result<Reply<'static>, Error> {
    let present = value_of(key)
        .map_or(Some(0), |item| number::integer(item.value))
        .ok_or(Error::Invalid(NOT_AN_INTEGER))?;
    let sum =
        present.checked_add(step).ok_or(Error::Invalid("increment or decrement would overflow"))?;
    rewrite(key, itoa::Buffer::new().format(sum).as_bytes())?;
    Ok(Reply::Number(sum))
}

pub fn add_decimal(key: &mut KeyGuard, step: &str, replies: &mut dyn Sink) -> Result<(), Error> {
    let present =
        value_of(key).map_or(Ok("0"), |item| str::from_utf8(item.value)).unwrap_or("not a number");
    let sum = decimal_sum(present, step).map_err(Error::Invalid)?;
    replies.push(&Reply::Hit(rewrite(key, sum.as_bytes())?));
    Ok(())
}

/// Exact where 28 digits allow, so that 0.1 and 0.2 make 0.3, as in Redis's extended precision.
pub fn decimal_sum(a: &str, b: &str) -> Result<String, &'static str> {
    let float = |text: &str| {
        let number = text
            .parse::<f64>()
            .ok()
            .filter(|number| text.len() <= MAX_DECIMAL_CHARS && !number.is_nan());
        number.ok_or("value is not a valid float")
    };
    let rough = float(a)? + float(b)?;
    if !rough.is_finite() {
        return Err("increment would produce NaN or Infinity");
    }
    let decimal = |text: &str| text.parse().or_else(|_| Decimal::from_scientific(text)).ok();
    let exact = decimal(a).zip(decimal(b)).and_then(|(a, b): (Decimal, _)| a.checked_add(b));
    Ok(exact.map_or_else(
        || rough.to_string(),
        |sum| sum.round_dp(DECIMAL_PLACES).normalize().to_string(),
    ))
}

pub fn count(key: &mut KeyGuard, count: Count, replies: &mut dyn Sink) -> Result<(), Error> {
    let (number, old, expiry) = match (value_of(key), unmet(key, count.condition), count.initial) {
        (None, _, Some((initial, expiry))) => (initial, Item::default(), expiry),
        (None, _, None) => {
            replies.push(&Reply::Miss);
            return Ok(());
        }
        (Some(old), Some(unmet), _) if !old.value.is_empty() => {
            replies.push(&unmet);
            return Ok(());
        }
        (Some(old), ..) => {
            let present: u64 = number::lenient(old.value)
                .ok_or(Error::Invalid("cannot increment or decrement non-numeric value"))?;
            let next = if count.down {
                present.saturating_sub(count.step)
            } else {
                present.wrapping_add(count.step)
            };
            (next, old, count.expiry)
        }
    };
    // A counter that gets shorter keeps its length in memcached, padded with spaces.
    let digits = number.to_string();
    let mut padded = digits.clone().into_bytes();
    padded.resize(old.value.len().max(digits.len()), b' ');
    let marks = if padded.len() == old.value.len() { old.marks } else { 0 };
    let previous_expiry_ms = old.expires_at_ms;
    let item = Item {
        value: &padded,
        version: 0,
        expires_at_ms: expires_at_ms(key, expiry),
        flags: old.flags,
        marks,
    };
    let item = Item { value: digits.as_bytes(), version: key.write(item)?, ..item };
    replies.push(&Reply::Found(Found { previous_expiry_ms, ..found(key, item, true) }));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimal_sums_are_printed_as_redis_prints_them() {
        for (a, b, sum) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "-0.5", "10"),
            ("5.0e3", "2.0E2", "5200"),
            ("1", "-1", "0"),
        ] {
            assert_eq!(decimal_sum(a, b), Ok(sum.into()));
        }
        assert_eq!(decimal_sum("1e30", "0"), Ok(format!("1{:030}", 0)));
        for (a, b) in [
            ("1", "inf"),
            ("nan", "1"),
            (" 1", "1"),
            ("", "1"),
            ("1_0", "1"),
            ("1e999999999999", "1"),
        ] {
            assert!(decimal_sum(a, b).is_err(), "{a} + {b}");
        }
    }
}
