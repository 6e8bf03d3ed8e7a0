//! The frames of the hop's tagged version, in both directions.
//!
//! ```text
//! length: u32 | tag: u32 | a message, or a fragment of one
//! ```
//!
//! A reply has the tag of its request, so replies can come in any order. A long message goes in
//! fragments, and short ones pass between those: a value of 64 MiB delays them by one fragment.

use std::{collections::VecDeque, io};

use bytes::{Buf, Bytes};
use tidecache_api::{
    hop::BATCH_BYTES,
    limits::MAX_MESSAGE_BYTES,
    record::{self, PREFIX_BYTES},
};
use tokio::io::{AsyncWrite, AsyncWriteExt};

const TAG_BYTES: usize = 4;
const HEAD_BYTES: usize = PREFIX_BYTES + TAG_BYTES;
/// A message with no long value is never longer than this, and so goes whole.
const MAX_WHOLE_BYTES: usize = 2 * BATCH_BYTES;
const FRAGMENT_BYTES: usize = BATCH_BYTES;
/// In a tag: this is a fragment, or the last one. One message is in fragments at a time.
const FRAGMENT: u32 = 1 << 31;
const LAST_FRAGMENT: u32 = 1 << 30;
/// In a reply's tag: the commands ran, and their replica has not confirmed them. There is no body.
pub const IN_DOUBT: u32 = 1 << 29;

/// Messages that wait to be written.
#[derive(Default)]
pub struct Outgoing {
    whole: Vec<u8>,
    /// What is left of each long message, oldest first.
    long: VecDeque<(u32, Bytes)>,
    long_bytes: usize,
}

/// What to write next: frames, and perhaps the body of the last one.
#[derive(Default)]
pub struct Turn {
    frames: Vec<u8>,
    fragment: Bytes,
}

impl Outgoing {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.whole.is_empty() && self.long.is_empty()
    }

    /// The bytes of the messages that go whole.
    #[inline]
    pub fn short_bytes(&self) -> usize {
        self.whole.len()
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.whole.len() + self.long_bytes
    }

    /// Queues the message that `write` appends. If that returns false, the message is handed back.
    #[inline]
    pub fn push(&mut self, tag: u32, write: impl FnOnce(&mut Vec<u8>) -> bool) -> Option<Bytes> {
        let start = self.whole.len();
        let is_wanted = record::push_with(&mut self.whole, |out| {
            out.extend_from_slice(&tag.to_le_bytes());
            write(out)
        });
        let is_long = self.whole.len() - start > MAX_WHOLE_BYTES;
        if is_wanted && !is_long {
            return None;
        }
        let message = if is_long {
            let earlier = self.whole[..start].to_vec();
            Bytes::from(std::mem::replace(&mut self.whole, earlier)).slice(start + HEAD_BYTES..)
        } else {
            Bytes::from(self.whole.split_off(start)).slice(HEAD_BYTES..)
        };
        if !is_wanted {
            return Some(message);
        }
        self.push_bytes(tag, message);
        None
    }

    pub fn push_bytes(&mut self, tag: u32, message: Bytes) {
        if HEAD_BYTES + message.len() > MAX_WHOLE_BYTES {
            self.long_bytes += message.len();
            self.long.push_back((tag, message));
        } else {
            push_head(&mut self.whole, tag, message.len());
            self.whole.extend_from_slice(&message);
        }
    }

    /// Takes every short message, and the next fragment of the oldest long one.
    #[inline]
    pub fn take(&mut self, turn: &mut Turn) {
        std::mem::swap(&mut self.whole, &mut turn.frames);
        if let Some((tag, rest)) = self.long.front_mut() {
            turn.fragment = rest.split_to(FRAGMENT_BYTES.min(rest.len()));
            self.long_bytes -= turn.fragment.len();
            let kind = if rest.is_empty() { LAST_FRAGMENT } else { FRAGMENT };
            push_head(&mut turn.frames, *tag | kind, turn.fragment.len());
            self.long.pop_front_if(|(_, rest)| rest.is_empty());
        }
    }

    /// Takes messages whole and with no tag, for a cohort that answers in order. Returns their tags.
    pub fn take_untagged(&mut self, turn: &mut Turn) -> Vec<u32> {
        let mut tags = Vec::new();
        let mut frames = &self.whole[..];
        while let Ok(mut frame) = record::take(&mut frames) {
            tags.push(frame.get_u32_le());
            record::push_with(&mut turn.frames, |out| out.extend_from_slice(frame));
        }
        self.whole.clear();
        if let Some((tag, message)) = self.long.pop_front() {
            tags.push(tag);
            self.long_bytes -= message.len();
            turn.frames.extend_from_slice(&(message.len() as u32).to_le_bytes());
            turn.fragment = message;
        }
        tags
    }
}

fn push_head(out: &mut Vec<u8>, tag: u32, body_bytes: usize) {
    out.extend_from_slice(&((TAG_BYTES + body_bytes) as u32).to_le_bytes());
    out.extend_from_slice(&tag.to_le_bytes());
}

impl Turn {
    /// Leaves it empty, to be used again.
    #[inline]
    pub async fn write(&mut self, socket: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        if self.fragment.is_empty() {
            socket.write_all(&self.frames).await?;
        } else {
            let fragment = std::mem::take(&mut self.fragment);
            socket.write_all_buf(&mut Buf::chain(&self.frames[..], fragment)).await?;
        }
        self.frames.clear();
        self.frames.shrink_to(MAX_WHOLE_BYTES);
        socket.flush().await
    }
}

/// Puts fragments together again.
#[derive(Default)]
pub struct Incoming {
    partial: Vec<u8>,
}

impl Incoming {
    /// Takes a frame, and gives the tag and the message if it completes one.
    #[inline]
    pub fn accept(&mut self, mut frame: Bytes) -> io::Result<Option<(u32, Bytes)>> {
        let invalid = |reason| io::Error::new(io::ErrorKind::InvalidData, reason);
        let tag = frame.try_get_u32_le().map_err(|_| invalid("a frame has no tag"))?;
        if tag & (FRAGMENT | LAST_FRAGMENT) == 0 {
            return Ok(Some((tag, frame)));
        }
        if self.partial.len() + frame.len() > MAX_MESSAGE_BYTES {
            return Err(invalid("a message's fragments pass the limit of 65 MiB"));
        }
        if self.partial.capacity() < self.partial.len() + frame.len() {
            // Room that is never written costs nothing, and growing in steps would copy it all.
            let is_first = self.partial.is_empty();
            let room = if is_first { 8 * FRAGMENT_BYTES } else { MAX_MESSAGE_BYTES };
            self.partial.reserve_exact(room - self.partial.len());
        }
        self.partial.extend_from_slice(&frame);
        let is_last = tag & LAST_FRAGMENT != 0;
        Ok(is_last.then(|| (tag & !LAST_FRAGMENT, std::mem::take(&mut self.partial).into())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::FrameReader;

    fn writing(message: &[u8], is_wanted: bool) -> impl FnOnce(&mut Vec<u8>) -> bool {
        move |out| {
            out.extend_from_slice(message);
            is_wanted
        }
    }

    #[tokio::test]
    async fn a_short_message_passes_a_long_one_and_both_arrive_whole() {
        let long = Bytes::from_iter((0..3 << 20).map(|n| (n % 251) as u8));
        let mut outgoing = Outgoing::default();
        let mut turn = Turn::default();
        let mut wire = Vec::new();
        outgoing.push(1, writing(&long, true));
        outgoing.take(&mut turn);
        turn.write(&mut wire).await.unwrap();
        outgoing.push(2, writing(b"short", true));
        assert_eq!(outgoing.push(3, writing(b"back", false)).unwrap(), "back");
        while !outgoing.is_empty() {
            outgoing.take(&mut turn);
            turn.write(&mut wire).await.unwrap();
        }

        let mut frames = FrameReader::new(&wire[..]);
        let mut incoming = Incoming::default();
        let mut messages = Vec::new();
        while let Ok(frame) = frames.next(MAX_WHOLE_BYTES).await {
            messages.extend(incoming.accept(frame).unwrap());
        }
        assert!(messages == [(2, "short".into()), (1, long)]);
    }

    #[test]
    fn fragments_without_end_are_refused_at_the_limit() {
        let frame = Bytes::from([&FRAGMENT.to_le_bytes()[..], &[0; FRAGMENT_BYTES]].concat());
        let mut incoming = Incoming::default();
        let taken = (0..1000).take_while(|_| incoming.accept(frame.clone()).is_ok()).count();
        assert_eq!(taken, MAX_MESSAGE_BYTES / FRAGMENT_BYTES);
    }
}
