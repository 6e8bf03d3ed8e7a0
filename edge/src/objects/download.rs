//! An object's bytes, stripe by stripe or block by block.

use std::{collections::VecDeque, ops::Range, pin::pin, sync::Arc};

use bytes::Bytes;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream::BoxStream};
use tidecache_bucket::{Manifest, Permit, Stripe};
use tokio_util::task::AbortOnDropHandle;

use super::name_in;
use crate::{
    error::{Code, Result, joined, of_storage},
    node::{BucketId, Node, Owner, slot_of_stripe},
};

/// The stripes or blocks that one download may have asked for and not yet passed on.
const MOST_AHEAD: usize = 4;
const PART_BYTES: usize = 1 << 20;

/// Parts of at most 1 MiB. It ends with the first error.
pub type Download = BoxStream<'static, Result<Bytes>>;

pub fn in_parts(mut bytes: Bytes) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || {
        (!bytes.is_empty()).then(|| bytes.split_to(bytes.len().min(PART_BYTES)))
    })
}

pub enum Pending {
    Cached(Vec<Bytes>),
    Coming(AbortOnDropHandle<Result<Vec<Bytes>>>),
}

/// A hit is outside the budget, and outlives its eviction, so only one may wait.
fn has_room(ahead: &VecDeque<Pending>) -> bool {
    ahead.len() < MOST_AHEAD && !ahead.iter().any(|next| matches!(next, Pending::Cached(_)))
}

/// Bytes that hold their stripe's share of the budget until they have been sent.
struct Charged {
    bytes: Bytes,
    _permit: Arc<Permit>,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Node {
    /// Takes each stripe or block from `asks` a little before its bytes are needed.
    pub fn in_order(
        self: &Arc<Self>,
        asks: impl Stream<Item = Result<Pending>> + Send + 'static,
    ) -> Download {
        let node = self.clone();
        Box::pin(async_stream::try_stream! {
            let mut asks = pin!(asks.fuse());
            let mut ahead = VecDeque::new();
            loop {
                while (ahead.is_empty() || (has_room(&ahead) && node.sending.is_half_free()))
                    && let Some(ask) = asks.next().await
                {
                    ahead.push_back(ask?);
                }
                let parts = match ahead.pop_front() {
                    Some(Pending::Cached(parts)) => parts,
                    Some(Pending::Coming(task)) => joined(task.await)?,
                    None => break,
                };
                for part in parts {
                    yield part;
                }
            }
        })
    }

    /// Starts a fetch once the budget has room for its bytes.
    pub async fn coming(
        &self,
        bytes: usize,
        fetch: impl Future<Output = Result<Vec<Bytes>>> + Send + 'static,
    ) -> Result<Pending> {
        let permit = Arc::new(self.sending.take(bytes).await.map_err(of_storage)?);
        Ok(Pending::Coming(AbortOnDropHandle::new(tokio::spawn(async move {
            let charge = |bytes| Bytes::from_owner(Charged { bytes, _permit: permit.clone() });
            Ok(fetch.await?.into_iter().map(charge).collect())
        }))))
    }

    /// The version's chunks are kept for as long as the download lasts. If they went before it
    /// began, its first item is `OperationAborted`, and the caller can look the key up again.
    pub(super) fn download_stripes(
        self: &Arc<Self>,
        bucket: BucketId,
        manifest: Arc<Manifest>,
        range: Range<u64>,
    ) -> Download {
        let pin = self.pins.pin(manifest.pieces.iter().map(|piece| piece.id));
        let node = self.clone();
        let version = manifest.clone();
        let parts = self.in_order(async_stream::try_stream! {
            // One stripe is at hand before its first byte is sent. For more, the pin must be in time.
            if version.cut(range.clone()).nth(1).is_some() {
                node.check_is_current(bucket, &version).await?;
            }
            for (stripe, range) in version.cut(range) {
                yield node.ask_for(bucket, stripe, range).await?;
            }
        });
        let node = self.clone();
        let explain = move |error| {
            let _pinned = &pin;
            let node = node.clone();
            let manifest = manifest.clone();
            async move { node.check_is_current(bucket, &manifest).await.and(Err(error)) }.boxed()
        };
        parts.or_else(explain).boxed()
    }

    /// Fails if the key no longer has this manifest's pieces.
    async fn check_is_current(
        self: &Arc<Self>,
        bucket: BucketId,
        manifest: &Manifest,
    ) -> Result<()> {
        let ids =
            |manifest: &Manifest| Vec::from_iter(manifest.pieces.iter().map(|piece| piece.id));
        let current = Box::pin(self.lookup(&name_in(bucket, &manifest.key))).await?.manifest;
        match current.as_deref().map(ids) == Some(ids(manifest)) {
            true => Ok(()),
            false => Err(Code::OperationAborted.because("the object has just been replaced")),
        }
    }

    async fn ask_for(
        self: &Arc<Self>,
        bucket: BucketId,
        stripe: Stripe,
        range: Range<usize>,
    ) -> Result<Pending> {
        let chunks_bytes = stripe.cut(range.clone()).count() * stripe.chunk_bytes();
        let source = match self.owner(slot_of_stripe(stripe.piece, stripe.number)) {
            Owner::Peer(peer) => Err((peer, stripe, range)),
            Owner::Here | Owner::Nobody => match self.begin_read(bucket, stripe, range) {
                read if read.is_hit() => return read.finish(self).await.map(Pending::Cached),
                read => Ok(read),
            },
        };
        let node = self.clone();
        self.coming(chunks_bytes, async move {
            match source {
                Ok(read) => read.finish(&node).await,
                Err((peer, stripe, range)) => {
                    match node.read_there(&peer, bucket, &stripe, &range).await {
                        Some(parts) => parts,
                        None => node.begin_read(bucket, stripe, range).finish(&node).await,
                    }
                }
            }
        })
        .await
    }
}
