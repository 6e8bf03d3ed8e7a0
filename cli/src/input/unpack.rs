//! gzip, xz and zstd, known by their first bytes and not by the file's name.

use std::io::{self, BufReader, Read};

use anyhow::bail;
use flate2::bufread::MultiGzDecoder;
use lzma_rust2::XzReader;
use tidecache_zstd::ZstdReader;

use super::{Stream, peek};

/// Twice what `xz -9` needs. zstd's decoder has the same limit of its own.
const MAX_XZ_MEMORY_KIB: u32 = 128 << 10;

/// Files that were packed apart and then joined are read to the end.
pub fn unpacked(stream: Stream) -> anyhow::Result<Stream> {
    let (start, stream) = peek(stream, 10)?;
    let packed = BufReader::new(stream);
    let (format, decoder): (_, Stream) = match start[..] {
        [0x1F, 0x8B, ..] => ("gzip", Box::new(MultiGzDecoder::new(packed))),
        [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => {
            ("xz", Box::new(XzReader::new_mem_limit(packed, true, MAX_XZ_MEMORY_KIB)))
        }
        // pzstd starts with a frame to be skipped.
        [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
            ("zstd", Box::new(ZstdReader::new(packed)))
        }
        [b'P', b'K', 3, 4, ..] => {
            bail!("the file is a zip archive or a spreadsheet; unpack it, or save it as CSV")
        }
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => {
            bail!("the file is bzip2; unpack it, or pipe it in from `bzip2 -dc`")
        }
        _ => return Ok(Box::new(packed)),
    };
    Ok(Box::new(Named { format, decoder }))
}

/// Says in each error which format it is about.
struct Named {
    format: &'static str,
    decoder: Stream,
}

impl Read for Named {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(into).map_err(|error| {
            io::Error::other(format!(
                "the {} data is damaged, cut short, or needs over 128 MiB to unpack: {error}",
                self.format
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// "one\ntwo\n" three times, from `gzip -n`, `xz` and `zstd`.
    const PACKED: [&[u8]; 3] = [
        b"\x1F\x8B\x08\0\0\0\0\0\0\x03\xCB\xCFK\xE5\x2A\x29\xCF\xE7\xCAG\xA3\x01\x3EJ\
          c2\x18\0\0\0",
        b"\xFD7zXZ\0\0\x04\xE6\xD6\xB4F\x02\0\x21\x01\x16\0\0\0t\x2F\xE5\xA3\
          \xE0\0\x17\0\x0E\x5D\x007\x9B\x88\xCC\xF6\xC6\x601\xD9z\x26Z\x80\0\0\0\0\
          \xB6\xE8\x82\x5D\xF9\xB2\xA0\xA4\0\x01\x2A\x18U\xE1\x81\x5C\x1F\xB6\xF3\x7D\x01\0\0\0\
          \0\x04YZ",
        b"\x28\xB5\x2F\xFD\x04Xu\0\0\x40one\x0Atwo\x0A\x01\0C\x0A\x17\x5D\
          \xAC\x89\x01",
    ];

    fn read(packed: Vec<u8>) -> anyhow::Result<Vec<u8>> {
        let mut text = Vec::new();
        unpacked(Box::new(io::Cursor::new(packed)))?.read_to_end(&mut text)?;
        Ok(text)
    }

    #[test]
    fn joined_files_are_read_to_the_end() {
        for packed in PACKED {
            assert_eq!(read(packed.repeat(2)).unwrap(), b"one\ntwo\n".repeat(6));
        }
        let skipped = b"\x50\x2A\x4D\x18\x02\0\0\0ab";
        assert_eq!(read([skipped, PACKED[2]].concat()).unwrap(), b"one\ntwo\n".repeat(3));
    }

    #[test]
    fn a_cut_or_a_flipped_bit_never_gives_another_text() {
        for packed in PACKED {
            for place in 6..packed.len() {
                assert!(read(packed[..place].into()).is_err(), "{packed:?} cut at {place}");
                for bit in 0..8 {
                    let mut damaged = packed.to_vec();
                    damaged[place] ^= 1 << bit;
                    assert!(read(damaged).ok().is_none_or(|text| text == b"one\ntwo\n".repeat(3)));
                }
            }
        }
    }
}
