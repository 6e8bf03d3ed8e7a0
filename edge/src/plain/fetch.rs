//! Getting one block. Reads that miss the same block in the same layer share one fetch.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use bytes::Bytes;
use foldhash::HashMap;
use futures::{
    FutureExt, StreamExt, TryStreamExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use tidecache_layers::{Found, Layer};
use tidecache_origin::{Body, Download, Info};
use tidecache_upstream::collect;
use tokio::{sync::oneshot, time::Instant};

use super::{Plain, Wanted};
use crate::{
    blocks::{BLOCK_BYTES, slot_of},
    curve::Item,
    error::{Code, Error, Result, of_storage},
    node::{Node, Owner},
};

/// The version that it came to, and that version's bytes. An opening may come to none.
type Landed = Option<(u64, Result<Bytes>)>;
type Flight = Shared<BoxFuture<'static, Landed>>;

/// By place, and whether it is for the home layer. Two cohorts with different rings can each take
/// the other for the home, and must not wait for each other.
#[derive(Default)]
pub struct Fetches {
    flights: Mutex<HashMap<(u128, bool), Flight>>,
    /// The incarnations of cohorts that have been dead or slow, and when.
    pub(super) suspects: Mutex<HashMap<u64, Instant>>,
}

/// A read that has been counted, and has taken what was in memory.
pub struct Read {
    wanted: Wanted,
    layer: Layer,
    found: Found,
    pub bytes: Option<Bytes>,
}

impl Node {
    /// Joins the flight for a place, or else starts `work`, which runs to its end whoever goes away.
    fn fly(
        self: &Arc<Self>,
        id: (u128, bool),
        work: impl Future<Output = Landed> + Send + 'static,
    ) -> Flight {
        let mut flights = self.fetches.flights.lock();
        let start = || {
            let node = self.clone();
            let task = tokio::spawn(async move {
                let landed = work.await;
                node.fetches.flights.lock().remove(&id);
                landed
            });
            task.map(|ended| ended.ok().flatten()).boxed().shared()
        };
        flights.entry(id).or_insert_with(start).clone()
    }

    /// `as_home` is for another cohort's read, which goes no further whatever this one's ring says.
    pub(super) fn begin_block(&self, wanted: Wanted, as_home: bool) -> Read {
        let id = wanted.id();
        let figures = &self.chunks.figures;
        let is_near = !as_home && matches!(self.owner(slot_of(id.place)), Owner::Peer(_));
        let layer = if is_near { Layer::Near } else { Layer::Home };
        let look = self.blocks.look(id, layer, wanted.length());
        // A miss of the near layer is counted by the home.
        if !is_near || look.found == Found::Hit {
            if look.found == Found::Hit { &figures.hits } else { &figures.misses }
                .fetch_add(1, Relaxed);
            let item = (!is_near).then(|| Item {
                slot: slot_of(id.place),
                id: (id.place, id.version),
                bytes: self.blocks.load_of(wanted.length()),
            });
            self.curve.read(item, wanted.plain.memory.lock().latency);
        }
        if !is_near {
            self.chunks.slots[usize::from(slot_of(id.place))].requests.fetch_add(1, Relaxed);
        }
        Read { wanted, layer, found: look.found, bytes: look.bytes }
    }

    pub(super) async fn finish_block(
        self: &Arc<Self>,
        Read { wanted, layer, found, bytes }: Read,
    ) -> Result<Bytes> {
        let id = wanted.id();
        let mut bytes = bytes;
        while bytes.is_none() {
            let node = self.clone();
            let wanted = wanted.clone();
            let work = async move { Some((id.version, node.obtain(&wanted, layer, found).await)) };
            let landed = self.fly((id.place, layer == Layer::Home), work).await;
            bytes = landed
                .filter(|(version, _)| *version == id.version)
                .map(|(_, bytes)| bytes)
                .transpose()?;
        }
        Ok(bytes.unwrap_or_default())
    }

    async fn obtain(
        self: &Arc<Self>,
        wanted: &Wanted,
        layer: Layer,
        found: Found,
    ) -> Result<Bytes> {
        let id = wanted.id();
        let started = Instant::now();
        if let Some(bytes) = self.blocks.load(id).await {
            return Ok(bytes);
        }
        let from_home = match self.owner(slot_of(id.place)) {
            Owner::Peer(home) if layer == Layer::Near => {
                self.fetch_at(&home, wanted).await.transpose()?
            }
            _ => None,
        };
        let bytes = match from_home {
            Some(bytes) => bytes,
            None => match self.borrow(id, wanted.length()).await {
                Some(bytes) => bytes,
                None => self.fetch_from_origin(wanted).await?,
            },
        };
        if layer == Layer::Near && found == Found::Reuse {
            self.blocks.count_miss(layer, started.elapsed());
        }
        self.blocks.keep(id, layer, bytes.clone(), false).await;
        Ok(bytes)
    }

    async fn fetch_from_origin(&self, wanted: &Wanted) -> Result<Bytes> {
        let Wanted { plain, key, etag, .. } = wanted;
        let start = wanted.start();
        let _permit = self.fetching.take(wanted.length()).await.map_err(of_storage)?;
        let started = Instant::now();
        let has_changed = |error: Error| match error.code {
            Code::PreconditionFailed | Code::NoSuchKey | Code::InvalidRange => {
                Code::OperationAborted
                    .because("the object has changed at the origin while it was being read")
            }
            _ => error,
        };
        let fetch = async {
            let range = start..start + wanted.length() as u64;
            let Download { info, body, .. } =
                plain.watch(plain.origin.get(key, Some(range), Some(etag))).await?;
            // A weak ETag can stay the same when the bytes do not.
            if info.size != wanted.size {
                return Err(Code::PreconditionFailed.because("the object has another size"));
            }
            self.receive(body, wanted, started).await
        };
        fetch.await.map_err(has_changed)
    }

    async fn receive(&self, body: Body, wanted: &Wanted, started: Instant) -> Result<Bytes> {
        let bytes = collect(body.err_into().boxed(), wanted.length()).await?;
        self.blocks.origin_bytes.fetch_add(bytes.len() as u64, Relaxed);
        self.blocks.count_miss(Layer::Home, started.elapsed());
        Ok(bytes.into())
    }

    /// What the object is now. If no cohort has the block, its fetch tells that, and saves a round trip.
    pub(super) async fn open_here(
        self: &Arc<Self>,
        plain: &Arc<Plain>,
        key: &str,
        index: u64,
    ) -> Result<Info> {
        let place = plain.place(key, index);
        let (tell, told) = oneshot::channel();
        let node = self.clone();
        let opened = plain.clone();
        let name = key.to_owned();
        let work = async move {
            if node.blocks.version_in(place).is_some()
                || node.holder_of(place, None).await.is_some()
            {
                return None;
            }
            let _permit = node.fetching.take(BLOCK_BYTES as usize).await.ok()?;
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
            let wanted = Wanted::new(&opened, &name, &info.etag, info.size).at(index);
            let _ = tell.send(Ok(info));
            let bytes = node.receive(body, &wanted, started).await.ok()?;
            node.blocks.keep(wanted.id(), Layer::Home, bytes.clone(), true).await;
            Some((wanted.id().version, Ok(bytes)))
        };
        // A flight that is already under way began too early to say what the object is now.
        drop(self.fly((place, true), work));
        match told.await {
            Ok(answer) => answer,
            Err(_) => plain.watch(plain.origin.head(key)).await,
        }
    }
}
