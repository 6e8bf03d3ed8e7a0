//! Blocks from other cohorts. One that is dead or slow is passed over for a while.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use foldhash::HashMap;
use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use parking_lot::Mutex;
use tidecache_api::{
    internal::{self, BlockPart, blocks_client::BlocksClient},
    ring::Member,
    v1,
};
use tidecache_frontend::keepers::ClusterChannel;
use tidecache_upstream::Info;
use tokio::time::{Instant, timeout};
use tonic::{Response, Status, Streaming};

use super::{block::Block, origin::WatchedOrigin};
use crate::{
    cache::blocks::{BlockId, slot_of},
    error::{self, Code, Result},
    peers::{Owner, Peers},
    wire,
};

/// A cohort that is waiting for the origin sends signs of life far more often.
const SILENCE: Duration = Duration::from_millis(1500);
const AVOID_FOR: Duration = Duration::from_secs(5);
/// How long a miss waits to hear whether another cohort has the block, and how many it asks.
const HAS_TIMEOUT: Duration = Duration::from_millis(250);
const MOST_ASKED: usize = 16;

pub struct BlockPeers {
    peers: Arc<Peers>,
    /// The incarnations of cohorts that have been dead or slow, and when.
    suspects: Mutex<HashMap<u64, Instant>>,
}

impl BlockPeers {
    pub fn new(peers: Arc<Peers>) -> Self {
        Self { peers, suspects: Mutex::default() }
    }

    fn blocks_client(&self, member: &Member) -> Option<BlocksClient<ClusterChannel>> {
        let mut suspects = self.suspects.lock();
        suspects.retain(|_, since| since.elapsed() < AVOID_FOR);
        (!suspects.contains_key(&member.incarnation))
            .then(|| BlocksClient::new(self.peers.channel(member)))
    }

    fn suspect(&self, member: &Member) {
        self.suspects.lock().insert(member.incarnation, Instant::now());
    }

    /// A stream's info and `length` bytes, or `None` if the cohort cannot give them.
    async fn hear<F>(
        &self,
        member: &Member,
        length: usize,
        call: impl FnOnce(BlocksClient<ClusterChannel>) -> F,
    ) -> Option<Result<(Option<v1::ObjectInfo>, Bytes)>>
    where
        F: Future<Output = std::result::Result<Response<Streaming<BlockPart>>, Status>>,
    {
        let call = call(self.blocks_client(member)?);
        let silent = |_| Status::deadline_exceeded("it is silent");
        let heard = async {
            let mut parts = timeout(SILENCE, call).await.map_err(silent)??.into_inner();
            let mut info = None;
            let mut data = Vec::with_capacity(length);
            while let Some(part) = timeout(SILENCE, parts.message())
                .await
                .map_err(silent)??
                .filter(|_| data.len() <= length)
            {
                info = info.or(part.info);
                data.extend_from_slice(&part.data);
            }
            Ok::<_, Status>((info, Bytes::from(data)))
        };
        match heard.await.map_err(|status| error::in_status(&status)) {
            Ok(heard) => (heard.1.len() == length).then_some(Ok(heard)),
            // The other cohort may have an older spec.
            Err(Some(error)) => (error.code != Code::NoSuchBucket).then_some(Err(error)),
            Err(None) => {
                self.suspect(member);
                None
            }
        }
    }

    pub async fn open_at(
        &self,
        home: &Member,
        source: &WatchedOrigin,
        key: &str,
        index: u64,
    ) -> Option<Result<Info>> {
        let object = Some(v1::ObjectInfo { key: key.to_owned(), ..Default::default() });
        let name = internal::BlockName { bucket: source.name.clone(), object, index };
        let heard = self.hear(home, 0, |mut home| async move { home.open(name).await }).await?;
        heard.map(|(info, _)| info.map(wire::info_in)).transpose()
    }

    pub async fn fetch_at(&self, home: &Member, block: &Block) -> Option<Result<Bytes>> {
        let Block { source, key, etag, size, index } = block;
        let object = Some(v1::ObjectInfo {
            key: key.to_string(),
            size: *size,
            etag: etag.to_string(),
            ..Default::default()
        });
        let name = internal::BlockName { bucket: source.name.clone(), object, index: *index };
        Some(
            self.hear(home, block.length(), |mut home| async move { home.fetch(name).await })
                .await?
                .map(|(_, bytes)| bytes),
        )
    }

    /// Another cohort that has a block, as its home before a split or a restart, or in its near layer.
    pub async fn holder_of(&self, place: u128, version: Option<u64>) -> Option<Member> {
        let ask = |member: Member| async move {
            let question = wire::block(BlockId { place, version: 0 }, Bytes::new());
            let Ok(Ok(answer)) =
                timeout(HAS_TIMEOUT, self.blocks_client(&member)?.has(question)).await
            else {
                return None;
            };
            wire::id_in(answer.get_ref())
                .filter(|id| version.is_none_or(|version| id.version == version))
                .map(|_| member)
        };
        let mut answers: FuturesUnordered<_> =
            self.peers.other_members().into_iter().take(MOST_ASKED).map(ask).collect();
        loop {
            if let Some(member) = answers.next().await? {
                return Some(member);
            }
        }
    }

    pub async fn borrow(&self, id: BlockId, length: usize) -> Option<Bytes> {
        let holder = self.holder_of(id.place, Some(id.version)).await?;
        let block = wire::block(id, Bytes::new());
        Some(
            self.hear(&holder, length, |mut holder| async move { holder.lend(block).await })
                .await?
                .ok()?
                .1,
        )
    }

    /// Gives a block that has just been written to its home, if that is another cohort.
    pub async fn offer(&self, id: BlockId, bytes: Bytes) {
        if let Owner::Peer(home) = self.peers.owner(slot_of(id.place))
            && let Some(mut client) = self.blocks_client(&home)
        {
            let _ = timeout(2 * SILENCE, client.offer(wire::block(id, bytes))).await;
        }
    }

    /// Makes a change that went through this cohort seen at once by all that it can reach.
    pub async fn announce_change(&self, source: &WatchedOrigin, key: &str) {
        if !source.remembers() {
            return;
        }
        source.forget(Some(key));
        let tell = |member: Member| async move {
            let name = v1::ObjectName { bucket: source.name.clone(), key: key.to_owned() };
            timeout(SILENCE, BlocksClient::new(self.peers.channel(&member)).changed(name)).await
        };
        join_all(self.peers.other_members().into_iter().map(tell)).await;
    }
}
