//! Opens a connection to a cohort's hop, and reads frames from a socket.

use std::{io, net::SocketAddr};

use bytes::{Buf, Bytes, BytesMut};
use tidecache_api::{
    hop::{BATCH_BYTES, Welcome},
    record::{self, PREFIX_BYTES},
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

use crate::net::{CONNECT_TIMEOUT, Network, Socket};

const READ_BYTES: usize = 128 << 10;

/// Both halves of a connection on the hop.
pub type HopSocket = (FrameReader<ReadHalf<Socket>>, WriteHalf<Socket>);

/// Connects, and sends a record with a `Hello`. If the cohort refuses that, the error's kind is
/// `Unsupported`: it may be of a release that takes only the older version.
pub async fn open_hop(
    network: Network,
    address: SocketAddr,
    hello: &[u8],
) -> io::Result<HopSocket> {
    let open = async {
        let (reader, mut writer) = tokio::io::split(network.connect(address).await?);
        let mut reader = FrameReader::new(reader);
        writer.write_all(hello).await?;
        writer.flush().await?;
        let welcome = reader.next(BATCH_BYTES).await?;
        let welcome = record::decode::<Welcome>(&welcome).map_err(io::Error::other)?;
        welcome.map_err(|refusal| io::Error::new(io::ErrorKind::Unsupported, refusal))?;
        Ok((reader, writer))
    };
    tokio::time::timeout(CONNECT_TIMEOUT, open).await?
}

/// A socket's input, cut into frames.
pub struct FrameReader<R> {
    socket: R,
    input: BytesMut,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(socket: R) -> Self {
        Self { socket, input: BytesMut::new() }
    }

    /// The next frame's body, if all of it has been read.
    pub fn buffered(&mut self) -> Option<Bytes> {
        let length = record::body_length(&self.input)?;
        if self.input.len() - PREFIX_BYTES < length {
            return None;
        }
        self.input.advance(PREFIX_BYTES);
        let frame = self.input.split_to(length).freeze();
        if length > READ_BYTES {
            // Otherwise what follows would keep the large buffer alive.
            self.input = BytesMut::from(&self.input[..]);
        }
        Some(frame)
    }

    /// The next frame's body. A frame longer than `limit_bytes` is an error. Safe to cancel.
    pub async fn next(&mut self, limit_bytes: usize) -> io::Result<Bytes> {
        loop {
            if let Some(frame) = self.buffered() {
                return Ok(frame);
            }
            let length = record::body_length(&self.input).unwrap_or(0);
            if length > limit_bytes {
                let reason = format!("a frame is {length} bytes; the limit is {limit_bytes} bytes");
                return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
            }
            let missing = PREFIX_BYTES + length - self.input.len();
            // A peer that may send only a short greeting gets no more room than that.
            let room = READ_BYTES.min(PREFIX_BYTES + limit_bytes);
            if self.input.capacity() - self.input.len() < missing.max(room / 8) {
                self.input.reserve(missing.max(room));
            }
            if self.socket.read_buf(&mut self.input).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reader_of_short_frames_has_a_small_buffer() {
        let mut reader = FrameReader::new(&b"\x01"[..]);
        assert_eq!(reader.next(1024).await.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
        assert!(reader.input.capacity() <= 2048, "{}", reader.input.capacity());
    }
}
