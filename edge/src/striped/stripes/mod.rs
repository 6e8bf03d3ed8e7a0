//! Reading and caching stripes on this cohort. Reads that miss the same chunks share one fetch.

mod routing;

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use tidecache_bucket::Stripe;
use tidecache_chunks::indexes;
use tidecache_frontend::flights::{Flight, Flights};
use tidecache_layers::Layer;

use super::{
    chores::{Chore, Chores},
    stores::Stores,
};
use crate::{
    cache::{
        BucketId, Cache,
        blocks::{BlockId, place_of_chunk},
        chunks::{StripeId, StripeInfo, id_of},
    },
    error::{Code, Result, of_storage},
    peers::Peers,
    transfer::Budgets,
};

/// Some data chunks of a stripe, by index.
type Fetched = Result<Vec<(usize, Bytes)>>;

pub struct Stripes {
    /// The fetches in progress, each with a bit for every chunk that it brings.
    flights: Flights<StripeId, Fetched>,
    stores: Arc<Stores>,
    peers: Arc<Peers>,
    cache: Arc<Cache>,
    chores: Arc<Chores>,
    budgets: Budgets,
}

/// A read that has been counted, and has taken what was cached.
pub struct Read {
    about: StripeInfo,
    range: Range<usize>,
    chunks: Vec<Option<Bytes>>,
    missing: u32,
}

fn id_on_disk(stripe: &Stripe, index: usize) -> BlockId {
    BlockId {
        place: place_of_chunk(&format!("{}/{}/{index}", stripe.piece, stripe.number)),
        version: 0,
    }
}

impl Stripes {
    pub(super) fn new(
        stores: &Arc<Stores>,
        peers: &Arc<Peers>,
        cache: &Arc<Cache>,
        chores: &Arc<Chores>,
        budgets: &Budgets,
    ) -> Self {
        Self {
            flights: Flights::default(),
            stores: stores.clone(),
            peers: peers.clone(),
            cache: cache.clone(),
            chores: chores.clone(),
            budgets: budgets.clone(),
        }
    }

    /// The half-life with which the bucket's policy now forgets reads, or 0 if it has none.
    pub fn half_life(&self, bucket: BucketId) -> u64 {
        self.cache.chunks.half_life(bucket)
    }

    pub fn begin_read(&self, bucket: BucketId, stripe: Stripe, range: Range<usize>) -> Read {
        let wanted = stripe.cut(range.clone()).fold(0, |bits, (index, _)| bits | 1 << index);
        let latencies_ms = self.stores.get(bucket).latencies_ms(&stripe);
        let about = self.cache.chunks.about(bucket, stripe, 0);
        let chunks = self.cache.chunks.read(&about, &latencies_ms, wanted);
        let missing = indexes(wanted)
            .filter(|&index| chunks[index].is_none())
            .fold(0, |bits, n| bits | 1 << n);
        self.cache.reads.count_request(about.slot());
        let slowest_ms = about.shape(&latencies_ms).latency_ms(wanted);
        let cost = Duration::try_from_secs_f32(slowest_ms / 1000.0).unwrap_or_default();
        self.cache.curve.read(Some(about.item()), cost);
        self.cache.reads.count_outcome(missing == 0);
        Read { about, range, chunks, missing }
    }

    /// A write counts as a read, since one tends to follow.
    pub fn cache_written(
        &self,
        bucket: BucketId,
        stripe: Stripe,
        chunks: impl Iterator<Item = (usize, Bytes)>,
    ) {
        self.cache.curve.write(self.cache.chunks.about(bucket, stripe.clone(), 0).item());
        self.cache_copies(bucket, stripe, chunks, 0, None);
    }

    /// Copies the chunks, since they are slices of something larger that the cache must not keep alive.
    fn cache_copies(
        &self,
        bucket: BucketId,
        stripe: Stripe,
        chunks: impl Iterator<Item = (usize, Bytes)>,
        idle_seconds: u32,
        popularity: Option<f64>,
    ) {
        let latencies_ms = self.stores.get(bucket).latencies_ms(&stripe);
        let copies: Vec<_> =
            chunks.map(|(index, chunk)| (index, Bytes::copy_from_slice(&chunk))).collect();
        let about = self.cache.chunks.about(bucket, stripe, idle_seconds);
        self.cache.chunks.offer(about, &latencies_ms, copies.into_iter(), popularity);
    }

    /// Those of the wanted chunks that the disk has.
    async fn load_chunks(&self, stripe: &Stripe, wanted: u32) -> Vec<(usize, Bytes)> {
        let loads =
            indexes(wanted).filter(|_| self.cache.blocks.has_disk()).map(|index| async move {
                let id = id_on_disk(stripe, index);
                self.cache.blocks.look(id, Layer::Home, stripe.chunk_bytes());
                Some((index, Bytes::copy_from_slice(&self.cache.blocks.load(id).await?)))
            });
        futures::future::join_all(loads).await.into_iter().flatten().collect()
    }

    async fn fetch(
        &self,
        about: StripeInfo,
        wanted: u32,
        held: Vec<Option<Bytes>>,
    ) -> Result<Vec<(usize, Bytes)>> {
        let store = self.stores.get(about.bucket);
        let stripe = &about.stripe;
        let _permit = self.budgets.fetching.take(stripe.coded_bytes()).await.map_err(of_storage)?;
        let mut chunks = self.load_chunks(stripe, wanted).await;
        let wanted: Vec<_> = indexes(wanted)
            .filter(|index| chunks.iter().all(|(found, _)| found != index))
            .collect();
        if !wanted.is_empty() {
            let held =
                held.into_iter().enumerate().filter_map(|(index, chunk)| Some((index, chunk?)));
            let mut fetched = store
                .fetch(stripe, &wanted, held.chain(chunks.clone()))
                .await
                .map_err(of_storage)?;
            self.cache.reads.degraded.fetch_add(fetched.is_degraded.into(), Relaxed);
            if fetched.needs_mending {
                self.chores.put_off(Chore::Mend { bucket: about.bucket, stripe: stripe.clone() });
            }
            for (index, chunk) in
                wanted.iter().filter_map(|&index| Some((index, fetched.chunks[index].take()?)))
            {
                if self.cache.blocks.has_disk() {
                    self.cache
                        .blocks
                        .keep(id_on_disk(stripe, index), Layer::Home, chunk.clone(), false)
                        .await;
                }
                chunks.push((index, chunk));
            }
        }
        if self.peers.owns(about.slot()) {
            let latencies_ms = store.latencies_ms(stripe);
            self.cache.chunks.offer(about, &latencies_ms, chunks.iter().cloned(), None);
        }
        Ok(chunks)
    }
}

impl Read {
    pub fn is_hit(&self) -> bool {
        self.missing == 0
    }

    /// The bytes, in order.
    pub async fn finish(mut self, stripes: &Arc<Stripes>) -> Result<Vec<Bytes>> {
        if !self.is_hit() {
            if let Some(part) = self.fetch_part(stripes).await {
                return Ok(vec![part]);
            }
            for flight in self.join_fetches(stripes) {
                flight
                    .await
                    .unwrap_or_else(|| Err(Code::InternalError.because("a fetch was cut short")))?
                    .into_iter()
                    .for_each(|(index, chunk)| self.chunks[index] = Some(chunk));
            }
        }
        let cut = self.about.stripe.cut(self.range);
        let parts = cut.map(|(index, range)| Some(self.chunks[index].as_ref()?.slice(range)));
        parts
            .collect::<Option<_>>()
            .ok_or_else(|| Code::InternalError.because("a fetch left out a chunk"))
    }

    /// A glance into a stripe that is not worth caching yet need not fetch a whole chunk.
    async fn fetch_part(&self, stripes: &Stripes) -> Option<Bytes> {
        let StripeInfo { bucket, stripe, .. } = &self.about;
        let mut cut = stripe.cut(self.range.clone());
        let is_long_shot =
            || !stripes.cache.blocks.has_disk() && stripes.cache.chunks.is_long_shot(&self.about);
        let (index, range) = cut.next().filter(|_| cut.next().is_none() && is_long_shot())?;
        stripes.stores.get(*bucket).fetch_part(stripe, index, range).await
    }

    /// The fetches that bring what is missing, starting one for whatever none brings yet.
    fn join_fetches(&self, stripes: &Arc<Stripes>) -> Vec<Flight<Fetched>> {
        let StripeInfo { bucket, stripe, .. } = &self.about;
        stripes.flights.join_or_start_parts(id_of(stripe), self.missing, |wanted| {
            let stripes = stripes.clone();
            let held = self.chunks.clone();
            let about = stripes.cache.chunks.about(*bucket, stripe.clone(), 0);
            async move { stripes.fetch(about, wanted, held).await }
        })
    }
}
