//! Writing an object or a part to the origin.
//!
//! The whole body is gathered first. The origin must be told its checksum before the data, and may
//! need it sent again.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use tidecache_bucket::{Budget, Permit};
use tidecache_layers::Layer;
use tidecache_origin::{Content, Spool, Target};
use tidecache_s3::Digests;

use crate::{
    bucket::{Writer, Written},
    cache::blocks::{BLOCK_BYTES, slot_of},
    error::{Code, Result, of_storage},
    existing::{block::Block, fetch::Fetcher, origin::WatchedOrigin},
};

const MIB: u64 = 1 << 20;
/// A body up to this size always waits in memory.
const SMALL_BODY_BYTES: u64 = 256 << 10;
/// A body up to this size waits in memory unless that is scarce. Any other waits in a file.
const MAX_MEMORY_BODY_BYTES: u64 = 16 * MIB;
const MAX_SPOOLED_MIB: usize = 10 << 10;
const MAX_CACHED_BLOCKS: u64 = 16;

/// The temporary files of this process, counted in MiB. A body larger than all of it goes alone.
static SPOOLED_MIB: LazyLock<Budget> = LazyLock::new(|| Budget::new(MAX_SPOOLED_MIB));

/// The room that a body takes, which is given back when this is dropped.
enum Room {
    Memory(Permit),
    File { _permit: Permit },
}

/// If a writer is dropped before it is finished, the origin gets nothing.
pub struct OriginWriter {
    fetcher: Arc<Fetcher>,
    source: Arc<WatchedOrigin>,
    key: String,
    target: Target,
    spool: Spool,
    room: Room,
    caches: bool,
}

async fn spool_for(receiving: &Budget, size: u64) -> Result<(Spool, Room)> {
    if size <= SMALL_BODY_BYTES || (size <= MAX_MEMORY_BODY_BYTES && receiving.is_half_free()) {
        let permit = receiving.take(size as usize).await.map_err(of_storage)?;
        return Ok((Spool::in_memory(size, BLOCK_BYTES as usize), Room::Memory(permit)));
    }
    let permit = SPOOLED_MIB.take(size.div_ceil(MIB) as usize).await.map_err(of_storage)?;
    Ok((Spool::on_disk(size).await?, Room::File { _permit: permit }))
}

impl OriginWriter {
    pub async fn begin(
        fetcher: &Arc<Fetcher>,
        source: &Arc<WatchedOrigin>,
        key: &str,
        size: Option<u64>,
        target: Target,
        caches: bool,
    ) -> Result<Box<dyn Writer>> {
        let size = size.ok_or_else(|| {
            Code::MissingContentLength
                .because("this bucket's origin must be told the size before the data")
        })?;
        let (spool, room) = spool_for(&fetcher.budgets.receiving, size).await?;
        let key = key.to_owned();
        let fetcher = fetcher.clone();
        let source = source.clone();
        Ok(Box::new(Self { fetcher, source, key, target, spool, room, caches }))
    }
}

#[tonic::async_trait]
impl Writer for OriginWriter {
    async fn push(&mut self, data: Bytes) -> Result<()> {
        Ok(self.spool.push(&data).await?)
    }

    /// The ETag is the origin's.
    async fn finish(self: Box<Self>, digests: &Digests) -> Result<Written> {
        let Self { fetcher, source, key, target, spool, room, caches } = *self;
        let content = spool.finish(Some(digests.md5))?;
        let stored = source.origin.put(&key, &target, &content).await;
        if matches!(target, Target::Object { .. }) {
            // Even a put that has failed may have happened.
            fetcher.others.announce_change(&source, &key).await;
        }
        let etag = stored?;
        if caches {
            let object = Block::first_of(&source, &key, &etag, content.size());
            cache_uploaded(&fetcher, &object, &content, room).await;
        }
        Ok(Written::just_now(etag, digests))
    }
}

/// Caches the first blocks of an object that the origin has just taken, as far as memory allows.
async fn cache_uploaded(fetcher: &Arc<Fetcher>, object: &Block, content: &Content, mut room: Room) {
    for index in 0..object.size.div_ceil(BLOCK_BYTES).min(MAX_CACHED_BLOCKS) {
        let block = object.at(index);
        let permit = match &mut room {
            Room::Memory(permit) => permit.split(block.length()),
            Room::File { .. } if !fetcher.budgets.receiving.is_half_free() => None,
            Room::File { .. } => fetcher.budgets.receiving.take(block.length()).await.ok(),
        };
        let Some(permit) = permit else { return };
        let range = block.start()..block.start() + block.length() as u64;
        let Ok(bytes) = content.read(range).await else { return };
        let id = block.id();
        let layer = if fetcher.peers.owns(slot_of(id.place)) { Layer::Home } else { Layer::Near };
        fetcher.cache.blocks.keep(id, layer, bytes.clone(), false).await;
        let fetcher = fetcher.clone();
        tokio::spawn(async move { (fetcher.others.offer(id, bytes).await, permit) });
    }
}
