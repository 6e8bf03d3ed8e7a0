//! The `aws-chunked` framing of a body.

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;

use crate::{ChunkVerifier, Code, Error};

const MAX_LINE_BYTES: usize = 256;
const MAX_TRAILERS: usize = 4;

#[derive(Clone, Copy, PartialEq)]
enum Expected {
    Size,
    Data(u64),
    LineEnd,
    Trailer,
}

pub struct Decoder {
    expected: Expected,
    line: Vec<u8>,
    /// The verifier, with the hash so far and the claimed signature of the current chunk.
    verifier: Option<(ChunkVerifier, Context, String)>,
    trailers: Vec<(String, String)>,
}

fn garbled(reason: &str) -> Error {
    Code::IncompleteBody.because(format_args!("the aws-chunked body {reason}"))
}

impl Decoder {
    pub fn new(verifier: Option<ChunkVerifier>) -> Self {
        let verifier = verifier.map(|verifier| (verifier, Context::new(&SHA256), String::new()));
        Self { expected: Expected::Size, line: Vec::new(), verifier, trailers: Vec::new() }
    }

    /// Takes input up to the end of the next run of data, and returns that run, which may be empty.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Bytes, Error> {
        while !input.is_empty() {
            if let Expected::Data(left) = self.expected {
                let data = input.split_to(left.min(input.len() as u64) as usize);
                self.verifier.iter_mut().for_each(|(_, hash, _)| hash.update(&data));
                self.expected = match left - data.len() as u64 {
                    0 => Expected::LineEnd,
                    left => Expected::Data(left),
                };
                return Ok(data);
            }
            let end = memchr::memchr(b'\n', input).map_or(input.len(), |at| at + 1);
            if self.line.len() + end > MAX_LINE_BYTES {
                return Err(garbled("has a line that is too long"));
            }
            self.line.extend_from_slice(&input.split_to(end));
            if self.line.ends_with(b"\n") {
                self.end_line()?;
            }
        }
        Ok(Bytes::new())
    }

    fn end_line(&mut self) -> Result<(), Error> {
        let line = std::mem::take(&mut self.line);
        let line =
            str::from_utf8(&line).map_err(|_| garbled("has a line that is not text"))?.trim();
        self.expected = match self.expected {
            Expected::Size => {
                let (size, signature) = line.split_once(";chunk-signature=").unwrap_or((line, ""));
                self.verifier.iter_mut().for_each(|(.., claimed)| signature.clone_into(claimed));
                match u64::from_str_radix(size, 16)
                    .map_err(|_| garbled("has a chunk with no size"))?
                {
                    0 => self.end_chunk(Expected::Trailer)?,
                    size => Expected::Data(size),
                }
            }
            Expected::LineEnd if line.is_empty() => self.end_chunk(Expected::Size)?,
            Expected::Trailer if line.is_empty() => Expected::Trailer,
            Expected::Trailer => {
                let trailer = line.split_once(':').filter(|_| self.trailers.len() < MAX_TRAILERS);
                let (name, value) =
                    trailer.ok_or_else(|| garbled("goes on after its last chunk"))?;
                self.trailers.push((name.trim().to_ascii_lowercase(), value.trim().to_owned()));
                Expected::Trailer
            }
            Expected::LineEnd | Expected::Data(_) => {
                return Err(garbled("has a chunk longer than it says"));
            }
        };
        Ok(())
    }

    fn end_chunk(&mut self, next: Expected) -> Result<Expected, Error> {
        if let Some((verifier, hash, signature)) = &mut self.verifier {
            verifier
                .check_chunk(std::mem::replace(hash, Context::new(&SHA256)).finish(), signature)?;
        }
        Ok(next)
    }

    /// The trailers, once the input has ended.
    pub fn finish(mut self) -> Result<Vec<(String, String)>, Error> {
        if self.expected != Expected::Trailer {
            return Err(garbled("ends before its last chunk"));
        }
        self.end_line()?;
        let signature =
            self.trailers.pop_if(|(name, _)| name == "x-amz-trailer-signature").unwrap_or_default();
        if let Some((verifier, ..)) = self.verifier.as_mut().filter(|_| !self.trailers.is_empty()) {
            let text: String =
                self.trailers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
            verifier.check_trailer(&text, &signature.1)?;
        }
        Ok(self.trailers)
    }
}
