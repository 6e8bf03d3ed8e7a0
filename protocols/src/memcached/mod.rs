//! memcached's text, meta and binary protocols.

mod binary;
mod binary_reply;
mod failure;
mod meta;
mod meta_flags;
mod meta_reply;
mod shape;
mod sign_in;
mod text;
mod words;

use tidecache_api::{
    command::{Command, Cursor, Task},
    reply::Reply,
    tenant::TenantId,
};

use self::{
    binary::Then,
    binary_reply::Tag,
    failure::failure,
    shape::{Renderer, Shape},
    sign_in::Attempt,
    words::{Request, Stop, Words},
};
use crate::{
    Host, MAX_STRANGER_BYTES, Next, Parsed, SignIn,
    script::{Plan, Script},
    walk::{Progress, Walker},
};

/// The longest command line, which only a `get` of many keys comes near.
const MAX_LINE_BYTES: usize = 1 << 20;

/// A memcached client's connection.
#[derive(Default)]
pub struct Session {
    script: Script<Shape>,
    renderer: Renderer,
    /// The rest of a refused value, which is read and dropped.
    to_skip: usize,
    /// How much of an incomplete line is known to have no end in it.
    searched: usize,
    /// A flush in progress.
    flush: Option<(Walker, Flusher)>,
    /// Settled by the first command.
    tenant: Option<TenantId>,
    /// As in memcached, the first byte of a connection says whether it is text or binary.
    is_binary: Option<bool>,
}

/// The request that a flush is for.
enum Flusher {
    Text,
    Quiet,
    Binary(Tag),
}

impl Session {
    /// A session for a port on which every client is this tenant.
    pub fn of(tenant: TenantId) -> Self {
        Self { tenant: Some(tenant), ..Self::default() }
    }
}

impl crate::Session for Session {
    const TOO_MANY_CONNECTIONS: &[u8] = b"ERROR Too many open connections\r\n";

    fn new(_: u64) -> Self {
        Self::default()
    }

    #[inline]
    fn parse(
        &mut self,
        input: &[u8],
        host: &impl Host,
        commands: &mut impl FnMut(&Command),
    ) -> Parsed {
        self.is_binary =
            self.is_binary.or(input.first().map(|&byte| byte == binary::REQUEST_MAGIC));
        let mut plan = Plan { script: &mut self.script, commands };
        let mut consumed = 0;
        let then = loop {
            if let Some((walker, _)) = &self.flush {
                plan.run(&[], walker.action(), Shape::Flush);
                break Next::Parse;
            }
            let skipped = self.to_skip.min(input.len() - consumed);
            consumed += skipped;
            self.to_skip -= skipped;
            if plan.script.is_full(consumed) {
                break Next::Parse;
            }
            let rest = &input[consumed..];
            if self.is_binary == Some(true) {
                self.to_skip = match binary::plan(rest, &mut self.tenant, host, &mut plan) {
                    Then::Skip(length) => length,
                    Then::Flush(tag, length) => {
                        self.flush = Some((
                            Walker::new(Task::Flush, Cursor::default(), host),
                            Flusher::Binary(tag),
                        ));
                        length
                    }
                    Then::Read => break Next::Read,
                    Then::Wait => break Next::Parse,
                    Then::Close => break Next::Close,
                };
                continue;
            }
            let searched = std::mem::take(&mut self.searched);
            let end = memchr::memchr(b'\n', &rest[searched..]).map(|end| searched + end);
            if self.tenant.is_none()
                && host.sign_in().is_required()
                && end.unwrap_or(rest.len()) > MAX_STRANGER_BYTES
            {
                plan.script.text().extend_from_slice(sign_in::UNAUTHENTICATED);
                break Next::Close;
            }
            if end.unwrap_or(rest.len()) > MAX_LINE_BYTES {
                let error =
                    format!("CLIENT_ERROR line too long; the limit is {MAX_LINE_BYTES} bytes\r\n");
                plan.script.text().extend_from_slice(error.as_bytes());
                break Next::Close;
            }
            let Some(end) = end else {
                self.searched = rest.len();
                break Next::Read;
            };
            let line = rest[..end].strip_suffix(b"\r").unwrap_or(&rest[..end]);
            match self
                .tenant
                .is_none()
                .then(|| sign_in::attempt(line, &rest[end + 1..], host.sign_in()))
            {
                None => {}
                Some(Attempt::Incomplete) => break Next::Read,
                Some(Attempt::Anonymous) => self.tenant = Some(TenantId::OWN),
                Some(Attempt::Right { tenant, taken }) => {
                    plan.script.text().extend_from_slice(b"STORED\r\n");
                    consumed += end + 1 + taken;
                    self.tenant = Some(tenant);
                    continue;
                }
                Some(Attempt::Refused(refusal)) => {
                    plan.script.text().extend_from_slice(refusal);
                    break Next::Close;
                }
            }
            let mut request = Request::new(Words(line), &rest[end + 1..], host.max_value_bytes());
            match text::plan(
                &mut request,
                || host.facts(self.tenant.unwrap_or_default()),
                &mut plan,
            ) {
                Ok(()) => {}
                Err(Stop::Incomplete) => {
                    self.searched = end;
                    break Next::Read;
                }
                Err(Stop::Refused(_)) if request.is_quiet => {}
                Err(Stop::Refused(error)) => {
                    plan.script.text().extend([error.as_bytes(), b"\r\n"].concat())
                }
                // It depends on every earlier write.
                Err(Stop::Flush) if plan.script.gaps() > 0 => break Next::Parse,
                Err(Stop::Flush) => {
                    let flusher = if request.is_quiet { Flusher::Quiet } else { Flusher::Text };
                    self.flush = Some((Walker::new(Task::Flush, Cursor::default(), host), flusher));
                }
                Err(Stop::Quit) => break Next::Close,
            }
            consumed += end + 1;
            self.to_skip = request.data_bytes;
        };
        Parsed { consumed, then }
    }

    #[inline]
    fn render(&mut self, reply: &Reply, _: &impl Host, out: &mut Vec<u8>) {
        match self.script.next(out) {
            Some((Shape::Flush, _)) => {
                let Some((mut walker, flusher)) = self.flush.take() else { return };
                match (walker.advance(reply), flusher) {
                    (Progress::Unfinished, flusher) => self.flush = Some((walker, flusher)),
                    (_, Flusher::Quiet) => {}
                    (Progress::Finished { .. }, Flusher::Text) => out.extend_from_slice(b"OK\r\n"),
                    (Progress::Finished { .. }, Flusher::Binary(tag)) => tag.succeed(&[], &[], out),
                    (Progress::Failed, Flusher::Text) => failure(reply, out),
                    (Progress::Failed, Flusher::Binary(tag)) => tag.render(&[], reply, out),
                }
            }
            Some((shape, context)) => self.renderer.render(shape, context, reply, out),
            None => {}
        }
    }

    #[inline]
    fn finish(&mut self, out: &mut Vec<u8>) {
        self.script.finish(out);
    }

    #[inline]
    fn held_bytes(&self) -> usize {
        self.script.held_bytes()
    }

    fn is_stranger(&self, host: &impl Host) -> bool {
        self.tenant.is_none() && host.sign_in().is_required()
    }

    #[inline]
    fn tenant(&self) -> TenantId {
        self.tenant.unwrap_or(TenantId::OWN)
    }
}
