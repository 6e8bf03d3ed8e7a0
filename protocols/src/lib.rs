//! RESP and memcached's protocols, as state machines over bytes.
//!
//! A [`Session`] turns one connection's input into commands, and their replies into output. It
//! does no I/O and stores nothing, and never allocates on the word of a claimed length.
//! `docs/protocols.md` lists what is supported.
//!
//! This crate may depend on `api/` and `protocols/lua`, and knows nothing of sockets or storage. Read this file first.

pub mod board;
pub mod glob;
pub mod memcached;
pub mod resp;
mod script;
mod walk;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tidecache_api::{
    command::Command,
    hop::Scope,
    reply::Reply,
    ring::Ring,
    tenant::{DATABASES, KeySpace, TenantId},
};

use self::board::{Board, Mailbox};

/// One call of [`Session::parse`] stops after this many commands, or this much input or output.
const MAX_PARSED_COMMANDS: usize = 1024;
const MAX_PARSED_BYTES: usize = 128 << 10;
/// The longest value or line that is read from a client that has yet to sign in.
const MAX_STRANGER_BYTES: usize = 4096;

/// One connection's protocol state.
///
/// The caller parses, renders every reply in order, and only then parses again.
pub trait Session: Send + Sync + 'static {
    /// What to tell a client that is refused because there are too many.
    const TOO_MANY_CONNECTIONS: &[u8];

    /// A session for the connection with this number.
    fn new(id: u64) -> Self;

    /// Takes whole requests from the front of `input`, and gives their commands to `commands`.
    /// The next call gets what was not consumed, followed by any new input.
    fn parse(
        &mut self,
        input: &[u8],
        host: &impl Host,
        commands: &mut impl FnMut(&Command),
    ) -> Parsed;

    /// Writes the output up to and including that of the next command.
    fn render(&mut self, reply: &Reply, host: &impl Host, out: &mut Vec<u8>);

    /// Writes the output that follows the last command.
    fn finish(&mut self, out: &mut Vec<u8>);

    /// The memory that it holds for requests in progress.
    fn held_bytes(&self) -> usize;

    /// Whether the client has yet to give the credentials that the host asks for.
    fn is_stranger(&self, host: &impl Host) -> bool;

    /// The tenant that the commands of the last [`Self::parse`] are from.
    fn tenant(&self) -> TenantId;

    /// What else applies to all of those commands.
    fn scope(&self) -> Scope {
        Scope::default()
    }

    /// Call it before the first [`Self::parse`], with the client's address.
    fn connect(&mut self, _: SocketAddr, _: &impl Host) {}

    /// Whether the last [`Self::parse`] has changed the host's [`Board`] in a way that its peers
    /// must have heard of before any output is sent. It says so once.
    fn must_settle(&mut self) -> bool {
        false
    }

    /// Where messages wait that the client has not asked for one by one.
    fn mailbox(&self) -> Option<&Mailbox> {
        None
    }

    /// Writes what has been taken from the mailbox. Call it only between batches of replies.
    fn deliver(&mut self, _mail: &[u8], _out: &mut Vec<u8>) {}

    /// Says that the requests in `input` took [`board::SLOW`] or longer together.
    fn note_slow(&self, _input: &[u8], _took: Duration) {}
}

/// What a call of [`Session::parse`] did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Parsed {
    pub consumed: usize,
    pub then: Next,
}

/// What to do once the replies have been rendered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// Wait for more input.
    Read,
    /// Parse again, without waiting.
    Parse,
    /// Send the output and hang up.
    Close,
}

/// The server that a session belongs to.
pub trait Host {
    /// The host's incarnation, if it is a cohort. A coordinator has every key.
    fn cohort(&self) -> Option<u64>;

    fn ring(&self) -> Arc<Ring>;

    /// Whether a miss may be filled from the read-through service.
    fn reads_through(&self) -> bool;

    /// The longest value that it takes.
    fn max_value_bytes(&self) -> usize;

    fn facts(&self, tenant: TenantId) -> Facts;

    fn sign_in(&self) -> &impl SignIn;

    /// The most requests that the tenant may send at once, if its rate has a limit.
    fn burst(&self, _: TenantId) -> Option<u64> {
        None
    }

    /// Without a board there are no subscriptions, no tracking and no loaded scripts.
    fn board(&self) -> Option<&Arc<Board>> {
        None
    }

    fn key_space(&self, _: TenantId) -> KeySpace {
        KeySpace::OWN
    }

    fn details(&self, _: TenantId) -> Details {
        Details::default()
    }
}

/// What `INFO` reports beside the [`Facts`].
#[derive(Debug, Clone, Copy, Default)]
pub struct Details {
    /// The entries of each database but 0, whose place is unused.
    pub database_entries: [u64; DATABASES as usize],
    /// The entries of each database that have an expiry.
    pub expiring_entries: [u64; DATABASES as usize],
    pub requests_per_second: u64,
    /// What this process has resident, if the client may know.
    pub resident_bytes: Option<u64>,
}

/// Checks a client's credentials.
pub trait SignIn {
    /// Otherwise a client that gives none is one of the cluster's own.
    fn is_required(&self) -> bool;

    /// Whether it has any credentials to check: the cluster's, or a tenant's.
    fn is_possible(&self) -> bool;

    fn is_tenant(&self, user: &[u8]) -> bool;

    fn identify(&self, user: Option<&[u8]>, password: &[u8]) -> Option<TenantId>;
}

/// What `INFO` and `stats` report: a cohort's own figures, or the whole cluster's. A tenant is told
/// only of itself.
#[derive(Debug, Clone, Copy, Default)]
pub struct Facts {
    pub entries: u64,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub connections: u64,
    pub uptime_seconds: u64,
    pub unix_seconds: u64,
    pub pid: u32,
}

/// Appends a number in decimal.
#[inline]
fn push_number(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Appends text that must stay on one line, whatever a client put in it.
fn push_on_one_line(out: &mut Vec<u8>, text: &[u8]) {
    out.extend(text.iter().map(|&byte| if byte == b'\r' || byte == b'\n' { b' ' } else { byte }));
}
