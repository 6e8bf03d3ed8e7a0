//! Writing an object or a part to the origin.
//!
//! The whole body is gathered first. The origin must be told its checksum before the data, and may
//! need it sent again.

use std::sync::{Arc, LazyLock};

use tidecache_bucket::{Budget, Permit};
use tidecache_layers::Layer;
use tidecache_origin::{Change, Content, Expect, Spool, Target};

use super::{Plain, Wanted};
use crate::{
    blocks::{BLOCK_BYTES, slot_of},
    error::{Code, Result, of_storage},
    home::Condition,
    node::Node,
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

/// If it is dropped before it is finished, the origin gets nothing.
pub struct PlainWriter {
    node: Arc<Node>,
    plain: Arc<Plain>,
    key: String,
    target: Target,
    spool: Spool,
    room: Room,
    caches: bool,
}

impl Plain {
    /// Turns a client's condition into the origin's, or refuses it if the origin would not enforce
    /// it. An origin takes one ETag, so a list of them is narrowed to the one that the object has.
    pub async fn expectation(
        &self,
        key: &str,
        condition: Condition,
        change: impl FnOnce(&Expect) -> Change,
    ) -> Result<Expect> {
        let expect = match condition {
            Condition::Always | Condition::Revises(_) => return Ok(Expect::Anything),
            Condition::Absent => Expect::Absent,
            Condition::Matches(tags) => {
                let etag = self.watch(self.origin.head(key)).await?.etag;
                if !tidecache_s3::Conditions::lists(&tags, &etag) {
                    return Err(Code::PreconditionFailed.because("the object has another ETag"));
                }
                Expect::Etag(etag)
            }
        };
        self.origin.require(change(&expect), key).await?;
        // After a lost answer, an object with the same bytes is taken for this write's. One that was
        // there before must not be. Credentials that cannot read get no answer here, nor then.
        if expect == Expect::Absent {
            match self.watch(self.origin.head(key)).await {
                Ok(_) => return Err(Code::PreconditionFailed.because("the object exists")),
                Err(error) if matches!(error.code, Code::NoSuchKey | Code::AccessDenied) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(expect)
    }

    /// What a change must expect, so that it has no effect if it arrives after a later one.
    pub async fn fence(&self, key: &str) -> Result<Expect> {
        Ok(Expect::still(self.watch(self.origin.find(key)).await?.as_ref()))
    }
}

async fn spool_for(node: &Node, size: u64) -> Result<(Spool, Room)> {
    if size <= SMALL_BODY_BYTES || (size <= MAX_MEMORY_BODY_BYTES && node.receiving.is_half_free())
    {
        let permit = node.receiving.take(size as usize).await.map_err(of_storage)?;
        return Ok((Spool::in_memory(size, BLOCK_BYTES as usize), Room::Memory(permit)));
    }
    let permit = SPOOLED_MIB.take(size.div_ceil(MIB) as usize).await.map_err(of_storage)?;
    Ok((Spool::on_disk(size).await?, Room::File { _permit: permit }))
}

impl PlainWriter {
    pub async fn begin(
        node: &Arc<Node>,
        plain: &Arc<Plain>,
        key: &str,
        size: Option<u64>,
        target: Target,
        caches: bool,
    ) -> Result<Self> {
        let size = size.ok_or_else(|| {
            Code::MissingContentLength
                .because("this bucket's origin must be told the size before the data")
        })?;
        let (spool, room) = spool_for(node, size).await?;
        let key = key.to_owned();
        Ok(Self { node: node.clone(), plain: plain.clone(), key, target, spool, room, caches })
    }

    pub async fn push(&mut self, data: &[u8]) -> Result<()> {
        Ok(self.spool.push(data).await?)
    }

    /// Takes the MD5 of the bytes as they were received, and returns the origin's ETag.
    pub async fn finish(self, md5: [u8; 16]) -> Result<String> {
        let Self { node, plain, key, target, spool, room, caches } = self;
        let content = spool.finish(Some(md5))?;
        let stored = plain.origin.put(&key, &target, &content).await;
        if matches!(target, Target::Object { .. }) {
            // Even a put that has failed may have happened.
            node.announce_change(&plain, &key).await;
        }
        let etag = stored?;
        if caches {
            let object = Wanted::new(&plain, &key, &etag, content.size());
            node.cache_uploaded(&object, &content, room).await;
        }
        Ok(etag)
    }
}

impl Node {
    /// Caches the first blocks of an object that the origin has just taken, as far as memory allows.
    async fn cache_uploaded(self: &Arc<Self>, object: &Wanted, content: &Content, mut room: Room) {
        for index in 0..object.size.div_ceil(BLOCK_BYTES).min(MAX_CACHED_BLOCKS) {
            let block = object.at(index);
            let permit = match &mut room {
                Room::Memory(permit) => permit.split(block.length()),
                Room::File { .. } if !self.receiving.is_half_free() => None,
                Room::File { .. } => self.receiving.take(block.length()).await.ok(),
            };
            let Some(permit) = permit else { return };
            let range = block.start()..block.start() + block.length() as u64;
            let Ok(bytes) = content.read(range).await else { return };
            let id = block.id();
            let layer = if self.owns(slot_of(id.place)) { Layer::Home } else { Layer::Near };
            self.blocks.keep(id, layer, bytes.clone(), false).await;
            let node = self.clone();
            tokio::spawn(async move { (node.offer_block(id, bytes).await, permit) });
        }
    }
}
