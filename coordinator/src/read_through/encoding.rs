//! Undoes the compression that the read-through service has put on a value.

use std::io::{self, Read};

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use reqwest::header::{CONTENT_ENCODING, HeaderMap, HeaderName, TRANSFER_ENCODING};
use tidecache_api::reply::Fault;
use tidecache_zstd::ZstdReader;

use super::{
    Failure,
    body::{Body, Buffers},
};

/// The most encodings of one answer, on top of each other.
const MAX_ENCODINGS: usize = 2;
const MAX_SHOWN_NAME_BYTES: usize = 32;
const CHUNK_BYTES: usize = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Gzip,
    Deflate,
    Zstd,
}

/// The members of a header that is a list, over all of its lines.
pub fn members(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    let members = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

impl Encoding {
    /// The encodings of an answer, in the order in which the service applied them.
    pub fn all_in(headers: &HeaderMap) -> Result<Vec<Self>, Failure> {
        // Of the transfer encodings, the HTTP client undoes only `chunked`.
        let transfer = members(headers, TRANSFER_ENCODING)
            .filter(|name| !name.eq_ignore_ascii_case(b"chunked"));
        let names = members(headers, CONTENT_ENCODING).chain(transfer);
        let names = names.filter(|name| !name.eq_ignore_ascii_case(b"identity"));
        let all: Vec<_> = names.map(Self::named).collect::<Result<_, _>>()?;
        if all.len() > MAX_ENCODINGS {
            let reason = format!(
                "the read-through service used {} encodings on one value; the limit is {MAX_ENCODINGS}",
                all.len()
            );
            return Err((Fault::Unavailable, reason));
        }
        Ok(all)
    }

    fn named(name: &[u8]) -> Result<Self, Failure> {
        match &name.to_ascii_lowercase()[..] {
            b"gzip" | b"x-gzip" => Ok(Self::Gzip),
            b"deflate" => Ok(Self::Deflate),
            b"zstd" => Ok(Self::Zstd),
            _ => {
                let shown = name[..name.len().min(MAX_SHOWN_NAME_BYTES)].escape_ascii();
                let reason = format!(
                    "the read-through service used the encoding \"{shown}\"; only gzip, deflate and zstd can be read"
                );
                Err((Fault::Unavailable, reason))
            }
        }
    }

    /// Blocks while it works, and stops as soon as the value passes a limit.
    pub fn unpack(self, packed: &[u8], buffers: &Buffers) -> Result<Body, Failure> {
        let damaged = |error: io::Error| {
            let name = format!("{self:?}").to_lowercase();
            let reason = format!(
                "the read-through service sent {name} data that is damaged or cut short: {error}"
            );
            (Fault::Unavailable, reason)
        };
        if packed.is_empty() {
            return Err(damaged(io::ErrorKind::UnexpectedEof.into()));
        }
        let mut reader: Box<dyn Read> = match self {
            Self::Gzip => Box::new(MultiGzDecoder::new(packed)),
            Self::Deflate if has_zlib_header(packed) => Box::new(ZlibDecoder::new(packed)),
            // HTTP's `deflate` has zlib's wrapping, which some servers leave out.
            Self::Deflate => Box::new(DeflateDecoder::new(packed)),
            Self::Zstd => Box::new(ZstdReader::new(packed)),
        };
        let mut body = buffers.empty_body();
        let mut chunk = vec![0; CHUNK_BYTES];
        loop {
            match reader.read(&mut chunk).map_err(damaged)? {
                0 => return Ok(body),
                count => body.extend(&chunk[..count])?,
            }
        }
    }
}

/// zlib's first two bytes name the method 8, and as a number they are a multiple of 31.
fn has_zlib_header(packed: &[u8]) -> bool {
    packed.first_chunk().is_some_and(|&header| {
        header[0] & 0x0F == 8 && u16::from_be_bytes(header).is_multiple_of(31)
    })
}

#[cfg(test)]
mod tests {
    use flate2::{
        Compression,
        bufread::{DeflateEncoder, GzEncoder, ZlibEncoder},
    };

    use super::*;

    #[test]
    fn a_value_that_is_cut_short_anywhere_is_an_error() {
        let value = &b"one\ntwo\n".repeat(3)[..];
        let level = Compression::default();
        let zstd = b"\x28\xB5\x2F\xFD\x04Xu\0\0\x40one\x0Atwo\x0A\x01\0C\x0A\x17\x5D\xAC\x89\x01";
        let cases: [(_, Box<dyn Read>); 4] = [
            (Encoding::Gzip, Box::new(GzEncoder::new(value, level))),
            (Encoding::Deflate, Box::new(ZlibEncoder::new(value, level))),
            (Encoding::Deflate, Box::new(DeflateEncoder::new(value, level))),
            (Encoding::Zstd, Box::new(&zstd[..])),
        ];
        for (encoding, mut packer) in cases {
            let mut packed = Vec::new();
            packer.read_to_end(&mut packed).unwrap();
            let unpack = |packed| encoding.unpack(packed, &Buffers::new()).map(|body| body.bytes);
            assert_eq!(unpack(&packed).unwrap(), value);
            for length in 0..packed.len() {
                assert!(unpack(&packed[..length]).is_err(), "{encoding:?} cut at {length}");
            }
        }
    }
}
