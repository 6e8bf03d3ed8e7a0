//! S3's checksums, in base64, and the MD5 that gives an ETag.

use aws_lc_rs::digest;
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use crc_fast::CrcAlgorithm;
use md5::{Digest, Md5};

use crate::{Code, Error, Request};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    /// The name may be in either case.
    pub fn named(name: &str) -> Result<Self, Error> {
        let found = Self::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            Code::NotImplemented.because(format_args!("the checksum {name:?} is not implemented"))
        })
    }

    pub fn name(self) -> &'static str {
        ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"][self as usize]
    }

    pub fn header(self) -> &'static str {
        [
            "x-amz-checksum-crc32",
            "x-amz-checksum-crc32c",
            "x-amz-checksum-crc64nvme",
            "x-amz-checksum-sha1",
            "x-amz-checksum-sha256",
        ][self as usize]
    }

    /// The checksum in a request's headers, if there is one.
    pub fn given_in(request: &Request) -> Result<Option<(Self, &str)>, Error> {
        let mut given = Self::ALL
            .into_iter()
            .filter_map(|known| Some((known, request.header(known.header())?)));
        let first = given.next();
        match given.next() {
            Some(_) => {
                Err(Code::InvalidRequest.because("only one x-amz-checksum header may be given"))
            }
            None => Ok(first),
        }
    }

    /// The algorithm that a request asks for without giving a value.
    pub fn asked_in(request: &Request) -> Result<Option<Self>, Error> {
        let name = request
            .header("x-amz-checksum-algorithm")
            .or(request.header("x-amz-sdk-checksum-algorithm"));
        name.map(Self::named).transpose()
    }

    fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Self::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Self::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Self::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            Self::Sha1 | Self::Sha256 => None,
        }
    }

    /// Whether the parts' checksums give that of the whole object.
    pub fn combines(self) -> bool {
        self.crc().is_some()
    }

    /// A multipart object's checksum, from each part's checksum and size.
    pub fn of_parts(self, is_composite: bool, parts: &[(&str, u64)]) -> String {
        let decoded =
            parts.iter().map(|&(value, size)| (BASE64.decode(value).unwrap_or_default(), size));
        let Some((crc, bytes)) = self.crc().filter(|_| !is_composite) else {
            let mut sum = Sum::new(self);
            decoded.for_each(|(value, _)| sum.update(&value));
            return format!("{}-{}", sum.finish(), parts.len());
        };
        let whole = decoded.fold(0, |whole, (value, size)| {
            let part = value.iter().fold(0, |part, &byte| part << 8 | u64::from(byte));
            if size == 0 { whole } else { crc_fast::checksum_combine(crc, whole, part, size) }
        });
        BASE64.encode(&whole.to_be_bytes()[8 - bytes..])
    }
}

enum Sum {
    Crc(Box<crc_fast::Digest>, usize),
    Sha(digest::Context),
}

impl Sum {
    fn new(algorithm: Algorithm) -> Self {
        match (algorithm.crc(), algorithm) {
            (Some((crc, bytes)), _) => Self::Crc(crc_fast::Digest::new(crc).into(), bytes),
            (None, Algorithm::Sha1) => {
                Self::Sha(digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY))
            }
            (None, _) => Self::Sha(digest::Context::new(&digest::SHA256)),
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(crc, _) => crc_fast::Digest::update(crc, bytes),
            Self::Sha(sha) => sha.update(bytes),
        }
    }

    fn finish(self) -> String {
        match self {
            Self::Crc(crc, bytes) => {
                BASE64.encode(&crc_fast::Digest::finalize(&crc).to_be_bytes()[8 - bytes..])
            }
            Self::Sha(sha) => BASE64.encode(sha.finish()),
        }
    }
}

/// What some bytes sum to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Digests {
    pub md5: [u8; 16],
    pub checksum: Option<(Algorithm, String)>,
}

impl Digests {
    /// The ETag, without quotes.
    pub fn etag(&self) -> String {
        hex::encode(self.md5)
    }

    /// A multipart object's ETag, from those of its parts.
    pub fn etag_of_parts<'a>(etags: impl ExactSizeIterator<Item = &'a str>) -> String {
        let count = etags.len();
        let mut md5 = Md5::new();
        etags.for_each(|etag| md5.update(hex::decode(etag).unwrap_or_default()));
        format!("{}-{count}", hex::encode(md5.finalize()))
    }
}

pub struct Hasher {
    md5: Md5,
    sum: Option<(Algorithm, Sum)>,
}

impl Hasher {
    pub fn new(algorithm: Option<Algorithm>) -> Self {
        Self { md5: Md5::new(), sum: algorithm.map(|algorithm| (algorithm, Sum::new(algorithm))) }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.sum.iter_mut().for_each(|(_, sum)| sum.update(bytes));
    }

    pub fn finish(self) -> Digests {
        let checksum = self.sum.map(|(algorithm, sum)| (algorithm, sum.finish()));
        Digests { md5: self.md5.finalize().into(), checksum }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn checksum(algorithm: Algorithm, text: &str) -> String {
        let mut hasher = Hasher::new(Some(algorithm));
        hasher.update(text.as_bytes());
        hasher.finish().checksum.unwrap().1
    }

    #[test]
    fn the_crcs_have_their_check_values_and_combine_across_parts() {
        let checks = ["cbf43926", "e3069283", "ae8b14860a799888"];
        for (algorithm, check) in Algorithm::ALL.into_iter().zip(checks) {
            let whole = checksum(algorithm, "123456789");
            assert_eq!(hex::encode(BASE64.decode(&whole).unwrap()), check);
            let [a, b, c] = ["1234", "56789", ""].map(|text| checksum(algorithm, text));
            assert_eq!(algorithm.of_parts(false, &[(&a, 4), (&b, 5), (&c, 0)]), whole);
        }
    }
}
