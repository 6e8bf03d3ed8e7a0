//! Refuses a gRPC message by its announced length, before any of it is buffered.

use std::{
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::Frame;
use tidecache_api::{
    hop::BATCH_BYTES,
    limits::{MAX_MESSAGE_BYTES, TooLarge},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Status, body::Body, server::NamedService};

/// A flag byte and a big-endian length.
const PREFIX_BYTES: usize = 5;

/// Wraps a gRPC service. Messages over the size limit are refused, and large ones share a
/// bounded amount of buffer.
#[derive(Clone)]
pub struct Admission<S> {
    inner: S,
    buffers: Buffers,
}

#[derive(Clone)]
struct Buffers {
    free: Arc<Semaphore>,
    limit_bytes: usize,
}

/// The buffer of a call's latest message, kept until both its body and its handler are done.
#[derive(Clone, Default)]
struct Share(Arc<Mutex<Option<OwnedSemaphorePermit>>>);

impl<S> Admission<S> {
    pub(super) fn new(inner: S, limit_bytes: usize) -> Self {
        Self {
            inner,
            buffers: Buffers { free: Arc::new(Semaphore::new(limit_bytes)), limit_bytes },
        }
    }
}

impl<S: NamedService> NamedService for Admission<S> {
    const NAME: &'static str = S::NAME;
}

impl<S: tower::Service<http::Request<Admitted>>> tower::Service<http::Request<Body>>
    for Admission<S>
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, context: &mut Context) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: http::Request<Body>) -> S::Future {
        let share = Share::default();
        request.extensions_mut().insert(share.clone());
        let buffers = self.buffers.clone();
        self.inner.call(request.map(|body| Admitted {
            body,
            buffers,
            share,
            lengths: Lengths::default(),
        }))
    }
}

/// A request body whose messages are checked as they begin.
pub struct Admitted {
    body: Body,
    buffers: Buffers,
    share: Share,
    lengths: Lengths,
}

impl http_body::Body for Admitted {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Self { body, buffers, share, lengths } = &mut *self;
        let frame = ready!(Pin::new(body).poll_frame(context));
        if let Some(Ok(frame)) = &frame
            && let Some(data) = frame.data_ref()
        {
            lengths.feed(data, |length| buffers.admit(length, share))?;
        }
        Poll::Ready(frame)
    }
}

impl Buffers {
    fn admit(&self, length: usize, share: &Share) -> Result<(), Status> {
        if length > MAX_MESSAGE_BYTES {
            return Err(Status::invalid_argument(TooLarge::Message(length).to_string()));
        }
        let mut held = share.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        *held = None;
        if length > BATCH_BYTES {
            let permit = self.free.clone().try_acquire_many_owned(length as u32).map_err(|_| {
                let limit = self.limit_bytes;
                Status::resource_exhausted(format!(
                    "large requests in progress have a limit of {limit} bytes together"
                ))
            })?;
            *held = Some(permit);
        }
        Ok(())
    }
}

/// Finds the length of each message in a stream of bytes.
#[derive(Default)]
struct Lengths {
    prefix: [u8; PREFIX_BYTES],
    prefix_filled: usize,
    body_left: usize,
}

impl Lengths {
    fn feed<E>(
        &mut self,
        mut data: &[u8],
        mut found: impl FnMut(usize) -> Result<(), E>,
    ) -> Result<(), E> {
        loop {
            let skipped = self.body_left.min(data.len());
            self.body_left -= skipped;
            let Some((&byte, rest)) = data[skipped..].split_first() else { return Ok(()) };
            data = rest;
            self.prefix[self.prefix_filled] = byte;
            self.prefix_filled = (self.prefix_filled + 1) % PREFIX_BYTES;
            if let (0, [_, length @ ..]) = (self.prefix_filled, self.prefix) {
                self.body_left = u32::from_be_bytes(length) as usize;
                found(self.body_left)?;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_are_found_however_the_stream_is_cut() {
        let stream = b"\0\0\0\0\x02ab\0\0\0\0\0\0\x01\0\0\0c";
        for piece in 1..=stream.len() {
            let (mut lengths, mut found) = (Lengths::default(), Vec::new());
            for data in stream.chunks(piece) {
                let note = |length| {
                    found.push(length);
                    Ok::<_, ()>(())
                };
                lengths.feed(data, note).unwrap();
            }
            assert_eq!(found, [2, 0, 1 << 24]);
        }
    }

    #[test]
    fn large_messages_share_the_buffers_and_small_ones_need_none() {
        let buffers = Admission::new((), 3 << 20).buffers;
        let (first, second) = (Share::default(), Share::default());
        buffers.admit(2 << 20, &first).unwrap();
        assert!(buffers.admit(2 << 20, &second).unwrap_err().message().contains("3145728 bytes"));
        buffers.admit(100, &second).unwrap();
        drop(first);
        buffers.admit(2 << 20, &second).unwrap();
    }
}
