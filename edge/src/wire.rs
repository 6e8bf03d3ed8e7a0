//! Objects and blocks as messages between cohorts.

use std::{
    fmt::Display,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};
use tidecache_api::{internal::Block, v1::ObjectInfo};
use tidecache_disk::BlockId;
use tidecache_upstream::Info;

use crate::error::{Code, Error, Result};

/// The metadata in which a read of a dirty object gives its ETag. Its number is not enough: the read
/// may reach the next keeper, whose disk has given that number to another write.
pub const ETAG_KEY: &str = "tidecache-etag";

pub fn garbled(reason: impl Display) -> Error {
    Code::InternalError
        .because(format_args!("a message between edge cohorts is not valid: {reason}"))
}

pub fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("it is plain data")
}

pub fn from_json<T: DeserializeOwned>(text: &str) -> Result<T> {
    serde_json::from_str(text).map_err(garbled)
}

pub fn unix_ms(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64
}

pub fn info(key: String, Info { size, etag, modified, headers }: Info) -> ObjectInfo {
    ObjectInfo {
        key,
        size,
        etag,
        modified_unix_ms: unix_ms(modified),
        headers: headers.into_iter().collect(),
    }
}

pub fn info_in(ObjectInfo { size, etag, modified_unix_ms, headers, .. }: ObjectInfo) -> Info {
    // An HTTP date ends with the year 9999.
    let modified =
        UNIX_EPOCH + Duration::from_millis(modified_unix_ms.clamp(0, 253_402_300_799_000) as u64);
    Info { size, etag, modified, headers: headers.into_iter().collect() }
}

pub fn block(id: BlockId, data: Bytes) -> Block {
    Block { place: Bytes::copy_from_slice(&id.place.to_be_bytes()), version: id.version, data }
}

pub fn id_in(block: &Block) -> Option<BlockId> {
    Some(BlockId {
        place: u128::from_be_bytes(block.place[..].try_into().ok()?),
        version: block.version,
    })
}
