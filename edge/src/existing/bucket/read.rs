//! An object's info and its bytes, block by block.

use std::{ops::Range, sync::Arc};

use futures::{StreamExt, TryStreamExt};
use tidecache_origin::Info;
use tokio::time::Instant;

use super::ExistingBucket;
use crate::{
    bucket::Content,
    cache::blocks::{BLOCK_BYTES, slot_of},
    error::{Code, Error, Result},
    existing::{block::Block, fetch::Fetcher},
    peers::Owner,
    transfer::{Download, Pending, in_parts},
};

/// What is fetched past the end of a read that began where the last one of its object ended.
const BLOCKS_BEYOND: u64 = 2;

/// One version of an object.
pub struct Version {
    pub fetcher: Arc<Fetcher>,
    pub first: Block,
}

impl ExistingBucket {
    /// `first_byte` says where a read that follows will begin, if that is known.
    pub(super) async fn stat(&self, key: &str, first_byte: Option<u64>) -> Result<Info> {
        let Self { source, fetcher } = self;
        if let Some(info) = source.recall(key) {
            return Ok(info);
        }
        let asked_at = Instant::now();
        let cold = first_byte
            .map(|byte| byte / BLOCK_BYTES)
            .filter(|&index| fetcher.cache.blocks.version_in(source.place(key, index)).is_none());
        let opened = match cold
            .map(|index| (index, fetcher.peers.owner(slot_of(source.place(key, index)))))
        {
            Some((index, Owner::Peer(home))) => {
                fetcher.others.open_at(&home, source, key, index).await
            }
            Some((index, _)) => Some(fetcher.open_here(source, key, index).await),
            None => None,
        };
        let answer = match opened {
            Some(answer) => answer,
            None => source.watch(source.origin.head(key)).await,
        };
        let info = match answer {
            Ok(info) => info,
            Err(error) => return source.fall_back(key, error),
        };
        // Only members hear of changes.
        if fetcher.peers.is_member() {
            source.remember(key, asked_at, &info);
        }
        Ok(info)
    }
}

impl Content for Version {
    fn bytes(&self, _: &Info, range: Range<u64>) -> Download {
        let fetcher = self.fetcher.clone();
        let object = self.first.clone();
        let blocks = if range.is_empty() {
            0..0
        } else {
            range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES)
        };
        self.read_ahead(&range);
        let failed = object.clone();
        let asks = futures::stream::iter(blocks).then(move |index| {
            let fetcher = fetcher.clone();
            let block = object.at(index);
            let [start, end] = [range.start, range.end]
                .map(|at| at.saturating_sub(block.start()).min(block.length() as u64) as usize);
            async move {
                let length = block.length();
                let read = fetcher.begin_read(block, false);
                if let Some(bytes) = &read.bytes {
                    return Ok(Pending::Cached(in_parts(bytes.slice(start..end)).collect()));
                }
                let budgets = fetcher.budgets.clone();
                budgets
                    .start_fetch(length, async move {
                        Ok(in_parts(fetcher.finish_read(read).await?.slice(start..end)).collect())
                    })
                    .await
            }
        });
        let note = move |error: &Error| {
            if error.code == Code::OperationAborted {
                failed.source.forget(Some(&failed.key));
            }
        };
        self.fetcher.budgets.in_order(asks).inspect_err(note).boxed()
    }
}

impl Version {
    fn read_ahead(&self, range: &Range<u64>) {
        let Self { fetcher, first: object } = self;
        let is_whole = range.start == 0 && range.end == object.size;
        if is_whole
            || !object.source.is_sequential(object.id().place, range)
            || !fetcher.budgets.fetching.is_half_free()
            || !fetcher.budgets.sending.is_half_free()
        {
            return;
        }
        let beyond =
            (0..BLOCKS_BEYOND).map(|more| object.at(range.end.div_ceil(BLOCK_BYTES) + more));
        for block in beyond.filter(|block| {
            block.length() > 0 && fetcher.cache.blocks.version_in(block.id().place).is_none()
        }) {
            let fetcher = fetcher.clone();
            tokio::spawn(async move {
                let _permit = fetcher.budgets.sending.take(block.length()).await;
                fetcher.finish_read(fetcher.begin_read(block, false)).await
            });
        }
    }
}
