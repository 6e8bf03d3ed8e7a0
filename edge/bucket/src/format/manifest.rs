//! A manifest: one version of one key. It is a line with the format and a checksum, and then JSON.

use std::{collections::BTreeMap, ops::Range};

use serde::{Deserialize, Serialize};

use super::{
    Id, crc32c,
    names::Summary,
    piece::{Piece, Stripe},
};

const MAGIC: &str = "TCM1";
/// Enough for 10,000 parts over 48 origins each.
pub const MAX_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Manifest {
    pub key: String,
    /// The highest is the key's state. Its time is when the object was last modified.
    pub version: Id,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub deleted: bool,
    /// The ETag, without quotes.
    pub etag: String,
    /// What a GET returns as it was given, such as `content-type` and `x-amz-meta-*`.
    pub headers: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksum: Option<Checksum>,
    /// The multipart upload that this is, is a part of, or came from, and its object's key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upload: Option<(Id, String)>,
    pub pieces: Vec<Piece>,
}

/// A checksum that a client gave or asked for, in S3's terms.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksum {
    pub algorithm: String,
    /// The checksum is over the parts' checksums rather than the bytes.
    pub composite: bool,
    /// The value is empty in an upload that is not complete.
    pub value: String,
}

impl Manifest {
    /// The version that says that a key has been deleted.
    pub fn tombstone(key: &str) -> Self {
        Self { key: key.to_owned(), deleted: true, ..Self::default() }
    }

    pub fn size(&self) -> u64 {
        self.pieces.iter().fold(0, |size, piece| size.saturating_add(piece.size))
    }

    pub(crate) fn summary(&self) -> Option<Summary> {
        (!self.deleted).then(|| Summary { size: self.size(), etag: self.etag.clone() })
    }

    /// The stripes that hold these bytes of the object, each with its share of them.
    pub fn cut(&self, range: Range<u64>) -> impl Iterator<Item = (Stripe, Range<usize>)> + '_ {
        let starts = self.pieces.iter().scan(0, |end: &mut u64, piece| {
            Some((piece, std::mem::replace(end, end.saturating_add(piece.size))))
        });
        starts.flat_map(move |(piece, start)| {
            let [from, to] =
                [range.start, range.end].map(|at| at.saturating_sub(start).min(piece.size));
            let size = piece.stripe_bytes() as u64;
            let numbers = if from < to { from / size..to.div_ceil(size) } else { 0..0 };
            numbers.map(move |number| {
                let [from, to] = [from, to].map(|at| at.saturating_sub(number * size).min(size));
                (piece.stripe(number as u32), from as usize..to as usize)
            })
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let json = serde_json::to_vec(self).expect("a manifest is plain data");
        [format!("{MAGIC} {:08x}\n", crc32c(&json)).into_bytes(), json].concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, &'static str> {
        let (line, json) = bytes.split_at_checked(MAGIC.len() + 10).ok_or("is cut short")?;
        if !line.starts_with(MAGIC.as_bytes()) {
            return Err("is not in format version 1");
        }
        if line != format!("{MAGIC} {:08x}\n", crc32c(json)).as_bytes() {
            return Err("fails its checksum");
        }
        let is_valid = |manifest: &Self| {
            manifest.pieces.iter().all(Piece::is_valid)
                && manifest.etag.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
        };
        serde_json::from_slice(json).ok().filter(is_valid).ok_or("does not describe an object")
    }
}
