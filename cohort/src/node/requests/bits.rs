//! Parts of a string: ranges of its bytes, its bits, and integers of any width in it.

use std::ops::Range;

use tidecache_api::{limits::MAX_VALUE_BYTES, number, reply::Item};
use tidecache_protocols::resp::{
    Keyword, Verb, Writer,
    error::{Error, integer},
};
use tidecache_store::KeyGuard;

use super::{Words, access::refused};
use crate::node::actions::{rewrite, value_of};

const BAD_OFFSET: Error = Error::fixed("ERR bit offset is not an integer or out of range");

pub fn run(verb: Verb, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    match verb {
        Verb::SetRange => return set_range(words, key, out),
        Verb::SetBit => {
            let place = offset(words[0], 1)?;
            let bit = number::integer(words[1]).filter(|bit| matches!(bit, 0 | 1));
            let bit = bit.ok_or(Error::fixed("ERR bit is not an integer or out of range"))?;
            let mut value = string_of(key)?.unwrap_or_default().to_vec();
            out.integer(get_bits(&value, place..place + 1));
            set_bits(&mut value, place..place + 1, bit as u64);
            return rewrite(key, &value).map(drop).map_err(refused);
        }
        Verb::BitField | Verb::BitFieldRo => return bit_field(verb, words, key, out),
        Verb::GetBit => {
            let place = offset(words[0], 1)?;
            out.integer(get_bits(string_of(key)?.unwrap_or_default(), place..place + 1))
        }
        Verb::BitCount => {
            let range = BitRange::of(words)?;
            let value = string_of(key)?.unwrap_or_default();
            out.integer(
                masked(value, range.strictly_within(value), 0)
                    .map(|(_, byte)| u64::from(byte.count_ones()))
                    .sum::<u64>(),
            )
        }
        Verb::BitPos => out.integer(position(words, key)?),
        _ => {
            let range = BitRange::of(words)?;
            let value = string_of(key)?.unwrap_or_default();
            let bits = range.strictly_within(value);
            out.bulk(&value[bits.start / 8..bits.end / 8])
        }
    };
    if value_of(key).is_some() {
        key.count_hit()
    } else {
        key.count_miss()
    }
    Ok(())
}

fn string_of<'k>(key: &'k KeyGuard) -> Result<Option<&'k [u8]>, Error> {
    match value_of(key) {
        Some(item) if item.has(Item::COLLECTION) => Err(Error::WRONG_TYPE),
        item => Ok(item.map(|item| item.value)),
    }
}

fn set_range(words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let start =
        usize::try_from(integer(words[0])?).or(Err(Error::fixed("ERR offset is out of range")))?;
    let end = start + words[1].len();
    let old = string_of(key)?.unwrap_or_default();
    if words[1].is_empty() {
        out.integer(old.len());
        return Ok(());
    }
    if end > MAX_VALUE_BYTES {
        return Err(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    let mut value = old.to_vec();
    value.resize(end.max(value.len()), 0);
    value[start..end].copy_from_slice(words[1]);
    out.integer(value.len());
    rewrite(key, &value).map(drop).map_err(refused)
}

/// A bit's place: the word times `unit`.
fn offset(word: &[u8], unit: usize) -> Result<usize, Error> {
    let place = number::integer(word).and_then(|it| usize::try_from(it).ok()?.checked_mul(unit));
    place.filter(|place| place / 8 < MAX_VALUE_BYTES).ok_or(BAD_OFFSET)
}

/// Bit 0 is the highest of the first byte, and those past the end are 0.
fn get_bits(value: &[u8], places: Range<usize>) -> u64 {
    let bit = |place: usize| value.get(place / 8).map_or(0, |byte| byte >> (7 - place % 8) & 1);
    places.fold(0, |bits, place| bits << 1 | u64::from(bit(place)))
}

fn set_bits(value: &mut Vec<u8>, places: Range<usize>, bits: u64) {
    value.resize(places.end.div_ceil(8).max(value.len()), 0);
    for (n, place) in places.rev().enumerate() {
        let shift = 7 - place % 8;
        value[place / 8] = value[place / 8] & !(1 << shift) | ((bits >> n) as u8 & 1) << shift;
    }
}

/// A first and a last place, in bytes or in bits. A negative one counts from the end.
struct BitRange {
    first: i64,
    last: i64,
    unit_bits: i64,
}

impl BitRange {
    fn of(words: Words) -> Result<Self, Error> {
        let first = words.first().map_or(Ok(0), |word| integer(word))?;
        let last = words.get(1).map_or(Ok(-1), |word| integer(word))?;
        let unit_bits =
            match (words.len(), Keyword::of(words.get(2).copied().unwrap_or_default()).as_str()) {
                (..=2, _) | (3, "byte") => 8,
                (3, "bit") => 1,
                _ => return Err(Error::SYNTAX),
            };
        Ok(Self { first, last, unit_bits })
    }

    /// The bits that it covers. As in Redis, a place before the start stands for the start.
    fn within(&self, value: &[u8]) -> Range<usize> {
        let length = value.len() as i64 * 8 / self.unit_bits;
        let [first, last] =
            [self.first, self.last].map(|it| if it < 0 { (it + length).max(0) } else { it });
        let last = last.min(length - 1);
        if first > last {
            return 0..0;
        }
        (first * self.unit_bits) as usize..((last + 1) * self.unit_bits) as usize
    }

    /// The same for `GETRANGE` and `BITCOUNT`, to which `-8 -9` is empty however short the string is.
    fn strictly_within(&self, value: &[u8]) -> Range<usize> {
        if self.last < self.first && self.first < 0 { 0..0 } else { self.within(value) }
    }
}

/// Each byte that the bits touch, with its place, XORed with `flip` and with the other bits cleared.
fn masked(value: &[u8], bits: Range<usize>, flip: u8) -> impl Iterator<Item = (usize, u8)> {
    (bits.start / 8..bits.end.div_ceil(8)).map(move |place| {
        let before = bits.start.saturating_sub(place * 8);
        let after = (place * 8 + 8).saturating_sub(bits.end);
        (place, (value[place] ^ flip) & (0xff >> before) & (0xff << after))
    })
}

fn position(words: Words, key: &KeyGuard) -> Result<i64, Error> {
    let wants_zero = match integer(words[0])? {
        bit @ (0 | 1) => bit == 0,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let range = BitRange::of(&words[1..])?;
    let Some(value) = string_of(key)? else { return Ok(if wants_zero { 0 } else { -1 }) };
    let bits = range.within(value);
    let found =
        masked(value, bits.clone(), if wants_zero { 0xff } else { 0 }).find(|(_, byte)| *byte != 0);
    Ok(match found {
        Some((place, byte)) => (place * 8) as i64 + i64::from(byte.leading_zeros()),
        // With no end given, the string counts as followed by zeros.
        None if wants_zero && words.len() < 3 && !bits.is_empty() => bits.end as i64,
        None => -1,
    })
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

struct Field {
    places: Range<usize>,
    is_signed: bool,
    /// The number to set, or with `true` to add. `None` only reads.
    change: Option<(i64, bool)>,
    overflow: Overflow,
}

fn fields(mut words: Words) -> Result<Vec<Field>, Error> {
    let mut fields = Vec::new();
    let mut overflow = Overflow::Wrap;
    while let Some(name) = words.split_off_first() {
        let name = Keyword::of(name);
        let count = ["overflow", "get", "set", "incrby"].iter().position(|it| *it == name.as_str());
        let arguments =
            count.and_then(|count| words.split_off(..count.min(2) + 1)).ok_or(Error::SYNTAX)?;
        if let [kind] = arguments {
            overflow = match Keyword::of(kind).as_str() {
                "wrap" => Overflow::Wrap,
                "sat" => Overflow::Saturate,
                "fail" => Overflow::Fail,
                _ => return Err(Error::fixed("ERR Invalid OVERFLOW type specified")),
            };
            continue;
        }
        let kind = arguments[0]
            .split_first()
            .map(|(sign, width)| (sign.to_ascii_lowercase(), number::integer(width)));
        let (is_signed, width) = match kind {
            Some((b'i', Some(width @ 1..=64))) => (true, width as usize),
            Some((b'u', Some(width @ 1..=63))) => (false, width as usize),
            _ => {
                return Err(Error::fixed(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let start = arguments[1]
            .strip_prefix(b"#")
            .map_or_else(|| offset(arguments[1], 1), |it| offset(it, width))?;
        let change = arguments.get(2).map(|word| integer(word)).transpose()?;
        let change = change.map(|number| (number, name.as_str() == "incrby"));
        fields.push(Field { places: start..start + width, is_signed, change, overflow });
    }
    Ok(fields)
}

fn bit_field(verb: Verb, words: Words, key: &mut KeyGuard, out: &mut Writer) -> Result<(), Error> {
    let fields = fields(words)?;
    let end = fields
        .iter()
        .filter(|field| field.change.is_some())
        .map(|field| field.places.end.div_ceil(8))
        .max();
    if verb == Verb::BitFieldRo && end.is_some() {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    let mut value = std::borrow::Cow::from(string_of(key)?.unwrap_or_default());
    if let Some(end) = end.filter(|&end| end > value.len()) {
        value.to_mut().resize(end, 0);
    }
    out.array(fields.len());
    for Field { places, is_signed, change, overflow } in fields {
        let span = 1i128 << places.len();
        let least = if is_signed { -span / 2 } else { 0 };
        let wrap = |number: i128| (number - least).rem_euclid(span) + least;
        let old = wrap(get_bits(&value, places.clone()).into());
        let Some((number, adds)) = change else {
            out.integer(old);
            continue;
        };
        let wanted = match (adds, is_signed) {
            (true, _) => old + i128::from(number),
            (false, true) => number.into(),
            (false, false) => (number as u64).into(),
        };
        let new = match overflow {
            Overflow::Saturate => wanted.clamp(least, least + span - 1),
            Overflow::Fail if wrap(wanted) != wanted => {
                out.null();
                continue;
            }
            _ => wrap(wanted),
        };
        set_bits(value.to_mut(), places, new as u64);
        out.integer(if adds { new } else { old });
    }
    let changed = end.map(|_| value.into_owned());
    changed.map_or(Ok(()), |value| rewrite(key, &value).map(drop).map_err(refused))
}
