//! A stored chunk: a header that says which chunk it is, a checksum for each 64 KiB, and the bytes
//! that zfec would give.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::{crc32c, piece::Stripe};

const MAGIC: &[u8] = b"TCK1";
const IDENTITY_BYTES: usize = 32;
/// What one checksum covers, and so the unit of a partial read.
const SECTOR_BYTES: usize = 64 << 10;

/// The layout of one chunk.
#[derive(Clone, Copy)]
pub struct Layout<'a> {
    pub stripe: &'a Stripe,
    pub index: usize,
}

impl Layout<'_> {
    pub fn header_bytes(self) -> usize {
        IDENTITY_BYTES + 4 * self.stripe.chunk_bytes().div_ceil(SECTOR_BYTES)
    }

    pub fn stored_bytes(self) -> usize {
        self.header_bytes() + self.stripe.chunk_bytes()
    }

    fn identity(self) -> Vec<u8> {
        let Self { stripe, index } = self;
        let mut header = Vec::with_capacity(self.header_bytes());
        header.put_slice(MAGIC);
        header.put_slice(&[stripe.data as u8, stripe.chunk_count() as u8, index as u8, 0]);
        header.put_u32(stripe.bytes as u32);
        header.put_u32(stripe.number);
        header.put_u128(stripe.piece.0);
        header
    }

    pub fn encode(self, payload: Bytes) -> Vec<Bytes> {
        let mut header = self.identity();
        payload.chunks(SECTOR_BYTES).for_each(|sector| header.put_u32(crc32c(sector)));
        vec![header.into(), payload]
    }

    /// The checked payload, in an allocation of its own.
    pub fn decode(self, parts: Vec<Bytes>) -> Result<Bytes, &'static str> {
        if parts.iter().map(Bytes::len).sum::<usize>() != self.stored_bytes() {
            return Err("has the wrong length");
        }
        let mut header = Vec::with_capacity(self.header_bytes());
        let mut payload = Vec::with_capacity(self.stripe.chunk_bytes());
        for part in parts {
            let (front, back) = part.split_at(part.len().min(self.header_bytes() - header.len()));
            header.extend_from_slice(front);
            payload.extend_from_slice(back);
        }
        self.check(&header, 0..payload.len(), &payload)?;
        Ok(payload.into())
    }

    /// The whole sectors around these bytes of the payload.
    pub fn sectors_around(self, range: &Range<usize>) -> Range<usize> {
        let end = range.end.next_multiple_of(SECTOR_BYTES).min(self.stripe.chunk_bytes());
        range.start / SECTOR_BYTES * SECTOR_BYTES..end
    }

    /// Checks whole sectors of the payload against the header.
    pub fn check(
        self,
        header: &[u8],
        sectors: Range<usize>,
        bytes: &[u8],
    ) -> Result<(), &'static str> {
        if (header.len(), bytes.len()) != (self.header_bytes(), sectors.len()) {
            return Err("has the wrong length");
        }
        let checksums = header.strip_prefix(&self.identity()[..]).ok_or("has the wrong header")?;
        let mut checksums = &checksums[4 * (sectors.start / SECTOR_BYTES)..];
        let is_sound =
            bytes.chunks(SECTOR_BYTES).all(|sector| crc32c(sector) == checksums.get_u32());
        is_sound.then_some(()).ok_or("fails its checksum")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Id, piece::Place};

    #[test]
    fn a_change_to_any_byte_or_to_the_length_is_noticed() {
        let places = vec![Place(0, 0); 3];
        let stripe = Stripe { piece: Id(7), number: 1, bytes: 17, data: 2, places };
        let layout = Layout { stripe: &stripe, index: 2 };
        let stored = layout.encode(Bytes::from("123456789")).concat();
        assert_eq!(
            hex::encode(&stored[..36]),
            "54434b3102030200000000110000000100000000000000000000000000000007e3069283"
        );
        let decode =
            |bytes: &[u8]| layout.decode(bytes.chunks(5).map(Bytes::copy_from_slice).collect());
        assert_eq!(decode(&stored).unwrap(), "123456789");
        for at in 0..stored.len() {
            let mut changed = stored.clone();
            changed[at] ^= 1;
            assert!(decode(&changed).is_err() && decode(&stored[..at]).is_err(), "{at}");
        }
    }
}
