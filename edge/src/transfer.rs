//! Bytes on their way between clients and origins, and the bounds on their memory.

use std::{collections::VecDeque, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream::BoxStream};
use tidecache_bucket::{Budget, Permit};
use tokio_util::task::AbortOnDropHandle;

use crate::error::{Result, joined, of_storage};

/// How long a client may go without sending or taking a byte in the middle of a transfer.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// The size of each of the three budgets. The pod's limit allows for all three.
const BUDGET_BYTES: usize = 128 << 20;
/// How many stripes or blocks one download may have asked for and not yet passed on.
const MOST_AHEAD: usize = 4;
const PART_BYTES: usize = 1 << 20;

/// The memory of transfers, beside the cache. A clone shares the same budgets.
#[derive(Clone)]
pub struct Budgets {
    /// The budget for bytes on their way to the origins.
    pub receiving: Budget,
    /// The budget for bytes on their way from the origins. No client can hold these up.
    pub fetching: Budget,
    /// The budget for bytes that were not cached here, until the client has taken them.
    pub sending: Budget,
}

/// An object's bytes, in parts of at most 1 MiB. The stream ends with the first error.
pub type Download = BoxStream<'static, Result<Bytes>>;

/// A stripe or block that a download has asked for.
pub enum Pending {
    Cached(Vec<Bytes>),
    Coming(AbortOnDropHandle<Result<Vec<Bytes>>>),
}

/// Bytes that hold their share of a budget until they have been sent.
struct Charged {
    bytes: Bytes,
    _permit: Arc<Permit>,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub fn in_parts(mut bytes: Bytes) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || {
        (!bytes.is_empty()).then(|| bytes.split_to(bytes.len().min(PART_BYTES)))
    })
}

/// A hit is outside the budget, and outlives its eviction, so only one may wait.
fn has_room(ahead: &VecDeque<Pending>) -> bool {
    ahead.len() < MOST_AHEAD && !ahead.iter().any(|next| matches!(next, Pending::Cached(_)))
}

impl Default for Budgets {
    fn default() -> Self {
        Self {
            receiving: Budget::new(BUDGET_BYTES),
            fetching: Budget::new(BUDGET_BYTES),
            sending: Budget::new(BUDGET_BYTES),
        }
    }
}

impl Budgets {
    /// Takes each stripe or block from `asks` a little before its bytes are needed.
    pub fn in_order(&self, asks: impl Stream<Item = Result<Pending>> + Send + 'static) -> Download {
        let sending = self.sending.clone();
        Box::pin(async_stream::try_stream! {
            let mut asks = pin!(asks.fuse());
            let mut ahead = VecDeque::new();
            loop {
                while (ahead.is_empty() || (has_room(&ahead) && sending.is_half_free()))
                    && let Some(ask) = asks.next().await
                {
                    ahead.push_back(ask?);
                }
                let parts = match ahead.pop_front() {
                    Some(Pending::Cached(parts)) => parts,
                    Some(Pending::Coming(task)) => joined(task.await)?,
                    None => break,
                };
                for part in parts {
                    yield part;
                }
            }
        })
    }

    /// Starts a fetch once there is room to send its bytes.
    pub async fn start_fetch(
        &self,
        bytes: usize,
        fetch: impl Future<Output = Result<Vec<Bytes>>> + Send + 'static,
    ) -> Result<Pending> {
        let permit = Arc::new(self.sending.take(bytes).await.map_err(of_storage)?);
        Ok(Pending::Coming(AbortOnDropHandle::new(tokio::spawn(async move {
            let charge = |bytes| Bytes::from_owner(Charged { bytes, _permit: permit.clone() });
            Ok(fetch.await?.into_iter().map(charge).collect())
        }))))
    }
}
