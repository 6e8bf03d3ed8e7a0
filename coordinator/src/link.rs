//! The coordinator's end of the hop: one stream to one cohort, shared by many clients.
//!
//! All that is waiting when the socket is free goes out in one write, with no timer.

use std::{collections::VecDeque, io, net::SocketAddr, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use tidecache_api::{
    hop::{self, BATCH_BYTES, Hello, Welcome},
    limits::MAX_MESSAGE_BYTES,
    record,
    ring::Member,
};
use tidecache_frontend::{
    FrameReader,
    net::{CONNECT_TIMEOUT, Network, SILENCE_TIMEOUT, Socket},
};
use tokio::{
    io::{AsyncWriteExt, ReadHalf, WriteHalf},
    sync::{Notify, oneshot},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;

/// A link takes no further request while this much waits to be written.
const MAX_QUEUED_BYTES: usize = 16 << 20;

/// Why a request has no reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkError {
    /// The cohort never saw it.
    Unsent,
    /// The cohort may have run it.
    Lost,
}

type Waiter = oneshot::Sender<Result<Bytes, LinkError>>;

/// The reply to a request. A closed channel means that it was lost.
pub type Receipt = oneshot::Receiver<Result<Bytes, LinkError>>;

pub struct Link {
    outbox: Arc<Outbox>,
    task: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Outbox {
    queue: Mutex<Queue>,
    filled: Notify,
}

#[derive(Default)]
struct Queue {
    frames: Vec<u8>,
    waiters: Vec<Waiter>,
    is_closed: bool,
}

impl Link {
    /// A link that connects when it is first used, and again after any failure.
    pub fn new(network: Network, cluster_id: &str, member: &Member) -> Self {
        let mut hello = Vec::new();
        record::push(
            &mut hello,
            &Hello { version: hop::VERSION, cluster_id, incarnation: member.incarnation },
        );
        let outbox = Arc::<Outbox>::default();
        let task =
            tokio::spawn(run(outbox.clone(), network, member.address(member.ports.hop), hello));
        Self { outbox, task: AbortOnDropHandle::new(task) }
    }

    /// Ends every wait on it. A cohort that has been expelled may never answer.
    pub fn close(&self) {
        self.task.abort();
        let mut queue = self.outbox.queue.lock();
        queue.is_closed = true;
        queue.refuse_all();
    }

    /// Queues a frame, whose body `write` appends.
    pub fn send(&self, write: impl FnOnce(&mut Vec<u8>)) -> Receipt {
        let (waiter, receipt) = oneshot::channel();
        let mut queue = self.outbox.queue.lock();
        if queue.is_closed || queue.frames.len() > MAX_QUEUED_BYTES {
            let _ = waiter.send(Err(LinkError::Unsent));
            return receipt;
        }
        record::push_with(&mut queue.frames, write);
        queue.waiters.push(waiter);
        if queue.waiters.len() == 1 {
            self.outbox.filled.notify_one();
        }
        receipt
    }
}

impl Queue {
    /// The frames go too, since what is reported as unsent must never be written.
    fn refuse_all(&mut self) {
        self.frames = Vec::new();
        self.waiters.drain(..).for_each(|waiter| _ = waiter.send(Err(LinkError::Unsent)));
    }
}

impl Outbox {
    async fn wait(&self) {
        while self.queue.lock().waiters.is_empty() {
            self.filled.notified().await;
        }
    }
}

async fn run(outbox: Arc<Outbox>, network: Network, address: SocketAddr, hello: Vec<u8>) {
    loop {
        outbox.wait().await;
        match timeout(CONNECT_TIMEOUT, connect(network.clone(), address, &hello))
            .await
            .unwrap_or_else(|late| Err(late.into()))
        {
            Ok((reader, writer)) => {
                let in_flight = InFlight::default();
                let Err(error) = tokio::select! {
                    result = write(&outbox, writer, &in_flight) => result,
                    result = read(reader, &in_flight) => result,
                    result = watch_for_silence(&in_flight) => result,
                };
                tracing::debug!(%address, %error, "a hop closed");
            }
            Err(error) => {
                tracing::debug!(%address, %error, "cannot open a hop");
                outbox.queue.lock().refuse_all();
            }
        }
    }
}

async fn connect(
    network: Network,
    address: SocketAddr,
    hello: &[u8],
) -> io::Result<(FrameReader<ReadHalf<Socket>>, WriteHalf<Socket>)> {
    let (reader, mut writer) = tokio::io::split(network.connect(address).await?);
    let mut reader = FrameReader::new(reader);
    writer.write_all(hello).await?;
    writer.flush().await?;
    let welcome = reader.next(BATCH_BYTES).await?;
    record::decode::<Welcome>(&welcome).map_err(io::Error::other)?.map_err(io::Error::other)?;
    Ok((reader, writer))
}

/// The requests that have been written, oldest first, and how many have been answered.
#[derive(Default)]
struct InFlight(Mutex<(VecDeque<Waiter>, u64)>);

type Forever = io::Result<std::convert::Infallible>;

async fn write(outbox: &Outbox, mut socket: WriteHalf<Socket>, in_flight: &InFlight) -> Forever {
    let mut batch = Vec::new();
    loop {
        outbox.wait().await;
        // Let every client that is ready to run add its request first.
        tokio::task::yield_now().await;
        {
            let Queue { frames, waiters, .. } = &mut *outbox.queue.lock();
            std::mem::swap(frames, &mut batch);
            in_flight.0.lock().0.extend(waiters.drain(..));
        }
        socket.write_all(&batch).await?;
        socket.flush().await?;
        batch.clear();
        batch.shrink_to(2 * BATCH_BYTES);
    }
}

async fn read(mut frames: FrameReader<ReadHalf<Socket>>, in_flight: &InFlight) -> Forever {
    loop {
        let frame = frames.next(MAX_MESSAGE_BYTES).await?;
        let (waiters, answered) = &mut *in_flight.0.lock();
        let waiter =
            waiters.pop_front().ok_or_else(|| io::Error::other("a reply that nobody asked for"))?;
        *answered += 1;
        let _ = waiter.send(Ok(frame));
    }
}

/// One timer for the link is far cheaper than one for each request.
async fn watch_for_silence(in_flight: &InFlight) -> Forever {
    let mut last = None;
    loop {
        tokio::time::sleep(SILENCE_TIMEOUT / 2).await;
        let (waiters, answered) = &*in_flight.0.lock();
        let stuck_at = (!waiters.is_empty()).then_some(*answered);
        if stuck_at.is_some() && std::mem::replace(&mut last, stuck_at) == stuck_at {
            return Err(io::ErrorKind::TimedOut.into());
        }
    }
}
