//! An object's info and its bytes, block by block.

use std::{ops::Range, sync::Arc};

use futures::{StreamExt, TryStreamExt};
use tidecache_origin::Info;
use tokio::time::Instant;

use super::{Plain, Wanted};
use crate::{
    blocks::{BLOCK_BYTES, slot_of},
    error::{Code, Result},
    node::{Node, Owner},
    objects::{Download, Pending, in_parts},
};

/// What is fetched past the end of a read that began where the last one of its object ended.
const BLOCKS_BEYOND: u64 = 2;

impl Node {
    /// `first_byte` says where a read that follows will begin, if that is known.
    pub async fn stat(
        self: &Arc<Self>,
        plain: &Arc<Plain>,
        key: &str,
        first_byte: Option<u64>,
    ) -> Result<Info> {
        if let Some(info) = plain.recall(key) {
            return Ok(info);
        }
        let asked_at = Instant::now();
        let cold = first_byte
            .map(|byte| byte / BLOCK_BYTES)
            .filter(|&index| self.blocks.version_in(plain.place(key, index)).is_none());
        let opened = match cold.map(|index| (index, self.owner(slot_of(plain.place(key, index))))) {
            Some((index, Owner::Peer(home))) => self.open_at(&home, plain, key, index).await,
            Some((index, _)) => Some(self.open_here(plain, key, index).await),
            None => None,
        };
        let info = match opened {
            Some(info) => info?,
            None => plain.watch(plain.origin.head(key)).await?,
        };
        // Only members hear of changes.
        if self.is_member() {
            plain.remember(key, asked_at, &info);
        }
        Ok(info)
    }

    pub fn download_blocks(
        self: &Arc<Self>,
        plain: &Arc<Plain>,
        key: &str,
        info: &Info,
        range: Range<u64>,
    ) -> Download {
        let node = self.clone();
        let object = Wanted::new(plain, key, &info.etag, info.size);
        let blocks = if range.is_empty() {
            0..0
        } else {
            range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES)
        };
        self.read_ahead(&object, &range);
        let failed = object.clone();
        let asks = futures::stream::iter(blocks).then(move |index| {
            let node = node.clone();
            let wanted = object.at(index);
            let [start, end] = [range.start, range.end]
                .map(|at| at.saturating_sub(wanted.start()).min(wanted.length() as u64) as usize);
            async move {
                let length = wanted.length();
                let read = node.begin_block(wanted, false);
                if let Some(bytes) = &read.bytes {
                    return Ok(Pending::Cached(in_parts(bytes.slice(start..end)).collect()));
                }
                let fetcher = node.clone();
                node.coming(length, async move {
                    Ok(in_parts(fetcher.finish_block(read).await?.slice(start..end)).collect())
                })
                .await
            }
        });
        let note = move |error: &crate::error::Error| {
            if error.code == Code::OperationAborted {
                failed.plain.forget(Some(&failed.key));
            }
        };
        self.in_order(asks).inspect_err(note).boxed()
    }

    fn read_ahead(self: &Arc<Self>, object: &Wanted, range: &Range<u64>) {
        let is_whole = range.start == 0 && range.end == object.size;
        let last_end = (!is_whole)
            .then(|| object.plain.memory.lock().read_until.put(object.id().place, range.end))
            .flatten();
        if last_end != Some(range.start)
            || !self.fetching.is_half_free()
            || !self.sending.is_half_free()
        {
            return;
        }
        let beyond =
            (0..BLOCKS_BEYOND).map(|more| object.at(range.end.div_ceil(BLOCK_BYTES) + more));
        for wanted in beyond.filter(|wanted| {
            wanted.length() > 0 && self.blocks.version_in(wanted.id().place).is_none()
        }) {
            let node = self.clone();
            tokio::spawn(async move {
                let _permit = node.sending.take(wanted.length()).await;
                node.finish_block(node.begin_block(wanted, false)).await
            });
        }
    }
}
