//! A stream of batches from one cohort to another, on the hop. Moves and replication both use it.
//!
//! A batch is a frame: a record with its message but for `records`, and then those, so that neither
//! end copies them to encode or decode. The receiver answers batches in order, with the number of
//! the last that it has taken. After a refusal it closes the stream.

use std::{io, net::SocketAddr};

use bytes::{Buf, Bytes};
use prost::Message;
use tidecache_api::{
    hop::{self, BATCH_BYTES, Hello, Purpose},
    limits::MAX_MESSAGE_BYTES,
    record::{self, Malformed, PREFIX_BYTES},
};
use tidecache_frontend::{
    FrameReader, HopSocket,
    net::{CONNECT_TIMEOUT, Socket},
    open_hop,
};
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf};

use crate::shared::Shared;

/// A batch ends with the entry that fills it, and with any others of exactly that hash.
pub const MAX_BATCH_BYTES: usize = 2 * MAX_MESSAGE_BYTES;

/// The number of a batch that has been taken, or why one was not.
type Answer<'a> = Result<u64, &'a str>;

pub async fn open(
    shared: &Shared,
    address: SocketAddr,
    incarnation: u64,
    purpose: Purpose,
) -> io::Result<HopSocket> {
    let ring = shared.ring.borrow().clone();
    let hello = Hello { version: hop::TAGGED_VERSION, cluster_id: ring.cluster_id(), incarnation };
    let mut greeting = Vec::new();
    record::push(&mut greeting, &(hello, purpose));
    open_hop(shared.network.clone(), address, &greeting).await
}

pub async fn send(
    writer: &mut WriteHalf<Socket>,
    message: &impl Message,
    records: Bytes,
) -> io::Result<()> {
    let frame_bytes = PREFIX_BYTES + message.encoded_len() + records.len();
    let mut head = (frame_bytes as u32).to_le_bytes().to_vec();
    record::push_with(&mut head, |out| message.encode(out))?;
    writer.write_all_buf(&mut Buf::chain(&head[..], records)).await?;
    writer.flush().await
}

/// The number in the next answer. A refusal is an error with its reason. Safe to cancel.
pub async fn next_answer(frames: &mut FrameReader<ReadHalf<Socket>>) -> io::Result<u64> {
    let frame = frames.next(BATCH_BYTES).await?;
    record::decode::<Answer>(&frame).map_err(io::Error::other)?.map_err(io::Error::other)
}

/// The next batch's message and records.
pub async fn receive<M: Message + Default>((frames, _): &mut HopSocket) -> io::Result<(M, Bytes)> {
    let frame = frames.next(MAX_BATCH_BYTES).await?;
    let mut records = &frame[..];
    let message = record::take(&mut records).ok().and_then(|head| M::decode(head).ok());
    let message = message.ok_or(io::Error::new(io::ErrorKind::InvalidData, Malformed))?;
    Ok((message, frame.slice_ref(records)))
}

/// Answers a batch, and fails if that was a refusal.
pub async fn answer(
    (frames, writer): &mut HopSocket,
    taken: Result<u64, impl ToString>,
) -> io::Result<()> {
    let taken = taken.map_err(|refusal| refusal.to_string());
    let mut out = Vec::new();
    record::push::<Answer>(&mut out, &taken.as_ref().copied().map_err(String::as_str));
    writer.write_all(&out).await?;
    writer.flush().await?;
    let Err(refusal) = taken else { return Ok(()) };
    // Closing with batches unread would reset the connection, and could destroy the reason.
    let drain = async { while frames.next(MAX_BATCH_BYTES).await.is_ok() {} };
    let _ = tokio::time::timeout(CONNECT_TIMEOUT, drain).await;
    Err(io::Error::other(refusal))
}
