//! Opens spec files, traces and plan inputs as people save them. Every one is read through here,
//! and comes out unpacked, in UTF-8, with no byte-order mark, and with lines that end in LF or CRLF.

mod unpack;

use std::{
    fs::File,
    io::{self, Cursor, Read},
    os::fd::AsFd,
    path::Path,
};

use anyhow::{bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

pub use self::unpack::unpacked;

/// The size limit of a spec file or a plan input, once it is unpacked.
const MAX_SMALL_BYTES: u64 = 1 << 20;
/// Enough to hold the end of the first line, since a key has at most 4 KiB.
const SNIFFED_BYTES: usize = 16 << 10;

pub type Stream = Box<dyn Read>;

/// `-` is standard input.
pub fn file(path: &Path) -> io::Result<File> {
    if path.as_os_str() == "-" {
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    }
}

/// The whole text of a spec file or a plan input.
pub fn read_small(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    text(Box::new(file(path)?))?.take(MAX_SMALL_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_SMALL_BYTES,
        "the text is over the limit of {MAX_SMALL_BYTES} bytes"
    );
    String::from_utf8(bytes).map_err(|error| {
        let line = error.as_bytes()[..error.utf8_error().valid_up_to()]
            .split(|&byte| byte == b'\n')
            .count();
        anyhow::anyhow!("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8")
    })
}

/// Bytes of another code page pass unchanged, since a key need not be UTF-8.
pub fn text(stream: Stream) -> anyhow::Result<Stream> {
    decoded(unpacked(stream)?)
}

/// Decodes the text of a stream that has been unpacked.
pub fn decoded(stream: Stream) -> anyhow::Result<Stream> {
    let (start, stream) = peek(stream, 4)?;
    let mark: &[u8] = match start[..] {
        [0xFF, 0xFE, 0, 0] | [0, 0, 0xFE, 0xFF] => bail!("the file is UTF-32; save it as UTF-8"),
        // UTF-16 with no mark shows by the zeros beside its first letters.
        [1..=0x7F, 0, 1..=0x7F, 0] => b"\xFF\xFE",
        [0, 1..=0x7F, 0, 1..=0x7F] => b"\xFE\xFF",
        _ => b"",
    };
    let decoded = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(mark.chain(stream));
    let (start, stream) = peek(Box::new(decoded), SNIFFED_BYTES)?;
    ensure!(start.get(257..262) != Some(b"ustar"), "the file is a tar archive; unpack it first");
    ensure!(!start.contains(&0), "the file is not text; save it as UTF-8");
    Ok(if start.contains(&b'\n') || !start.contains(&b'\r') {
        stream
    } else {
        Box::new(CrAsLf(stream))
    })
}

/// Up to `count` of a stream's first bytes, and the whole stream again.
pub fn peek(mut stream: Stream, count: usize) -> io::Result<(Vec<u8>, Stream)> {
    let mut start = Vec::new();
    stream.by_ref().take(count as u64).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(stream))))
}

/// Turns CR into LF, for text whose lines end in CR alone, as Excel's "CSV (Macintosh)" does.
struct CrAsLf(Stream);

impl Read for CrAsLf {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(into)?;
        into[..count].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: impl AsRef<[u8]>) -> Result<String, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read_small(file.path()).map_err(|error| error.to_string())
    }

    #[test]
    fn each_encoding_gives_the_same_text_with_or_without_a_mark() {
        for text in ["ab: é\n", "\u{FEFF}ab: é\n", "ab: é\r"] {
            let utf16 =
                |unit: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(unit));
            for bytes in [text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(read(bytes).unwrap(), "ab: é\n");
            }
        }
    }

    #[test]
    fn what_is_not_a_small_text_is_named() {
        assert!(read(b"a\nb: \xE9\n").unwrap_err().starts_with("line 2 is neither"));
        assert!(read(b"\xFF\xFE\0\0a\0\0\0").unwrap_err().contains("UTF-32"));
        assert!(read(b"\x7FELF\x02\x01\x01\0").unwrap_err().contains("not text"));
        assert!(read(b"PK\x03\x04").unwrap_err().contains("zip"));
        assert!(read("a".repeat(2 << 20)).unwrap_err().contains("over the limit"));
    }
}
