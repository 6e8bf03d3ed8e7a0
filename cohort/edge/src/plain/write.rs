//! Writing an object or a part straight to the origin.

use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use tidecache_bucket::Permit;
use tidecache_layers::Layer;
use tidecache_upstream::{Expect, Target};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::AbortOnDropHandle;

use super::{Plain, Wanted};
use crate::{
    blocks::{BLOCK_BYTES, slot_of},
    error::{Code, Result, joined},
    home::Condition,
    node::Node,
};

/// A block's name needs the ETag, which comes last, so the blocks wait in memory until then.
const MAX_CACHED_BLOCKS: usize = 16;
const QUEUED_PARTS: usize = 4;

/// If it is dropped, the origin gets a body that is cut short, and stores nothing.
pub struct PlainWriter {
    node: Arc<Node>,
    plain: Arc<Plain>,
    key: String,
    size: u64,
    target: Target,
    /// The last bytes, which go only once the client's checksums have been seen to be right.
    held: Bytes,
    put: Option<(mpsc::Sender<Bytes>, AbortOnDropHandle<Result<String>>)>,
    blocks: Vec<(Vec<u8>, Permit)>,
    caches_more: bool,
}

impl Plain {
    /// An origin takes one ETag, so a list of them is narrowed to the one that the object has.
    pub async fn expectation(&self, key: &str, condition: Condition) -> Result<Expect> {
        Ok(match condition {
            Condition::Absent => Expect::Absent,
            Condition::Matches(tags) => {
                let etag = self.watch(self.upstream.head(key)).await?.etag;
                let other = || Code::PreconditionFailed.because("the object has another ETag");
                Expect::Etag(
                    tidecache_s3::Conditions::lists(&tags, &etag)
                        .then_some(etag)
                        .ok_or_else(other)?,
                )
            }
            Condition::Always | Condition::Revises(_) => Expect::Anything,
        })
    }
}

impl PlainWriter {
    pub fn new(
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
        plain.upstream.check_key(key)?;
        let (node, plain, key) = (node.clone(), plain.clone(), key.to_owned());
        Ok(Self {
            node,
            plain,
            key,
            size,
            target,
            held: Bytes::new(),
            put: None,
            blocks: Vec::new(),
            caches_more: caches,
        })
    }

    pub async fn push(&mut self, data: Bytes) -> Result<()> {
        self.copy(&data).await;
        match data.is_empty() {
            false
                if let earlier = std::mem::replace(&mut self.held, data)
                    && !earlier.is_empty() =>
            {
                self.send(earlier).await
            }
            _ => Ok(()),
        }
    }

    async fn copy(&mut self, mut data: &[u8]) {
        while self.caches_more && !data.is_empty() {
            match self.blocks.last_mut().filter(|(block, _)| block.len() < BLOCK_BYTES as usize) {
                Some((block, _)) => block.extend_from_slice(
                    data.split_off(..data.len().min(BLOCK_BYTES as usize - block.len()))
                        .unwrap_or_default(),
                ),
                None => {
                    let length = self
                        .size
                        .saturating_sub(self.blocks.len() as u64 * BLOCK_BYTES)
                        .min(BLOCK_BYTES) as usize;
                    self.caches_more =
                        self.blocks.len() < MAX_CACHED_BLOCKS && self.node.receiving.is_half_free();
                    if self.caches_more
                        && let Ok(permit) = self.node.receiving.take(length).await
                    {
                        self.blocks.push((Vec::with_capacity(length), permit));
                    }
                }
            }
        }
    }

    async fn send(&mut self, data: Bytes) -> Result<()> {
        let (sender, task) = self.put.get_or_insert_with(|| {
            let ((sender, parts), size) = (mpsc::channel(QUEUED_PARTS), self.size);
            let (plain, key, target) = (self.plain.clone(), self.key.clone(), self.target.clone());
            let body = ReceiverStream::new(parts).map(Ok).boxed();
            (
                sender,
                AbortOnDropHandle::new(tokio::spawn(async move {
                    plain.upstream.put(&key, target, size, body).await
                })),
            )
        });
        if sender.send(data).await.is_ok() || self.size == 0 {
            return Ok(());
        }
        let ended = joined(task.await);
        ended
            .and(Err(Code::ServiceUnavailable
                .because("the origin answered before it had the whole body")))
    }

    /// Returns the origin's ETag.
    pub async fn finish(mut self) -> Result<String> {
        let last = std::mem::take(&mut self.held);
        self.send(last).await?;
        let Self { node, plain, key, size, target, put, blocks, .. } = self;
        let task = put
            .map(|(_, task)| task)
            .ok_or_else(|| Code::InternalError.because("nothing was sent"))?;
        let stored = joined(task.await);
        if matches!(target, Target::Object { .. }) {
            // Even a put that has failed may have happened.
            node.announce_change(&plain, &key).await;
        }
        let object = Wanted::new(&plain, &key, stored.as_ref().map_err(Clone::clone)?, size);
        for (index, (block, permit)) in (0..).zip(blocks) {
            let (node, id, bytes) = (node.clone(), object.at(index).id(), Bytes::from(block));
            let layer = if node.owns(slot_of(id.place)) { Layer::Home } else { Layer::Near };
            node.blocks.keep(id, layer, bytes.clone(), false).await;
            tokio::spawn(async move { (node.offer_block(id, bytes).await, permit) });
        }
        stored
    }
}
