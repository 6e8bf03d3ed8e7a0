//! Reading a stripe through the cache. Reads that miss the same chunks share one fetch.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use foldhash::HashMap;
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use tidecache_bucket::{Id, Stripe};
use tidecache_chunks::indexes;
use tidecache_layers::Layer;

use super::{About, StripeId, id_of};
use crate::{
    blocks::{BlockId, place_of_chunk},
    curve::Item,
    error::{Code, Result, joined, of_storage},
    node::{BucketId, Node},
    upkeep::Chore,
};

type Flight = Shared<BoxFuture<'static, Result<Vec<(usize, Bytes)>>>>;

/// The fetches in progress, each with a bit for every chunk that it brings.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<StripeId, Vec<(u32, Flight)>>>);

/// A read that has been counted, and has taken what was cached.
pub struct Read {
    about: About,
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

impl Node {
    pub fn begin_read(&self, bucket: BucketId, stripe: Stripe, range: Range<usize>) -> Read {
        let wanted = stripe.cut(range.clone()).fold(0, |bits, (index, _)| bits | 1 << index);
        let latencies_ms = self.store(bucket).latencies_ms(&stripe);
        let about = self.chunks.about(bucket, stripe, 0);
        let chunks = self.chunks.read(&about, &latencies_ms, wanted);
        let missing = indexes(wanted)
            .filter(|&index| chunks[index].is_none())
            .fold(0, |bits, n| bits | 1 << n);
        self.chunks.slots[usize::from(about.slot())].requests.fetch_add(1, Relaxed);
        let slowest_ms = about.shape(&latencies_ms).latency_ms(wanted);
        let cost = Duration::try_from_secs_f32(slowest_ms / 1000.0).unwrap_or_default();
        self.curve.read(Some(about.item()), cost);
        let figures = &self.chunks.figures;
        if missing == 0 { &figures.hits } else { &figures.misses }.fetch_add(1, Relaxed);
        Read { about, range, chunks, missing }
    }

    /// A write counts as a read, since one tends to follow.
    pub fn cache_written(
        &self,
        bucket: BucketId,
        stripe: Stripe,
        chunks: impl Iterator<Item = (usize, Bytes)>,
    ) {
        self.curve.write(self.chunks.about(bucket, stripe.clone(), 0).item());
        self.cache_copies(bucket, stripe, chunks, 0, None);
    }

    /// Frees what is cached of a piece that is gone.
    pub fn forget_stripes(&self, piece: Id, stripes: u32) {
        self.chunks.forget(piece, stripes);
        (0..stripes).for_each(|number| self.curve.remove(Item::of_stripe(piece, number)));
    }

    /// For chunks that are slices of something larger, which the cache must not keep alive.
    pub fn cache_copies(
        &self,
        bucket: BucketId,
        stripe: Stripe,
        chunks: impl Iterator<Item = (usize, Bytes)>,
        idle_seconds: u32,
        popularity: Option<f64>,
    ) {
        let latencies_ms = self.store(bucket).latencies_ms(&stripe);
        let copies: Vec<_> =
            chunks.map(|(index, chunk)| (index, Bytes::copy_from_slice(&chunk))).collect();
        let about = self.chunks.about(bucket, stripe, idle_seconds);
        self.chunks.offer(about, &latencies_ms, copies.into_iter(), popularity);
    }

    /// Those of the wanted chunks that the disk has.
    async fn load_chunks(&self, stripe: &Stripe, wanted: u32) -> Vec<(usize, Bytes)> {
        let loads = indexes(wanted).filter(|_| self.blocks.has_disk()).map(|index| async move {
            let id = id_on_disk(stripe, index);
            self.blocks.look(id, Layer::Home, stripe.chunk_bytes());
            Some((index, Bytes::copy_from_slice(&self.blocks.load(id).await?)))
        });
        futures::future::join_all(loads).await.into_iter().flatten().collect()
    }

    async fn fetch(
        self: &Arc<Self>,
        about: About,
        wanted: u32,
        held: Vec<Option<Bytes>>,
    ) -> Result<Vec<(usize, Bytes)>> {
        let store = self.store(about.bucket);
        let stripe = &about.stripe;
        let _permit = self.fetching.take(stripe.coded_bytes()).await.map_err(of_storage)?;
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
            self.chunks.figures.degraded_reads.fetch_add(fetched.is_degraded.into(), Relaxed);
            if fetched.needs_mending {
                self.put_off(Chore::Mend { bucket: about.bucket, stripe: stripe.clone() });
            }
            for (index, chunk) in
                wanted.iter().filter_map(|&index| Some((index, fetched.chunks[index].take()?)))
            {
                if self.blocks.has_disk() {
                    self.blocks
                        .keep(id_on_disk(stripe, index), Layer::Home, chunk.clone(), false)
                        .await;
                }
                chunks.push((index, chunk));
            }
        }
        if self.owns(about.slot()) {
            let latencies_ms = store.latencies_ms(stripe);
            self.chunks.offer(about, &latencies_ms, chunks.iter().cloned(), None);
        }
        Ok(chunks)
    }
}

impl Read {
    pub fn is_hit(&self) -> bool {
        self.missing == 0
    }

    /// The bytes, in order.
    pub async fn finish(mut self, node: &Arc<Node>) -> Result<Vec<Bytes>> {
        if !self.is_hit() {
            if let Some(part) = self.fetch_part(node).await {
                return Ok(vec![part]);
            }
            for flight in self.board(node) {
                flight
                    .await?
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
    async fn fetch_part(&self, node: &Node) -> Option<Bytes> {
        let About { bucket, stripe, .. } = &self.about;
        let mut cut = stripe.cut(self.range.clone());
        let is_long_shot = || !node.blocks.has_disk() && node.chunks.is_long_shot(&self.about);
        let (index, range) = cut.next().filter(|_| cut.next().is_none() && is_long_shot())?;
        node.store(*bucket).fetch_part(stripe, index, range).await
    }

    /// The fetches that bring what is missing, starting one for whatever none brings yet.
    fn board(&self, node: &Arc<Node>) -> Vec<Flight> {
        let About { bucket, stripe, .. } = &self.about;
        let id = id_of(stripe);
        let mut flights = node.flights.0.lock();
        let flights = flights.entry(id).or_default();
        let unclaimed = flights.iter().fold(self.missing, |bits, (coming, _)| bits & !coming);
        if unclaimed != 0 {
            let node = node.clone();
            let held = self.chunks.clone();
            let about = node.chunks.about(*bucket, stripe.clone(), 0);
            // It runs to its end whichever reader goes away.
            let task = tokio::spawn(async move {
                let fetched = node.fetch(about, unclaimed, held).await;
                let mut flights = node.flights.0.lock();
                let left = flights.entry(id).or_default();
                left.retain(|(coming, _)| *coming != unclaimed);
                if left.is_empty() {
                    flights.remove(&id);
                }
                fetched
            });
            flights.push((unclaimed, task.map(joined).boxed().shared()));
        }
        flights
            .iter()
            .filter(|(coming, _)| coming & self.missing != 0)
            .map(|(_, flight)| flight.clone())
            .collect()
    }
}
