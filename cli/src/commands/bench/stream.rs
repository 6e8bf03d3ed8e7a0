//! Load over RESP and memcached's text protocol.

use std::{
    collections::{HashMap, hash_map::Entry},
    net::SocketAddr,
    sync::Arc,
};

use anyhow::{Context, bail, ensure};
use parking_lot::Mutex;
use tidecache_api::slot::{SLOT_COUNT, slot_of};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{
    key,
    server::{Connection, Request},
};

const MAX_REDIRECTIONS: usize = 16;

#[derive(Clone, Copy)]
pub enum Dialect {
    Resp,
    Memcached,
}

/// The server has answered a request with an error, and the connection can go on.
#[derive(Debug)]
pub struct ErrorReply(String);

impl std::fmt::Display for ErrorReply {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "the server said {}", self.0)
    }
}

enum Answer {
    Done,
    Miss,
    /// An error, which may be a redirection.
    Other(String),
}

pub struct StreamConnection {
    socket: TcpStream,
    dialect: Dialect,
    output: Vec<u8>,
    input: Vec<u8>,
    parsed: usize,
}

impl StreamConnection {
    pub async fn connect(address: SocketAddr, dialect: Dialect) -> anyhow::Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        Ok(Self { socket, dialect, output: Vec::new(), input: Vec::new(), parsed: 0 })
    }

    /// Connects and signs in over RESP.
    pub async fn sign_in(address: SocketAddr, password: Option<String>) -> anyhow::Result<Self> {
        let mut connection = Self::connect(address, Dialect::Resp).await?;
        if let Some(word) = password {
            connection.output = format!("*2\r\n$4\r\nAUTH\r\n${}\r\n{word}\r\n", word.len()).into();
            connection.send().await?;
            if let Answer::Other(refusal) = connection.answer(0).await? {
                bail!("the server said {refusal}");
            }
        }
        Ok(connection)
    }

    fn queue(&mut self, Request { is_write, value }: &Request, key: &[u8]) {
        let mut digits = itoa::Buffer::new();
        let length = digits.format(value.len()).as_bytes();
        let parts: &[&[u8]] = match (self.dialect, is_write) {
            (Dialect::Resp, false) => &[b"*2\r\n$3\r\nGET\r\n$16\r\n", key, b"\r\n"],
            (Dialect::Resp, true) => {
                &[b"*3\r\n$3\r\nSET\r\n$16\r\n", key, b"\r\n$", length, b"\r\n", value, b"\r\n"]
            }
            (Dialect::Memcached, false) => &[b"get ", key, b"\r\n"],
            (Dialect::Memcached, true) => {
                &[b"set ", key, b" 0 0 ", length, b"\r\n", value, b"\r\n"]
            }
        };
        parts.iter().for_each(|part| self.output.extend_from_slice(part));
    }

    async fn send(&mut self) -> anyhow::Result<()> {
        self.socket.write_all(&self.output).await?;
        self.output.clear();
        self.input.drain(..std::mem::take(&mut self.parsed));
        Ok(())
    }

    async fn answer(&mut self, value_bytes: usize) -> anyhow::Result<Answer> {
        loop {
            if let Some((answer, length)) = parse(&self.input[self.parsed..], value_bytes)? {
                self.parsed += length;
                return Ok(answer);
            }
            self.input.reserve(16 << 10);
            ensure!(self.socket.read_buf(&mut self.input).await? > 0, "the server hung up");
        }
    }
}

/// The first reply and its length, if all of it is there.
fn parse(input: &[u8], value_bytes: usize) -> anyhow::Result<Option<(Answer, usize)>> {
    let Some(end) = memchr::memchr(b'\n', input) else { return Ok(None) };
    let (length, trailer) = match input[..end].trim_ascii_end() {
        b"+OK" | b"STORED" => return Ok(Some((Answer::Done, end + 1))),
        b"$-1" | b"END" => return Ok(Some((Answer::Miss, end + 1))),
        [b'$', length @ ..] => (length, "\r\n"),
        line if line.starts_with(b"VALUE ") => {
            (line.rsplit(|&byte| byte == b' ').next().unwrap_or_default(), "\r\nEND\r\n")
        }
        line => {
            return Ok(Some((Answer::Other(String::from_utf8_lossy(line).into_owned()), end + 1)));
        }
    };
    ensure!(
        length == itoa::Buffer::new().format(value_bytes).as_bytes(),
        "a value is not of --value-size; fill again"
    );
    let total = end + 1 + value_bytes + trailer.len();
    Ok((input.len() >= total).then_some((Answer::Done, total)))
}

impl Connection for StreamConnection {
    async fn round(&mut self, request: &Request, keys: &[u64]) -> anyhow::Result<u64> {
        keys.iter().for_each(|&number| self.queue(request, &key(number)));
        self.send().await?;
        let mut misses = 0;
        for _ in keys {
            match self.answer(request.value.len()).await? {
                Answer::Done => {}
                Answer::Miss => misses += 1,
                Answer::Other(line) => bail!(ErrorReply(line)),
            }
        }
        Ok(misses)
    }
}

/// Each slot's owner, as last heard by any connection.
#[derive(Clone)]
pub struct Owners(Arc<Mutex<Vec<SocketAddr>>>);

impl Owners {
    pub fn all_at(address: SocketAddr) -> Self {
        Self(Arc::new(Mutex::new(vec![address; SLOT_COUNT])))
    }

    fn with<T>(&self, key: &[u8], visit: impl FnOnce(&mut SocketAddr) -> T) -> T {
        visit(&mut self.0.lock()[usize::from(slot_of(key))])
    }
}

/// A client with a connection to each node that it has been sent to.
pub struct Cluster {
    owners: Owners,
    nodes: HashMap<SocketAddr, StreamConnection>,
}

impl Cluster {
    pub async fn connect(owners: Owners) -> anyhow::Result<Self> {
        let mut cluster = Self { owners, nodes: HashMap::new() };
        cluster.node(cluster.owners.with(b"", |owner| *owner)).await?;
        Ok(cluster)
    }

    async fn node(&mut self, address: SocketAddr) -> anyhow::Result<&mut StreamConnection> {
        Ok(match self.nodes.entry(address) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                new.insert(StreamConnection::connect(address, Dialect::Resp).await?)
            }
        })
    }
}

impl Connection for Cluster {
    async fn round(&mut self, request: &Request, keys: &[u64]) -> anyhow::Result<u64> {
        let key = key(keys[0]);
        let mut address = self.owners.with(&key, |owner| *owner);
        let mut is_asking = false;
        for _ in 0..MAX_REDIRECTIONS {
            let node = self.node(address).await?;
            node.output.extend(if is_asking { &b"ASKING\r\n"[..] } else { b"" });
            node.queue(request, &key);
            node.send().await?;
            if is_asking {
                node.answer(0).await?;
            }
            let line = match node.answer(request.value.len()).await? {
                Answer::Done => return Ok(0),
                Answer::Miss => return Ok(1),
                Answer::Other(line) => line,
            };
            let [kind @ ("-MOVED" | "-ASK"), _, to] = line.split(' ').collect::<Vec<_>>()[..]
            else {
                bail!("the server said {line}")
            };
            address = to.parse().context("a redirection has no address")?;
            is_asking = kind == "-ASK";
            if !is_asking {
                self.owners.with(&key, |owner| *owner = address);
            }
        }
        bail!("a request was redirected {MAX_REDIRECTIONS} times")
    }
}
