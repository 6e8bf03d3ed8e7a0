//! Reads keys of several slots at one instant, so that an `MGET` never sees half of a transaction.
//!
//! The reads are first sent as any others. If one round answers them all, and no cohort says that a
//! transaction has just had one of their slots, none can have fallen between them. Otherwise they
//! are sent again, or run as a transaction of their own.

use std::{sync::Arc, time::Duration};

use tidecache_api::{
    hop::Header,
    reply::{Fault, Reply},
    transaction::AFTERMATH,
};
use tidecache_frontend::{Exchange, net::SILENCE_TIMEOUT};
use tokio::time::{Instant, sleep};

use super::Router;
use crate::{routing::Cause, transaction::Ending};

/// Longer replies are sent as they come, key by key.
const MAX_HELD_BYTES: usize = 8 << 20;
const RETRY_AFTER: Duration = Duration::from_millis(1);

enum Verdict {
    /// The replies so far stand, and any that are missing are read one by one.
    Stands,
    Retry,
    Lock,
}

impl Router {
    /// The exchange must have only reads, and none may have been answered.
    pub(super) async fn read_at_once(self: &Arc<Self>, exchange: &mut Exchange) {
        let began_at = Instant::now();
        let mut header = Header::default();
        loop {
            match self.try_at_once(exchange, header).await {
                Verdict::Stands => break,
                Verdict::Retry if began_at.elapsed() < SILENCE_TIMEOUT / 2 => {
                    exchange.forget_replies();
                    sleep(RETRY_AFTER.max(began_at.elapsed() / 10)).await;
                }
                _ => {
                    exchange.forget_replies();
                    Box::pin(self.read_under_locks(exchange)).await;
                    break;
                }
            }
            header.is_repeat = true;
        }
        exchange.scope.is_snapshot = false;
    }

    async fn try_at_once(&self, exchange: &mut Exchange, header: Header) -> Verdict {
        let began_at = Instant::now();
        let mut waiting = usize::MAX;
        loop {
            let (_, tally, is_contended) = self.route_in_rounds(exchange, header).await;
            let before = std::mem::replace(&mut waiting, exchange.waiting().count());
            let is_late = began_at.elapsed() > AFTERMATH / 2;
            return match tally.cause {
                _ if is_contended => Verdict::Lock,
                _ if tally.failed + tally.silent_misses > 0 => Verdict::Stands,
                Some(Cause::Held | Cause::Moved | Cause::Unreachable) => Verdict::Retry,
                _ if waiting == before || exchange.release_taken() > MAX_HELD_BYTES => {
                    Verdict::Stands
                }
                _ if waiting > 0 => continue,
                _ if is_late => Verdict::Lock,
                _ => Verdict::Stands,
            };
        }
    }

    async fn read_under_locks(self: &Arc<Self>, exchange: &mut Exchange) {
        // A cohort of release 0.1.0 has no locks. The reads are then left to go one by one.
        if self.routes.read().links.iter().any(|link| link.is_of_first_release()) {
            return;
        }
        let steps = Vec::from_iter(exchange.waiting().map(|waiting| waiting.step));
        let commands = exchange.waiting().flat_map(|waiting| waiting.record).copied().collect();
        let (fault, reason) = match self.transact(exchange.tenant, exchange.scope, commands).await {
            Ending::Committed(replies) => {
                let _ = exchange.accept(&steps, replies.into(), |_, _| true);
                return;
            }
            Ending::Failed(fault, reason) => (fault, reason),
            _ => (Fault::Unavailable, "transactions have kept the keys' slots busy".to_owned()),
        };
        steps.iter().for_each(|&step| exchange.answer(step, &Reply::Failed(fault, &reason)));
    }
}
