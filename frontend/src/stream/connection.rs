//! One client's connection: read, parse, run, render, write.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use tidecache_api::{
    limits::MAX_MESSAGE_BYTES,
    reply::{Reply, Sink},
    tenant::TenantId,
};
use tidecache_protocols::{
    Next, Session,
    board::{Mailbox, SLOW},
};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio_util::{io::poll_read_buf, task::AbortOnDropHandle};

use super::{buffers::Hold, turns, work::Work};
use crate::{
    Backend,
    net::{SILENCE_TIMEOUT, Socket},
};

/// Output is sent when the input runs out, or once there is this much.
const FLUSH_BYTES: usize = 128 << 10;
/// A connection that waits with no more than this of a request gives its buffers back.
const CARRIED_BYTES: usize = 16 << 10;
/// How long input is read and dropped after a fatal error, so that a reset does not destroy it.
const FAREWELL: Duration = Duration::from_secs(2);

pub struct Connection<S, B> {
    socket: Socket,
    session: S,
    backend: Arc<B>,
    hold: Hold,
    /// Who the client is, unless it is a stranger.
    tenant: Option<TenantId>,
    /// Ends the connection if a stranger does not sign in, or a tenant is removed.
    bouncer: Option<AbortOnDropHandle<()>>,
}

/// What a connection keeps while it waits for input.
enum Waiting {
    Carrying(Vec<u8>),
    Holding(Box<Work>),
}

impl<S: Session, B: Backend> Connection<S, B> {
    pub fn new(socket: Socket, session: S, backend: Arc<B>, hold: Hold) -> Self {
        let mut connection =
            Self { socket, session, backend, hold, tenant: Some(TenantId::OWN), bouncer: None };
        connection.follow_sign_in();
        connection
    }

    #[inline]
    fn follow_sign_in(&mut self) {
        let tenant = (!self.session.is_stranger(&*self.backend)).then(|| self.session.tenant());
        if std::mem::replace(&mut self.tenant, tenant) != tenant {
            self.bouncer = match tenant {
                None => Some(self.hold.close_after(tokio::time::sleep(SILENCE_TIMEOUT))),
                Some(TenantId::OWN) => None,
                Some(tenant) => Some(self.hold.close_after(self.backend.clients().removal(tenant))),
            };
        }
    }

    pub async fn run(mut self, is_stopping: &AtomicBool) -> io::Result<()> {
        let mut waiting = Waiting::Carrying(Vec::new());
        // A task's waker never changes, so one look at the mailbox then costs no lock.
        poll_fn(|context| Poll::Ready(self.session.mailbox().map(|it| it.wake_with(context))))
            .await;
        loop {
            if self.hold.must_wait() {
                Box::pin(self.hold.wait()).await;
            }
            let Some(mut work) = self.read(waiting).await? else { return Ok(()) };
            if self.answer(&mut work).await? == Next::Close
                || (self.has_mail() && Box::pin(self.deliver(&mut work)).await? == Next::Close)
                || (is_stopping.load(Relaxed) && work.unparsed().is_empty())
            {
                drop(work);
                return Box::pin(self.close()).await;
            }
            let unparsed = work.unparsed().len();
            waiting = if unparsed <= CARRIED_BYTES {
                self.hold.set(unparsed + self.session.held_bytes());
                let carried = work.unparsed().to_vec();
                work.give_back();
                Waiting::Carrying(carried)
            } else {
                work.output.shrink_to(FLUSH_BYTES);
                self.count_held(&mut work);
                Waiting::Holding(work)
            };
        }
    }

    #[inline]
    fn has_mail(&self) -> bool {
        self.session.mailbox().is_some_and(Mailbox::is_ready)
    }

    /// Sends the mail, and answers any input that is read meanwhile.
    async fn deliver(&mut self, work: &mut Work) -> io::Result<Next> {
        let Some(mail) = self.session.mailbox().and_then(Mailbox::take) else {
            return Ok(Next::Close);
        };
        self.session.deliver(&mail, &mut work.output);
        drop(mail);
        self.flush(work).await?;
        self.answer(work).await
    }

    #[inline]
    fn count_held(&mut self, work: &mut Work) {
        self.hold.set(work.held_bytes() + self.session.held_bytes());
    }

    /// Whether there is input, and the memory to read it into.
    #[inline]
    fn poll_may_read(&self, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.socket.poll_read_ready(context))?;
        if self.hold.must_wait() {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }

    /// Waits for more input, or for mail. Returns `None` once the client has sent its last.
    async fn read(&mut self, waiting: Waiting) -> io::Result<Option<Box<Work>>> {
        let (carried, mut held) = match waiting {
            Waiting::Carrying(carried) => (carried, None),
            Waiting::Holding(work) => (Vec::new(), Some(work)),
        };
        let is_holding = held.is_some();
        poll_fn(|context| {
            let has_mail = self.has_mail();
            if !has_mail {
                ready!(self.poll_may_read(context))?;
            }
            let mut work = held.take().unwrap_or_else(Work::borrow);
            work.input.extend_from_slice(&carried);
            work.prepare_to_read();
            let Poll::Ready(read) =
                poll_read_buf(Pin::new(&mut self.socket), context, &mut work.input)
            else {
                if has_mail {
                    return Poll::Ready(Ok(Some(work)));
                }
                if is_holding {
                    held = Some(work)
                } else {
                    work.give_back()
                }
                return Poll::Pending;
            };
            Poll::Ready(Ok((read? > 0).then_some(work)))
        })
        .await
    }

    /// Answers every whole request in the input.
    async fn answer(&mut self, work: &mut Work) -> io::Result<Next> {
        loop {
            let Work { input, consumed, exchange, .. } = &mut *work;
            let parsed = self
                .session
                .parse(&input[*consumed..], &*self.backend, &mut |command| exchange.push(command));
            let batch = *consumed..*consumed + parsed.consumed;
            *consumed = batch.end;
            exchange.tenant = self.session.tenant();
            exchange.scope = self.session.scope();
            self.follow_sign_in();
            let input_bytes = input.len();
            if self.session.must_settle() {
                Box::pin(self.backend.settle()).await;
            }
            let began_at = Instant::now();
            while !work.exchange.is_done() {
                self.render_some(work).await;
                if work.output.len() >= FLUSH_BYTES {
                    self.flush(work).await?;
                }
            }
            if let took = began_at.elapsed()
                && took >= SLOW
            {
                self.session.note_slow(&work.input[batch], took);
            }
            self.session.finish(&mut work.output);
            work.exchange.clear();
            // A coordinator's connections take turns already, as they wait for the same cohorts.
            if parsed.then == Next::Read
                && work.output.len() <= CARRIED_BYTES
                && self.backend.cohort().is_some()
            {
                turns::let_others_run().await;
            }
            if parsed.then != Next::Parse || work.output.len() >= FLUSH_BYTES {
                self.flush(work).await?;
            }
            // A flush that had to wait may have read more.
            if parsed.then == Next::Close
                || (parsed.then == Next::Read && work.input.len() == input_bytes)
            {
                return Ok(parsed.then);
            }
            self.count_held(work);
            tokio::task::yield_now().await;
        }
    }

    async fn render_some(&mut self, Work { exchange, output, .. }: &mut Work) {
        let session = &mut self.session;
        let backend = &*self.backend;
        let tenant = exchange.tenant;
        let scope = exchange.scope;
        let ran = exchange.run_in_place(|commands| {
            let mut renderer = Renderer { session, backend, output, rendered: 0 };
            backend.run_now_in(tenant, scope, commands, &mut renderer);
            renderer.rendered
        });
        if ran == 0 {
            if !exchange.is_ready() {
                backend.advance(exchange).await;
            }
            while output.len() < FLUSH_BYTES
                && let Some(answer) = exchange.take()
            {
                session.render(&answer.reply, backend, output);
            }
        }
    }

    /// Sends the output. While the client is not reading, it reads on: many clients send a whole
    /// pipeline before they read, and each side would wait for the other.
    async fn flush(&mut self, work: &mut Work) -> io::Result<()> {
        let mut sent = 0;
        let mut may_read = true;
        poll_fn(|context| {
            loop {
                let socket = Pin::new(&mut self.socket);
                if sent == work.output.len() {
                    if socket.poll_flush(context)?.is_ready() {
                        break;
                    }
                } else if let Poll::Ready(written) =
                    socket.poll_write(context, &work.output[sent..])
                {
                    sent += written?;
                    continue;
                }
                self.count_held(work);
                if !may_read || work.unparsed().len() >= MAX_MESSAGE_BYTES {
                    return Poll::Pending;
                }
                ready!(self.poll_may_read(context))?;
                work.input.reserve(CARRIED_BYTES);
                may_read =
                    ready!(poll_read_buf(Pin::new(&mut self.socket), context, &mut work.input))?
                        > 0;
            }
            work.output.clear();
            Poll::Ready(Ok(()))
        })
        .await
    }

    async fn close(mut self) -> io::Result<()> {
        self.socket.shutdown().await?;
        let _ = tokio::time::timeout(
            FAREWELL,
            tokio::io::copy(&mut self.socket, &mut tokio::io::sink()),
        )
        .await;
        Ok(())
    }
}

/// Renders replies straight from the store, with no copy in between.
struct Renderer<'a, S, B> {
    session: &'a mut S,
    backend: &'a B,
    output: &'a mut Vec<u8>,
    rendered: usize,
}

impl<S: Session, B: Backend> Sink for Renderer<'_, S, B> {
    #[inline]
    fn push(&mut self, reply: &Reply) {
        // A held or delayed command is left for `Backend::advance`, which can wait.
        if !matches!(reply, Reply::Held | Reply::Delayed(_)) {
            self.session.render(reply, self.backend, self.output);
            self.rendered += 1;
        }
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.output.len() >= FLUSH_BYTES
    }
}
