//! An object's bytes, stripe by stripe.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, stream::BoxStream};
use tidecache_bucket::{Manifest, Permit, Stripe};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    error::{Code, Result, of_storage},
    node::{BucketId, Node, Owner, slot_of_stripe},
};

/// The stripes that one download may have asked for and not yet passed on.
const STRIPES_AHEAD: usize = 4;

/// Parts of at most 1 MiB. It ends with the first error.
pub type Download = BoxStream<'static, Result<Bytes>>;

enum Pending {
    Cached(Vec<Bytes>),
    Coming(AbortOnDropHandle<Result<Vec<Bytes>>>),
}

/// A hit is outside the budget, and outlives its eviction, so only one may wait.
fn has_room(ahead: &VecDeque<Pending>) -> bool {
    ahead.len() < STRIPES_AHEAD && !ahead.iter().any(|next| matches!(next, Pending::Cached(_)))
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
    /// Returns once the first stripe is at hand, so that most failures come before any byte. The
    /// version's chunks are kept for as long as the download lasts.
    pub async fn download(
        self: &Arc<Self>,
        bucket: BucketId,
        manifest: Arc<Manifest>,
        range: Range<u64>,
    ) -> Result<Download> {
        let (node, pin) =
            (self.clone(), self.pins.pin(manifest.pieces.iter().map(|piece| piece.id)));
        let parts = async_stream::try_stream! {
            let (_pin, mut cuts, mut ahead) = (pin, manifest.cut(range), VecDeque::new());
            loop {
                while (ahead.is_empty() || (has_room(&ahead) && node.sending.is_half_free()))
                    && let Some((stripe, range)) = cuts.next()
                {
                    ahead.push_back(node.ask_for(bucket, stripe, range).await?);
                }
                let parts = match ahead.pop_front() {
                    Some(Pending::Cached(parts)) => parts,
                    Some(Pending::Coming(task)) => task.await.map_err(|error| Code::InternalError.because(error))??,
                    None => break,
                };
                for part in parts {
                    yield part;
                }
            }
        };
        let mut parts: Download = parts.boxed();
        let first = parts.next().await.transpose()?;
        Ok(futures::stream::iter(first.map(Ok)).chain(parts.fuse()).boxed())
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
        let (node, permit) =
            (self.clone(), Arc::new(self.sending.take(chunks_bytes).await.map_err(of_storage)?));
        Ok(Pending::Coming(AbortOnDropHandle::new(tokio::spawn(async move {
            let parts = match source {
                Ok(read) => read.finish(&node).await,
                Err((peer, stripe, range)) => {
                    match node.read_there(&peer, bucket, &stripe, &range).await {
                        Some(parts) => parts,
                        None => node.begin_read(bucket, stripe, range).finish(&node).await,
                    }
                }
            };
            let charge = |bytes| Bytes::from_owner(Charged { bytes, _permit: permit.clone() });
            Ok(parts?.into_iter().map(charge).collect())
        }))))
    }
}
