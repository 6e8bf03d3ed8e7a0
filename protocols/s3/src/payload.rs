//! A request's body, checked against all that the client said of it.

use aws_lc_rs::digest::{Context, SHA256};
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use bytes::Bytes;

use crate::{Algorithm, ChunkVerifier, Code, Digests, Error, Hasher, Request, chunked::Decoder};

/// Gives data as it comes. None of it can be trusted until [`Payload::finish`] succeeds.
pub struct Payload {
    decoder: Option<Decoder>,
    declared_bytes: Option<u64>,
    bytes: u64,
    algorithm: Option<Algorithm>,
    hasher: Hasher,
    md5: Option<Vec<u8>>,
    sha256: Option<(Context, Vec<u8>)>,
    checksum: Option<Checksum>,
}

enum Checksum {
    InHeader(String),
    InTrailer,
}

impl Payload {
    pub fn new(request: &Request, verifier: Option<ChunkVerifier>) -> Result<Self, Error> {
        let mut decoder = None;
        let mut sha256 = None;
        match request.header("x-amz-content-sha256").unwrap_or("UNSIGNED-PAYLOAD") {
            "UNSIGNED-PAYLOAD" => {}
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => decoder = Some(Decoder::new(None)),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
                decoder = Some(Decoder::new(verifier))
            }
            hash => {
                let invalid = || {
                    Code::InvalidArgument.because("x-amz-content-sha256 is not a SHA-256 in hex")
                };
                let hash =
                    hex::decode(hash).ok().filter(|hash| hash.len() == 32).ok_or_else(invalid)?;
                sha256 = Some((Context::new(&SHA256), hash));
            }
        }
        let length =
            if decoder.is_some() { "x-amz-decoded-content-length" } else { "content-length" };
        let invalid = |_| Code::InvalidArgument.because(format_args!("{length} is not a number"));
        let declared_bytes =
            request.header(length).map(|text| text.parse().map_err(invalid)).transpose()?;
        let md5 = request.header("content-md5").map(|text| {
            let md5 = BASE64.decode(text).ok().filter(|md5| md5.len() == 16);
            md5.ok_or_else(|| Code::InvalidDigest.because("Content-MD5 is not 16 bytes in base64"))
        });
        let (algorithm, checksum) =
            match (Algorithm::given_in(request)?, request.header("x-amz-trailer")) {
                (Some(_), Some(_)) => {
                    return Err(Code::InvalidRequest
                        .because("a checksum is in both a header and a trailer"));
                }
                (Some((algorithm, value)), None) => {
                    (Some(algorithm), Some(Checksum::InHeader(value.to_owned())))
                }
                (None, Some(name)) => {
                    let algorithm = Algorithm::named(
                        name.to_ascii_lowercase().trim_start_matches("x-amz-checksum-"),
                    )?;
                    (Some(algorithm), Some(Checksum::InTrailer))
                }
                (None, None) => (Algorithm::asked_in(request)?, None),
            };
        let md5 = md5.transpose()?;
        let hasher = Hasher::new(algorithm);
        Ok(Self { decoder, declared_bytes, bytes: 0, algorithm, hasher, md5, sha256, checksum })
    }

    /// The length of the data, if the client has stated it.
    pub fn declared_bytes(&self) -> Option<u64> {
        self.declared_bytes
    }

    /// Has this checksum computed, before any data. The client may not have named another.
    pub fn require(&mut self, algorithm: Algorithm) -> Result<(), Error> {
        if let Some(other) = self.algorithm.replace(algorithm).filter(|&other| other != algorithm) {
            let [wanted, given] = [algorithm, other].map(Algorithm::name);
            return Err(Code::InvalidRequest
                .because(format_args!("the upload's checksum is {wanted}, not {given}")));
        }
        self.hasher = Hasher::new(self.algorithm);
        Ok(())
    }

    /// Takes some of the input, and returns the data in it. Call it until the input is empty.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Bytes, Error> {
        let data = match &mut self.decoder {
            Some(decoder) => decoder.decode(input)?,
            None => std::mem::take(input),
        };
        self.bytes += data.len() as u64;
        if let Some(declared) = self.declared_bytes.filter(|&declared| self.bytes > declared) {
            return Err(Code::IncompleteBody
                .because(format_args!("the body is longer than its {declared} bytes")));
        }
        self.hasher.update(&data);
        self.sha256.iter_mut().for_each(|(hash, _)| hash.update(&data));
        Ok(data)
    }

    pub fn finish(self) -> Result<Digests, Error> {
        let trailers = self.decoder.map(Decoder::finish).transpose()?.unwrap_or_default();
        if let Some(declared) = self.declared_bytes.filter(|&declared| self.bytes != declared) {
            return Err(Code::IncompleteBody
                .because(format_args!("the body has {} of its {declared} bytes", self.bytes)));
        }
        if self.sha256.is_some_and(|(hash, claimed)| hash.finish().as_ref() != claimed) {
            return Err(Code::XAmzContentSHA256Mismatch
                .because("the body does not match x-amz-content-sha256"));
        }
        let digests = self.hasher.finish();
        if self.md5.is_some_and(|claimed| claimed != digests.md5) {
            return Err(Code::BadDigest.because("the body does not match Content-MD5"));
        }
        let header = self.algorithm.map_or("", Algorithm::header);
        let claimed = match (self.checksum, &trailers[..]) {
            (None, []) => return Ok(digests),
            (Some(Checksum::InHeader(value)), []) => value,
            (Some(Checksum::InTrailer), [(name, value)]) if name == header => value.clone(),
            _ => {
                return Err(Code::MalformedTrailerError
                    .because("the trailers are not what x-amz-trailer names"));
            }
        };
        if digests.checksum.as_ref().is_none_or(|(_, value)| *value != claimed) {
            return Err(Code::BadDigest.because(format_args!("the body does not match {header}")));
        }
        Ok(digests)
    }
}
