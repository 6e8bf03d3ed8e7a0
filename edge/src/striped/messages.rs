//! Keys, manifests and stripes as messages between cohorts.

use bytes::Bytes;
use tidecache_api::{
    internal::{CachedStripe, CatalogKey, KeyState, edge_client::EdgeClient},
    ring::Member,
};
use tidecache_bucket::{Found, Id, Key, Manifest, Space, Stripe};
use tidecache_frontend::keepers::ClusterChannel;

use super::{change::Settled, names::Name, stores::Stores};
use crate::{
    cache::BucketId,
    error::Result,
    peers::Peers,
    wire::{from_json, garbled, json},
};

/// The largest message has a manifest or a stripe, and what surrounds it.
pub const MAX_MESSAGE_BYTES: usize = 17 << 20;

pub type Client = EdgeClient<ClusterChannel>;

pub fn client(peers: &Peers, member: &Member) -> Client {
    EdgeClient::new(peers.channel(member)).max_decoding_message_size(MAX_MESSAGE_BYTES)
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

/// A stripe, and some of its data chunks by index.
pub type Offered = (BucketId, Stripe, Vec<(usize, Bytes)>);

pub fn key(stores: &Stores, (bucket, key): &Name) -> CatalogKey {
    let bucket = stores.get(*bucket).name().to_owned();
    CatalogKey { bucket, is_upload: key.space == Space::Uploads, name: key.name.clone() }
}

pub fn key_in(stores: &Stores, message: Option<CatalogKey>) -> Result<Name> {
    let CatalogKey { bucket, is_upload, name } = message.unwrap_or_default();
    tidecache_s3::check_key(&name)?;
    let space = if is_upload { Space::Uploads } else { Space::Objects };
    Ok((stores.id_of(&bucket)?, Key { space, name }))
}

pub fn cached_stripe(
    stores: &Stores,
    bucket: BucketId,
    stripe: &Stripe,
    chunks: impl Iterator<Item = (usize, Bytes)>,
) -> CachedStripe {
    CachedStripe {
        bucket: stores.get(bucket).name().to_owned(),
        stripe: json(stripe),
        chunks: chunks.map(|(index, chunk)| (index as u32, chunk)).collect(),
        ..CachedStripe::default()
    }
}

pub fn cached_stripe_in(stores: &Stores, message: CachedStripe) -> Result<Offered> {
    let stripe = stripe(&message.stripe)?;
    let chunks: Vec<_> =
        message.chunks.into_iter().map(|(index, chunk)| (index as usize, chunk)).collect();
    if chunks
        .iter()
        .any(|(index, chunk)| *index >= stripe.data || chunk.len() != stripe.chunk_bytes())
    {
        return Err(garbled("a chunk does not fit its stripe"));
    }
    Ok((stores.id_of(&message.bucket)?, stripe, chunks))
}
