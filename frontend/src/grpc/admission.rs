//! Bounds the memory of gRPC messages. A request is refused by its announced length, before any
//! of it is buffered. A response counts until it has been sent, however slowly its client reads.

use std::{
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures::{FutureExt, TryFutureExt, future::BoxFuture};
use http_body::Frame;
use tidecache_api::{
    hop::BATCH_BYTES,
    limits::{MAX_MESSAGE_BYTES, TooLarge},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Status, body::Body, server::NamedService};

/// A flag byte and a big-endian length.
const PREFIX_BYTES: usize = 5;
/// A response up to this size is not counted.
const SMALL_RESPONSE_BYTES: usize = 16 << 10;

/// Wraps a gRPC service. Messages over the size limit are refused, and large ones share a
/// bounded amount of buffer.
#[derive(Clone)]
pub struct Admission<S> {
    inner: S,
    buffers: Buffers,
    response_buffers: Buffers,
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
        let buffers = || Buffers { free: Arc::new(Semaphore::new(limit_bytes)), limit_bytes };
        Self { inner, buffers: buffers(), response_buffers: buffers() }
    }
}

impl<S: NamedService> NamedService for Admission<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> tower::Service<http::Request<Body>> for Admission<S>
where
    S: tower::Service<
            http::Request<Admitted>,
            Response = http::Response<Body>,
            Future: Send + 'static,
        >,
{
    type Response = http::Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Self::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: http::Request<Body>) -> Self::Future {
        let share = Share::default();
        request.extensions_mut().insert(share.clone());
        let buffers = self.buffers.clone();
        let response = self.inner.call(request.map(|body| Admitted {
            body,
            buffers,
            share,
            lengths: Lengths::default(),
        }));
        let buffers = self.response_buffers.clone();
        response
            .map_ok(|response| response.map(|body| Body::new(Metered { body, buffers })))
            .boxed()
    }
}

/// A response body whose large frames hold their share of the buffers until they are sent.
struct Metered {
    body: Body,
    buffers: Buffers,
}

struct Charged {
    bytes: Bytes,
    _share: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl http_body::Body for Metered {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = match ready!(Pin::new(&mut self.body).poll_frame(context)) {
            Some(Ok(frame))
                if frame.data_ref().is_some_and(|data| data.len() > SMALL_RESPONSE_BYTES) =>
            {
                frame
            }
            other => return Poll::Ready(other),
        };
        let bytes = frame.into_data().unwrap_or_default();
        Poll::Ready(Some(Ok(match self.buffers.take(bytes.len(), "responses") {
            Ok(_share) => Frame::data(Bytes::from_owner(Charged { bytes, _share })),
            Err(refusal) => {
                let mut trailers = http::HeaderMap::new();
                refusal.add_header(&mut trailers)?;
                self.body = Body::empty();
                Frame::trailers(trailers)
            }
        })))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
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
            *held = Some(self.take(length, "requests")?);
        }
        Ok(())
    }

    fn take(&self, bytes: usize, kind: &str) -> Result<OwnedSemaphorePermit, Status> {
        self.free.clone().try_acquire_many_owned(bytes as u32).map_err(|_| {
            Status::resource_exhausted(format!(
                "large {kind} in progress have a limit of {} bytes together",
                self.limit_bytes
            ))
        })
    }
}

/// Finds the length of each message in a stream of bytes.
#[derive(Default)]
pub(super) struct Lengths {
    prefix: [u8; PREFIX_BYTES],
    prefix_filled: usize,
    body_left: usize,
}

impl Lengths {
    pub(super) fn feed<E>(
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
            let mut lengths = Lengths::default();
            let mut found = Vec::new();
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
        let first = Share::default();
        let second = Share::default();
        buffers.admit(2 << 20, &first).unwrap();
        assert!(buffers.admit(2 << 20, &second).unwrap_err().message().contains("3145728 bytes"));
        buffers.admit(100, &second).unwrap();
        drop(first);
        buffers.admit(2 << 20, &second).unwrap();
    }
}
