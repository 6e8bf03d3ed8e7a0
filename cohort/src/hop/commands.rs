//! Answers a coordinator's requests, each as soon as it can be: one that waits for a replica or has
//! a long reply holds up no other.

use std::{collections::VecDeque, io};

use bytes::Bytes;
use futures::FutureExt;
use tidecache_api::{hop::BATCH_BYTES, limits::MAX_MESSAGE_BYTES};
use tidecache_frontend::{
    HopSocket,
    tagged::{IN_DOUBT, Incoming, Outgoing, Turn},
};
use tokio::time::{Instant, sleep_until};

use super::answer;
use crate::{
    node::{Ticket, Verdict},
    shared::{CONFIRM_TIMEOUT, Shared},
};

/// Beside room for the longest value, what the replies of one connection may take while they wait.
const WAITING_BYTES: usize = 4 << 20;

/// Replies that may not leave until a replica has confirmed their ticket.
struct Unconfirmed {
    tag: u32,
    replies: Bytes,
    ticket: Ticket,
    give_up_at: Instant,
}

#[derive(Default)]
struct Replies {
    outgoing: Outgoing,
    /// The replies that wait for a replica, oldest first.
    unconfirmed: VecDeque<Unconfirmed>,
    unconfirmed_bytes: usize,
}

pub async fn serve(shared: &Shared, (mut frames, mut writer): HopSocket) -> io::Result<()> {
    let mut confirmations = shared.confirmed.subscribe();
    let mut incoming = Incoming::default();
    let mut replies = Replies::default();
    let mut turn = Turn::default();
    let has_room = |replies: &Replies| {
        replies.outgoing.bytes() + replies.unconfirmed_bytes
            < shared.max_value_bytes + WAITING_BYTES
    };
    loop {
        let may_read = has_room(&replies);
        let reading = frames.next(MAX_MESSAGE_BYTES);
        let mut next = match replies.unconfirmed.front() {
            _ if !replies.outgoing.is_empty() => may_read.then(|| reading.now_or_never()).flatten(),
            None => Some(reading.await),
            Some(oldest) => tokio::select! {
                frame = reading, if may_read => Some(frame),
                _ = confirmations.changed() => None,
                () = sleep_until(oldest.give_up_at) => None,
            },
        }
        .transpose()?;
        let unconfirmed_before = replies.unconfirmed.len();
        while let Some(frame) = next {
            if let Some((tag, request)) = incoming.accept(frame)? {
                replies.run(shared, tag, &request)?;
            }
            let goes_on = replies.outgoing.short_bytes() < BATCH_BYTES && has_room(&replies);
            next = goes_on.then(|| frames.buffered()).flatten();
        }
        if replies.unconfirmed.len() > unconfirmed_before {
            shared.changed.send_replace(());
        }
        if !replies.unconfirmed.is_empty() {
            confirmations.mark_unchanged();
            replies.release(shared);
        }
        if !replies.outgoing.is_empty() {
            replies.outgoing.take(&mut turn);
            turn.write(&mut writer).await?;
        }
    }
}

impl Unconfirmed {
    fn bytes(&self) -> usize {
        self.replies.len() + 2 * size_of::<Self>()
    }
}

impl Replies {
    #[inline]
    fn run(&mut self, shared: &Shared, tag: u32, request: &[u8]) -> io::Result<()> {
        let mut ticket = Ticket::default();
        let mut ran = Ok(());
        let kept = self.outgoing.push(tag, |out| {
            ran = answer(shared, request, out, &mut ticket);
            ticket.is_empty()
        });
        if let Some(replies) = kept {
            let give_up_at = Instant::now() + CONFIRM_TIMEOUT;
            let waiting = Unconfirmed { tag, replies, ticket, give_up_at };
            self.unconfirmed_bytes += waiting.bytes();
            self.unconfirmed.push_back(waiting);
        }
        // The commands before a malformed one have run, and their changes must still go out.
        ran.inspect_err(|_| shared.changed.send_replace(()))
    }

    /// Queues the replies whose tickets are decided.
    fn release(&mut self, shared: &Shared) {
        let now = Instant::now();
        self.unconfirmed.retain(|waiting| {
            match shared.node.verdict(&waiting.ticket) {
                Verdict::Waiting if now < waiting.give_up_at => return true,
                Verdict::Confirmed => {
                    self.outgoing.push_bytes(waiting.tag, waiting.replies.clone())
                }
                _ => self.outgoing.push_bytes(waiting.tag | IN_DOUBT, Bytes::new()),
            }
            self.unconfirmed_bytes -= waiting.bytes();
            false
        });
    }
}
