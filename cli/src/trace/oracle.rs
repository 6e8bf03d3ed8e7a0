//! libCacheSim's oracleGeneral: records of 24 bytes, with a time in seconds, an id, a size, and the
//! number of the next request for that id. All are little-endian.

use std::io::{BufRead, BufReader, ErrorKind, Read};

use anyhow::bail;

use super::{Form, Op, Parsed, Request};
use crate::input::Stream;

const RECORD_BYTES: usize = 24;
pub const SNIFFED_BYTES: usize = 100 * RECORD_BYTES;

fn number<const N: usize>(record: &[u8; RECORD_BYTES], start: usize) -> u64 {
    let mut bytes = [0; 8];
    bytes[..N].copy_from_slice(&record[start..start + N]);
    u64::from_le_bytes(bytes)
}

/// The file has no mark. But each record names a later one or none, and no text has such numbers.
pub fn is_recognised(start: &[u8]) -> bool {
    let (records, _) = start.as_chunks::<RECORD_BYTES>();
    let names_a_later = |(place, record): (i64, _)| {
        let next = number::<8>(record, 16) as i64;
        matches!(next, -1 | i64::MAX) || (place + 1..1 << 44).contains(&next)
    };
    !records.is_empty() && (0..).zip(records).all(names_a_later)
}

pub struct Records {
    bytes: BufReader<Stream>,
    count: u64,
}

impl Records {
    pub fn new(stream: Stream) -> Self {
        Self { bytes: BufReader::new(stream), count: 0 }
    }
}

impl Form for Records {
    fn parse_next(&mut self, into: &mut Parsed) -> anyhow::Result<bool> {
        if self.bytes.fill_buf()?.is_empty() {
            return Ok(false);
        }
        self.count += 1;
        let mut record = [0; RECORD_BYTES];
        match self.bytes.read_exact(&mut record) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                bail!(
                    "{} is cut short; each of oracleGeneral has {RECORD_BYTES} bytes",
                    self.place()
                )
            }
            other => other?,
        }
        let request = Request {
            at_ms: Some(1000 * number::<4>(&record, 0)),
            value_bytes: Some(number::<4>(&record, 12)).filter(|&bytes| bytes > 0),
            ..Request::new(Op::Read, number::<8>(&record, 4).to_string())
        };
        into.push_back((request, 1));
        Ok(true)
    }

    fn place(&self) -> String {
        format!("record {}", self.count)
    }
}
