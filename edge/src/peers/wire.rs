//! Keys, manifests, stripes and blocks as messages between cohorts.

use std::{
    fmt::Display,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};
use tidecache_api::{
    internal::{Block, CachedStripe, CatalogKey, KeyState},
    v1::ObjectInfo,
};
use tidecache_bucket::{Found, Id, Key, Manifest, Space, Stripe};
use tidecache_upstream::Info;

use crate::{
    blocks::BlockId,
    error::{Code, Error, Result},
    home::Settled,
    manifests::Name,
    node::{BucketId, Node},
};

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

pub fn stripe(text: &str) -> Result<Stripe> {
    Some(from_json(text)?)
        .filter(Stripe::is_valid)
        .ok_or_else(|| garbled("no such stripe can exist"))
}

pub fn ids(texts: &[String]) -> Result<Vec<Id>> {
    texts.iter().map(|text| text.parse().map_err(garbled)).collect()
}

pub fn state(found: &Found) -> KeyState {
    let manifest = found.manifest.as_ref().map(|manifest| manifest.encode().into());
    KeyState {
        version: found.version.to_string(),
        manifest: manifest.unwrap_or_default(),
        is_settled: found.is_settled,
        ..KeyState::default()
    }
}

pub fn found(state: &KeyState) -> Result<Found> {
    let manifest = (!state.manifest.is_empty()).then(|| Manifest::decode(&state.manifest));
    Ok(Found {
        version: state.version.parse().map_err(garbled)?,
        manifest: manifest.transpose().map_err(garbled)?.map(Into::into),
        is_settled: state.is_settled,
    })
}

pub fn settled_state(Settled { found, copies_written, is_whole, retained }: Settled) -> KeyState {
    KeyState {
        copies_written: copies_written as u64,
        is_whole,
        retained: retained.into_iter().map(String::from).collect(),
        ..state(&found)
    }
}

pub fn settled(state: &KeyState) -> Result<Settled> {
    Ok(Settled {
        found: found(state)?,
        copies_written: state.copies_written as usize,
        // The first release sends only `is_settled`, which implies it.
        is_whole: state.is_whole || state.is_settled,
        retained: ids(&state.retained)?,
    })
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

/// A stripe, and some of its data chunks by index.
pub type Offered = (BucketId, Stripe, Vec<(usize, Bytes)>);

impl Node {
    pub fn key_message(&self, (bucket, key): &Name) -> CatalogKey {
        let bucket = self.store(*bucket).name().to_owned();
        CatalogKey { bucket, is_upload: key.space == Space::Uploads, name: key.name.clone() }
    }

    pub fn key_in(&self, message: Option<CatalogKey>) -> Result<Name> {
        let CatalogKey { bucket, is_upload, name } = message.unwrap_or_default();
        tidecache_s3::check_key(&name)?;
        let space = if is_upload { Space::Uploads } else { Space::Objects };
        Ok((self.bucket(&bucket)?, Key { space, name }))
    }

    pub fn stripe_message(
        &self,
        bucket: BucketId,
        stripe: &Stripe,
        chunks: impl Iterator<Item = (usize, Bytes)>,
    ) -> CachedStripe {
        CachedStripe {
            bucket: self.store(bucket).name().to_owned(),
            stripe: json(stripe),
            chunks: chunks.map(|(index, chunk)| (index as u32, chunk)).collect(),
            ..CachedStripe::default()
        }
    }

    pub fn stripe_in(&self, message: CachedStripe) -> Result<Offered> {
        let stripe = stripe(&message.stripe)?;
        let chunks: Vec<_> =
            message.chunks.into_iter().map(|(index, chunk)| (index as usize, chunk)).collect();
        if chunks
            .iter()
            .any(|(index, chunk)| *index >= stripe.data || chunk.len() != stripe.chunk_bytes())
        {
            return Err(garbled("a chunk does not fit its stripe"));
        }
        Ok((self.bucket(&message.bucket)?, stripe, chunks))
    }
}
