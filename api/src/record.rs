//! Packed records: each is a little-endian `u32` length, then that many bytes of postcard.
//!
//! The length lets a coordinator route a record without decoding it.

use serde::{Deserialize, Serialize};

/// The size of a record's length.
pub const PREFIX_BYTES: usize = 4;

/// Bytes that are not the records they should be.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("malformed record")]
pub struct Malformed;

/// Appends one record.
#[inline]
pub fn push<T: Serialize>(out: &mut Vec<u8>, value: &T) {
    push_with(out, |out| {
        postcard::serialize_with_flavor(value, Append(out)).expect("a Vec takes any record");
    });
}

/// Appends a record whose body `write` appends.
#[inline]
pub fn push_with<T>(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    let start = out.len();
    out.extend_from_slice(&[0; PREFIX_BYTES]);
    let result = write(out);
    let length = (out.len() - start - PREFIX_BYTES) as u32;
    out[start..start + PREFIX_BYTES].copy_from_slice(&length.to_le_bytes());
    result
}

/// The length of the body that follows the prefix, once the prefix is there.
#[inline]
pub fn body_length(bytes: &[u8]) -> Option<usize> {
    bytes.first_chunk().map(|prefix| u32::from_le_bytes(*prefix) as usize)
}

/// Takes the first record's body off `bytes`.
#[inline]
pub fn take<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let length = body_length(bytes).ok_or(Malformed)?;
    let (body, rest) = bytes[PREFIX_BYTES..].split_at_checked(length).ok_or(Malformed)?;
    *bytes = rest;
    Ok(body)
}

/// Takes the first record off `bytes` and decodes it.
#[inline]
pub fn next<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T, Malformed> {
    decode(take(bytes)?)
}

/// The records, up to the end or to one that is malformed.
#[inline]
pub fn all<'a, T: Deserialize<'a>>(mut bytes: &'a [u8]) -> impl Iterator<Item = T> {
    std::iter::from_fn(move || next(&mut bytes).ok())
}

/// Decodes a record's body.
#[inline]
pub fn decode<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<T, Malformed> {
    postcard::from_bytes(body).map_err(|_| Malformed)
}

struct Append<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Append<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_come_back_in_order_and_a_cut_one_is_malformed() {
        let mut packed = Vec::new();
        push(&mut packed, &"one");
        push(&mut packed, &"two");
        let mut cut = &packed[..packed.len() - 1];
        assert_eq!(next(&mut cut), Ok("one"));
        assert_eq!(next::<&str>(&mut cut), Err(Malformed));
    }
}
