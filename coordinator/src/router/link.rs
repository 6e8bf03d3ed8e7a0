//! The coordinator's end of the hop: one stream to one cohort, shared by many clients.
//!
//! All that is waiting when the socket is free goes out in one write, with no timer. The link also
//! decides when its cohort is *silent*: it has been owed an answer for `silentAfter`, and has had
//! none, not even to a ping.

use std::{
    collections::VecDeque,
    convert::Infallible,
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;
use tidecache_api::{
    hop::{self, Header, Hello, Purpose},
    limits::MAX_MESSAGE_BYTES,
    record,
    ring::Member,
};
use tidecache_frontend::{
    FrameReader, HopSocket,
    net::{Network, SILENCE_TIMEOUT, Socket},
    open_hop,
    tagged::{IN_DOUBT, Incoming, Outgoing, Turn},
};
use tokio::{
    io::{ReadHalf, WriteHalf},
    sync::{Notify, oneshot},
    time::sleep,
};
use tokio_util::task::AbortOnDropHandle;

use crate::routing::LinkError;

/// A link takes no further request while this much waits to be written, beside one longest value.
const MAX_QUEUED_BYTES: usize = 16 << 20;
/// Silence is counted in this many checks rather than by the clock. A coordinator that has itself
/// been stopped then reads what has come meanwhile before it blames a cohort.
const CHECKS: u32 = 8;

/// The reply to a request. A closed channel means that it was lost.
pub type Receipt = oneshot::Receiver<Result<Bytes, LinkError>>;

pub struct Link {
    shared: Arc<Shared>,
    task: AbortOnDropHandle<()>,
}

struct Shared {
    state: Mutex<State>,
    /// There is something to write; the cohort has come to owe an answer.
    filled: Notify,
    owed: Notify,
    /// Changed only under the lock. The metrics read it too.
    is_silent: Arc<AtomicBool>,
    is_of_first_release: AtomicBool,
}

#[derive(Default)]
struct State {
    outgoing: Outgoing,
    /// The requests that wait for a reply, by tag.
    waiters: Slab<Waiter>,
    /// For a cohort that answers in order, the tags of the requests that have been written.
    in_order: Option<VecDeque<u32>>,
    frames_heard: u64,
    is_unreachable: bool,
    is_closed: bool,
    silent_after: Duration,
}

struct Waiter {
    /// `None` for a ping, and once the request has given up.
    sender: Option<oneshot::Sender<Result<Bytes, LinkError>>>,
    gives_up: bool,
}

impl Link {
    /// A link that connects when it is first used, and again after any failure.
    pub fn new(
        network: Network,
        cluster_id: &str,
        member: &Member,
        is_silent: Arc<AtomicBool>,
    ) -> Self {
        let hello = |version| Hello { version, cluster_id, incarnation: member.incarnation };
        let mut hellos = [Vec::new(), Vec::new()];
        record::push(&mut hellos[0], &(hello(hop::TAGGED_VERSION), Purpose::Commands));
        record::push(&mut hellos[1], &hello(hop::VERSION));
        let shared = Arc::new(Shared {
            state: Mutex::new(State { silent_after: SILENCE_TIMEOUT, ..State::default() }),
            filled: Notify::new(),
            owed: Notify::new(),
            is_silent,
            is_of_first_release: AtomicBool::new(false),
        });
        let address = member.address(member.ports.hop);
        let task = tokio::spawn({
            let shared = shared.clone();
            async move {
                tokio::join!(shared.run(network, address, hellos), shared.watch_for_silence());
            }
        });
        Self { shared, task: AbortOnDropHandle::new(task) }
    }

    /// Whether the cohort has turned out to speak only the older version of the hop.
    #[inline]
    pub fn is_of_first_release(&self) -> bool {
        self.shared.is_of_first_release.load(Relaxed)
    }

    pub fn set_silent_after(&self, time: Duration) {
        self.shared.state.lock().silent_after = time;
    }

    /// Ends every wait on it. A cohort that has been expelled may never answer.
    pub fn close(&self) {
        self.task.abort();
        let mut state = self.shared.state.lock();
        state.is_closed = true;
        let error = if state.is_unreachable { LinkError::Unsent } else { LinkError::Lost };
        state.fail_all(error);
    }

    /// Queues a request, which `write` appends. One that `gives_up` does not wait on a silent cohort.
    #[inline]
    pub fn send(&self, gives_up: bool, write: impl FnOnce(&mut Vec<u8>)) -> Receipt {
        let (sender, receipt) = oneshot::channel();
        let mut state = self.shared.state.lock();
        let is_full = state.outgoing.short_bytes() > MAX_QUEUED_BYTES
            || state.outgoing.bytes() > MAX_QUEUED_BYTES + MAX_MESSAGE_BYTES;
        if gives_up && self.shared.is_silent.load(Relaxed) && !state.is_closed {
            let _ = sender.send(Err(LinkError::Silent { may_have_run: false }));
        } else if state.is_closed || is_full {
            let _ = sender.send(Err(LinkError::Unsent));
        } else {
            self.shared.queue(&mut state, Waiter { sender: Some(sender), gives_up }, write);
        }
        receipt
    }
}

impl State {
    /// The requests go too, since what is reported as unsent must never be written.
    fn fail_all(&mut self, error: LinkError) {
        self.outgoing = Outgoing::default();
        self.in_order = None;
        let senders = self.waiters.drain().filter_map(|waiter| waiter.sender);
        senders.for_each(|sender| _ = sender.send(Err(error)));
    }

    fn is_owed(&self) -> bool {
        self.is_unreachable || !self.waiters.is_empty()
    }
}

type Forever = io::Result<Infallible>;

impl Shared {
    #[inline]
    fn queue(&self, state: &mut State, waiter: Waiter, write: impl FnOnce(&mut Vec<u8>)) {
        if state.outgoing.is_empty() {
            self.filled.notify_one();
        }
        if state.waiters.is_empty() {
            self.owed.notify_one();
        }
        let tag = state.waiters.insert(waiter) as u32;
        state.outgoing.push(tag, |out| {
            write(out);
            true
        });
    }

    async fn until_filled(&self) {
        while self.state.lock().outgoing.is_empty() {
            self.filled.notified().await;
        }
    }

    async fn run(&self, network: Network, address: SocketAddr, hellos: [Vec<u8>; 2]) {
        loop {
            self.until_filled().await;
            match self.connect(&network, address, &hellos).await {
                Ok((reader, writer)) => {
                    let Err(error) = tokio::select! {
                        result = self.write(writer) => result,
                        result = self.read(reader) => result,
                        result = self.until_stuck() => result,
                    };
                    tracing::debug!(%address, %error, "a hop closed");
                    self.state.lock().fail_all(LinkError::Lost);
                }
                Err(error) => {
                    tracing::debug!(%address, %error, "cannot open a hop");
                    let mut state = self.state.lock();
                    state.is_unreachable = true;
                    state.fail_all(LinkError::Unsent);
                }
            }
        }
    }

    /// Offers the tagged version, and then the one that a cohort of release 0.1.0 takes.
    async fn connect(
        &self,
        network: &Network,
        address: SocketAddr,
        [tagged, ordered]: &[Vec<u8>; 2],
    ) -> io::Result<HopSocket> {
        let (socket, in_order) = match open_hop(network.clone(), address, tagged).await {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                (open_hop(network.clone(), address, ordered).await?, Some(VecDeque::new()))
            }
            opened => (opened?, None),
        };
        let mut state = self.state.lock();
        // What was queued before that was known may have commands that it must not be sent.
        if in_order.is_some() && !self.is_of_first_release.swap(true, Relaxed) {
            state.fail_all(LinkError::Unsent);
        }
        state.in_order = in_order;
        state.is_unreachable = false;
        self.note_heard(&mut state);
        Ok(socket)
    }

    #[inline]
    fn note_heard(&self, state: &mut State) {
        state.frames_heard += 1;
        self.is_silent.store(false, Relaxed);
    }

    async fn write(&self, mut socket: WriteHalf<Socket>) -> Forever {
        let mut turn = Turn::default();
        loop {
            self.until_filled().await;
            // Let every client that is ready to run add its request first.
            tokio::task::yield_now().await;
            match &mut *self.state.lock() {
                State { outgoing, in_order: None, .. } => outgoing.take(&mut turn),
                State { outgoing, in_order: Some(written), .. } => {
                    written.extend(outgoing.take_untagged(&mut turn))
                }
            }
            turn.write(&mut socket).await?;
        }
    }

    async fn read(&self, mut frames: FrameReader<ReadHalf<Socket>>) -> Forever {
        let unasked = || io::Error::other("a reply that nobody asked for");
        let mut incoming = Incoming::default();
        loop {
            let frame = frames.next(MAX_MESSAGE_BYTES).await?;
            let mut state = self.state.lock();
            self.note_heard(&mut state);
            let reply = match &mut state.in_order {
                Some(written) => Some((written.pop_front().ok_or_else(unasked)?, frame)),
                None => incoming.accept(frame)?,
            };
            let Some((tag, replies)) = reply else { continue };
            let waiter =
                state.waiters.try_remove((tag & !IN_DOUBT) as usize).ok_or_else(unasked)?;
            drop(state);
            let result = if tag & IN_DOUBT == 0 { Ok(replies) } else { Err(LinkError::Lost) };
            waiter.sender.map(|sender| sender.send(result));
        }
    }

    /// Ends a connection on which nothing has been answered for long. One timer for the link is far
    /// cheaper than one for each request.
    async fn until_stuck(&self) -> Forever {
        let mut last = None;
        loop {
            sleep(SILENCE_TIMEOUT / 2).await;
            let state = self.state.lock();
            let stuck_at = (!state.waiters.is_empty()).then_some(state.frames_heard);
            if stuck_at.is_some() && std::mem::replace(&mut last, stuck_at) == stuck_at {
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
    }

    async fn watch_for_silence(&self) {
        let mut quiet_checks = 0;
        loop {
            while !self.state.lock().is_owed() {
                quiet_checks = 0;
                self.owed.notified().await;
            }
            let (heard_before, silent_after) = {
                let state = self.state.lock();
                (state.frames_heard, state.silent_after)
            };
            sleep(silent_after / CHECKS).await;
            let state = &mut *self.state.lock();
            // A cohort that answers in order may only be waiting for its replica.
            if state.frames_heard != heard_before || state.in_order.is_some() {
                quiet_checks = 0;
                continue;
            }
            quiet_checks = CHECKS.min(quiet_checks + 1);
            if quiet_checks == 1 || state.waiters.is_empty() {
                let ping = Waiter { sender: None, gives_up: false };
                self.queue(state, ping, |out| record::push(out, &Header::default()));
            }
            if quiet_checks == CHECKS && !self.is_silent.swap(true, Relaxed) {
                let giving_up = state.waiters.iter_mut().filter(|(_, waiter)| waiter.gives_up);
                for sender in giving_up.filter_map(|(_, waiter)| waiter.sender.take()) {
                    let _ = sender.send(Err(LinkError::Silent { may_have_run: true }));
                }
            }
        }
    }
}
