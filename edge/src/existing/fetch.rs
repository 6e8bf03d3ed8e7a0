//! Getting one block. Reads that miss the same block in the same layer share one fetch.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use tidecache_frontend::flights::Flights;
use tidecache_layers::{Found, Layer};
use tidecache_origin::{Body, Download, Info};
use tidecache_upstream::collect;
use tokio::{sync::oneshot, time::Instant};

use super::{block::Block, origin::WatchedOrigin, peers::BlockPeers};
use crate::{
    cache::{
        Cache,
        blocks::{BLOCK_BYTES, slot_of},
        curve::Item,
    },
    error::{Code, Error, Result, of_storage},
    peers::{Owner, Peers},
    transfer::Budgets,
};

/// The version that a fetch came to, and that version's bytes. An opening may come to none.
type Fetched = Option<(u64, Result<Bytes>)>;

/// All of a cohort's existing buckets share one fetcher.
pub struct Fetcher {
    /// The fetches in progress, by place and by whether they are for the home layer. Two cohorts with
    /// different rings can each take the other for the home, and must not wait for each other.
    flights: Flights<(u128, bool), Fetched>,
    pub(super) others: BlockPeers,
    pub(super) peers: Arc<Peers>,
    pub(super) cache: Arc<Cache>,
    pub(super) budgets: Budgets,
}

/// A read that has been counted, and has taken what was in memory.
pub struct Read {
    block: Block,
    layer: Layer,
    found: Found,
    pub bytes: Option<Bytes>,
}

impl Fetcher {
    pub fn new(peers: &Arc<Peers>, cache: &Arc<Cache>, budgets: &Budgets) -> Self {
        Self {
            flights: Flights::default(),
            others: BlockPeers::new(peers.clone()),
            peers: peers.clone(),
            cache: cache.clone(),
            budgets: budgets.clone(),
        }
    }

    /// `as_home` is for another cohort's read, which goes no further whatever this one's ring says.
    pub(super) fn begin_read(&self, block: Block, as_home: bool) -> Read {
        let id = block.id();

        let is_near = !as_home && matches!(self.peers.owner(slot_of(id.place)), Owner::Peer(_));
        let layer = if is_near { Layer::Near } else { Layer::Home };
        let look = self.cache.blocks.look(id, layer, block.length());
        // A miss of the near layer is counted by the home.
        if !is_near || look.found == Found::Hit {
            self.cache.reads.count_outcome(look.found == Found::Hit);
            let item = (!is_near).then(|| Item {
                slot: slot_of(id.place),
                id: (id.place, id.version),
                bytes: self.cache.blocks.load_of(block.length()),
            });
            self.cache.curve.read(item, block.source.latency());
        }
        if !is_near {
            self.cache.reads.count_request(slot_of(id.place));
        }
        Read { block, layer, found: look.found, bytes: look.bytes }
    }

    pub(super) async fn finish_read(
        self: &Arc<Self>,
        Read { block, layer, found, bytes }: Read,
    ) -> Result<Bytes> {
        let id = block.id();
        let mut bytes = bytes;
        while bytes.is_none() {
            let fetcher = self.clone();
            let block = block.clone();
            let work =
                async move { Some((id.version, fetcher.obtain(&block, layer, found).await)) };
            let fetched =
                self.flights.join_or_start((id.place, layer == Layer::Home), work).await.flatten();
            bytes = fetched
                .filter(|(version, _)| *version == id.version)
                .map(|(_, bytes)| bytes)
                .transpose()?;
        }
        Ok(bytes.unwrap_or_default())
    }

    async fn obtain(self: &Arc<Self>, block: &Block, layer: Layer, found: Found) -> Result<Bytes> {
        let id = block.id();
        let started = Instant::now();
        if let Some(bytes) = self.cache.blocks.load(id).await {
            return Ok(bytes);
        }
        let from_home = match self.peers.owner(slot_of(id.place)) {
            Owner::Peer(home) if layer == Layer::Near => {
                self.others.fetch_at(&home, block).await.transpose()?
            }
            _ => None,
        };
        let bytes = match from_home {
            Some(bytes) => bytes,
            None => match self.others.borrow(id, block.length()).await {
                Some(bytes) => bytes,
                None => self.fetch_from_origin(block).await?,
            },
        };
        if layer == Layer::Near && found == Found::Reuse {
            self.cache.blocks.count_miss(layer, started.elapsed());
        }
        self.cache.blocks.keep(id, layer, bytes.clone(), false).await;
        Ok(bytes)
    }

    async fn fetch_from_origin(&self, block: &Block) -> Result<Bytes> {
        let Block { source, key, etag, .. } = block;
        let start = block.start();
        let _permit = self.budgets.fetching.take(block.length()).await.map_err(of_storage)?;
        let started = Instant::now();
        let has_changed = |error: Error| match error.code {
            Code::PreconditionFailed | Code::NoSuchKey | Code::InvalidRange => {
                Code::OperationAborted
                    .because("the object has changed at the origin while it was being read")
            }
            _ => error,
        };
        let fetch = async {
            let range = start..start + block.length() as u64;
            let Download { info, body, .. } =
                source.watch(source.origin.get(key, Some(range), Some(etag))).await?;
            // A weak ETag can stay the same when the bytes do not.
            if info.size != block.size {
                return Err(Code::PreconditionFailed.because("the object has another size"));
            }
            self.receive(body, block, started).await
        };
        fetch.await.map_err(has_changed)
    }

    async fn receive(&self, body: Body, block: &Block, started: Instant) -> Result<Bytes> {
        let bytes = collect(body.err_into().boxed(), block.length()).await?;
        self.cache.blocks.origin_bytes.fetch_add(bytes.len() as u64, Relaxed);
        self.cache.blocks.count_miss(Layer::Home, started.elapsed());
        Ok(bytes.into())
    }

    /// What the object is now. If no cohort has the block, its fetch tells that, and saves a round trip.
    pub(super) async fn open_here(
        self: &Arc<Self>,
        source: &Arc<WatchedOrigin>,
        key: &str,
        index: u64,
    ) -> Result<Info> {
        let place = source.place(key, index);
        let (tell, told) = oneshot::channel();
        let fetcher = self.clone();
        let opened = source.clone();
        let name = key.to_owned();
        let work = async move {
            if fetcher.cache.blocks.version_in(place).is_some()
                || fetcher.others.holder_of(place, None).await.is_some()
            {
                return None;
            }
            let _permit = fetcher.budgets.fetching.take(BLOCK_BYTES as usize).await.ok()?;
            let started = Instant::now();
            let range =
                index.checked_mul(BLOCK_BYTES)?..index.checked_add(1)?.checked_mul(BLOCK_BYTES)?;
            let answer = opened.watch(opened.origin.get(&name, Some(range), None)).await;
            let Download { info, body, .. } = match answer {
                Err(error) if matches!(error.code, Code::InvalidRange | Code::InvalidArgument) => {
                    return None;
                }
                Err(error) => return tell.send(Err(error)).ok().and(None),
                Ok(answer) => answer,
            };
            let block = Block::first_of(&opened, &name, &info.etag, info.size).at(index);
            let _ = tell.send(Ok(info));
            let bytes = fetcher.receive(body, &block, started).await.ok()?;
            fetcher.cache.blocks.keep(block.id(), Layer::Home, bytes.clone(), true).await;
            Some((block.id().version, Ok(bytes)))
        };
        // A flight that is already under way began too early to say what the object is now.
        drop(self.flights.join_or_start((place, true), work));
        match told.await {
            Ok(answer) => answer,
            Err(_) => source.watch(source.origin.head(key)).await,
        }
    }
}
