//! How volumes lie in a bucket.
//!
//! A volume's objects are in *layers*. It writes to its first, and an object that is not there is
//! that of the next one that has it, or else zeros. A clone shares all but the first.

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use tidecache_s3::Code;
use tidecache_upstream::{Expect, Info, Result, Target, Upstream, body_of};

pub const OBJECT_BYTES: usize = 4 << 20;
const MAX_SIZE: u64 = 16 << 40;
pub const SECTOR_BYTES: usize = 512;
const MAX_LAYERS: usize = 64;
const MAX_NAME_CHARS: usize = 63;
const MAX_HEADER_BYTES: u64 = 64 << 10;
const FORMAT_VERSION: u32 = 1;
/// Every key of a bucket's volumes starts with this.
pub const KEY_PREFIX: &str = "tidecache-volumes-v1/";
const HEADERS: &str = "tidecache-volumes-v1/volumes/";
const LAYERS: &str = "tidecache-volumes-v1/layers/";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Header {
    version: u32,
    pub size: u64,
    pub writes_back: bool,
    pub layers: Vec<String>,
}

fn new_layer() -> String {
    format!("{:032x}", rand::random::<u128>())
}

pub fn check_name(name: &str) -> Result<()> {
    let is_plain = |letter: u8| {
        letter.is_ascii_lowercase() || letter.is_ascii_digit() || b"-._".contains(&letter)
    };
    let is_valid = name.len() <= MAX_NAME_CHARS
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(is_plain);
    let reason = "a volume's name is 1 to 63 lower-case letters, digits and -._, and starts with a letter or digit";
    is_valid.then_some(()).ok_or_else(|| Code::InvalidArgument.because(reason))
}

impl Header {
    pub(crate) fn new(size: u64, writes_back: bool) -> Result<Self> {
        Self { version: FORMAT_VERSION, size, writes_back, layers: vec![new_layer()] }.checked()
    }

    pub(crate) fn checked(self) -> Result<Self> {
        let is_id = |layer: &String| {
            layer.len() == 32 && layer.bytes().all(|digit| digit.is_ascii_hexdigit())
        };
        let reason = match &self {
            Self { version, .. } if *version != FORMAT_VERSION => {
                format!(
                    "the volume has format version {version}, and this release reads version {FORMAT_VERSION}"
                )
            }
            Self { size, .. }
                if !(1..=MAX_SIZE).contains(size) || size % SECTOR_BYTES as u64 != 0 =>
            {
                format!(
                    "a volume's size is a multiple of {SECTOR_BYTES} bytes, up to 16 TiB; {size} is not"
                )
            }
            Self { layers, .. }
                if !(1..=MAX_LAYERS).contains(&layers.len()) || !layers.iter().all(is_id) =>
            {
                format!(
                    "a volume has from 1 to {MAX_LAYERS} layers, and gains one when it is cloned after a write"
                )
            }
            _ => return Ok(self),
        };
        Err(Code::InvalidArgument.because(reason))
    }

    /// The same volume on a new first layer, over these.
    pub(crate) fn over(&self, layers: &[String]) -> Result<Self> {
        Self { layers: [&[new_layer()], layers].concat(), ..self.clone() }.checked()
    }

    pub(crate) fn decode(text: &[u8]) -> Result<Self> {
        let garbled = |error| {
            Code::InternalError.because(format_args!("the volume's header is not valid: {error}"))
        };
        serde_json::from_slice::<Self>(text).map_err(garbled)?.checked()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a header is plain data")
    }

    pub(crate) async fn load(upstream: &dyn Upstream, name: &str) -> Result<Self> {
        let missing = |error: tidecache_s3::Error| match error.code {
            Code::NoSuchKey => Code::NoSuchKey.because(format_args!("there is no volume {name}")),
            _ => error,
        };
        let (_, body) =
            upstream.get(&header_key(name), 0..MAX_HEADER_BYTES, None).await.map_err(missing)?;
        Self::decode(&body.try_collect::<Vec<_>>().await?.concat())
    }

    pub(crate) async fn store(
        &self,
        upstream: &dyn Upstream,
        name: &str,
        expect: Expect,
    ) -> Result<()> {
        let text = self.encode();
        let target = Target::Object { headers: Default::default(), expect };
        upstream.put(&header_key(name), target, text.len() as u64, body_of(text)).await.map(drop)
    }
}

pub fn header_key(name: &str) -> String {
    format!("{HEADERS}{name}")
}

pub fn object_key(layer: &str, number: u32) -> String {
    format!("{LAYERS}{layer}/{number:08x}")
}

/// What follows the prefix in each key that has it.
async fn list(upstream: &dyn Upstream, prefix: &str) -> Result<Vec<(String, Info)>> {
    let all = upstream.list_all(prefix).await?.into_iter();
    Ok(all.filter_map(|(key, info)| Some((key.strip_prefix(prefix)?.to_owned(), info))).collect())
}

pub async fn volume_names(upstream: &dyn Upstream) -> Result<Vec<String>> {
    Ok(list(upstream, HEADERS)
        .await?
        .into_iter()
        .map(|(name, _)| name)
        .filter(|name| check_name(name).is_ok())
        .collect())
}

pub async fn objects_in(upstream: &dyn Upstream, layer: &str) -> Result<Vec<(u32, Info)>> {
    let all = list(upstream, &format!("{LAYERS}{layer}/")).await?;
    Ok(all
        .into_iter()
        .filter_map(|(name, info)| Some((u32::from_str_radix(&name, 16).ok()?, info)))
        .collect())
}
