//! Sends each stripe's reads and writes to the cohort that caches it, and moves stripes between cohorts.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use tidecache_api::{
    internal::{self, CachedStripe},
    ring::Member,
    slot::{SlotRange, covers},
};
use tidecache_bucket::Stripe;

use super::Stripes;
use crate::{
    cache::{BucketId, chunks::Snapshot, slot_of_stripe},
    error::{self, Code, Result},
    peers::Owner,
    striped::messages,
    transfer::Pending,
    wire,
};

impl Stripes {
    /// Begins to get some bytes of a stripe, from the cohort that caches it if that answers.
    pub async fn ask_for(
        self: &Arc<Self>,
        bucket: BucketId,
        stripe: Stripe,
        range: Range<usize>,
    ) -> Result<Pending> {
        let chunks_bytes = stripe.cut(range.clone()).count() * stripe.chunk_bytes();
        let source = match self.peers.owner(slot_of_stripe(stripe.piece, stripe.number)) {
            Owner::Peer(peer) => Err((peer, stripe, range)),
            Owner::Here | Owner::Nobody => match self.begin_read(bucket, stripe, range) {
                read if read.is_hit() => return read.finish(self).await.map(Pending::Cached),
                read => Ok(read),
            },
        };
        let stripes = self.clone();
        self.budgets
            .start_fetch(chunks_bytes, async move {
                match source {
                    Ok(read) => read.finish(&stripes).await,
                    Err((peer, stripe, range)) => {
                        match stripes.read_there(&peer, bucket, &stripe, &range).await {
                            Some(parts) => parts,
                            None => {
                                stripes.begin_read(bucket, stripe, range).finish(&stripes).await
                            }
                        }
                    }
                }
            })
            .await
    }

    /// Some bytes of a stripe from another cohort's cache, or `None` if that cannot give them.
    async fn read_there(
        &self,
        peer: &Member,
        bucket: BucketId,
        stripe: &Stripe,
        range: &Range<usize>,
    ) -> Option<Result<Vec<Bytes>>> {
        let request = internal::ReadRequest {
            bucket: self.stores.get(bucket).name().to_owned(),
            stripe: wire::json(stripe),
            start: range.start as u32,
            end: range.end as u32,
        };
        match messages::client(&self.peers, peer).read(request).await {
            Ok(response) => Some(Ok(response.into_inner().parts)),
            Err(status) => {
                error::in_status(&status).filter(|e| e.code != Code::NoSuchBucket).map(Err)
            }
        }
    }

    /// Offers a stripe that has just been written to the cohort that would cache it.
    pub async fn offer(&self, bucket: BucketId, stripe: Stripe, chunks: Vec<Bytes>) {
        let chunks = chunks.into_iter().enumerate();
        match self.peers.owner(slot_of_stripe(stripe.piece, stripe.number)) {
            Owner::Here => self.cache_written(bucket, stripe, chunks),
            Owner::Peer(peer) => {
                let _ = messages::client(&self.peers, &peer)
                    .offer(messages::cached_stripe(&self.stores, bucket, &stripe, chunks))
                    .await;
            }
            Owner::Nobody => {}
        }
    }

    /// The cached stripes of some slots. An item is `None` for each other place that was looked at.
    pub fn export(&self, ranges: &[SlotRange]) -> impl Iterator<Item = Option<CachedStripe>> {
        self.cache.chunks.walk(move |about| covers(ranges, about.slot())).map(|found| {
            let Snapshot { about, chunks, popularity } = found?;
            let idle_seconds = self.cache.chunks.idle_seconds(&about);
            let message = messages::cached_stripe(
                &self.stores,
                about.bucket,
                &about.stripe,
                chunks.into_iter(),
            );
            Some(CachedStripe { popularity, idle_seconds, ..message })
        })
    }

    /// A stripe of a bucket that this cohort does not have is passed over.
    pub fn import(&self, message: CachedStripe) {
        let CachedStripe { popularity, idle_seconds, .. } = message;
        if let Ok((bucket, stripe, chunks)) = messages::cached_stripe_in(&self.stores, message) {
            self.cache_copies(bucket, stripe, chunks.into_iter(), idle_seconds, Some(popularity));
        }
    }
}
