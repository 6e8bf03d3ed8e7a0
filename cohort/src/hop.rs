//! The cohort's end of the hop.

use std::{io, sync::Arc};

use tidecache_api::{
    hop::{self, BATCH_BYTES, Hello, Welcome},
    limits::MAX_MESSAGE_BYTES,
    record::{self, Malformed},
    reply::Packer,
};
use tidecache_frontend::{FrameReader, net};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    time::timeout,
};

use crate::{node::Ticket, shared::Shared};

const MAX_HELLO_BYTES: usize = 1024;

/// Accepts coordinators until it is dropped.
pub async fn serve(shared: Arc<Shared>, listener: TcpListener) {
    loop {
        let (shared, socket) = (shared.clone(), net::accept(&listener).await);
        tokio::spawn(async move {
            if let Err(error) = converse(&shared, socket).await
                && error.kind() == io::ErrorKind::InvalidData
            {
                tracing::warn!(%error, "closing a hop");
            }
        });
    }
}

async fn converse(shared: &Shared, socket: TcpStream) -> io::Result<()> {
    let socket = shared.network.acceptor().accept(socket).await.map_err(io::Error::other)?;
    let (reader, mut writer) = tokio::io::split(socket);
    let (mut frames, mut out) = (FrameReader::new(reader), Vec::new());
    let hello = timeout(net::SILENCE_TIMEOUT, frames.next(MAX_HELLO_BYTES)).await??;
    let refusal = check(shared, &hello).err();
    record::push::<Welcome>(&mut out, &refusal.as_deref().map_or(Ok(()), Err));
    writer.write_all(&out).await?;
    writer.flush().await?;

    while refusal.is_none() {
        out.clear();
        out.shrink_to(2 * BATCH_BYTES);
        let mut next = Some(frames.next(MAX_MESSAGE_BYTES).await?);
        let (mut ticket, mut ran) = (Ticket::default(), Ok(()));
        while let Some(frame) = next {
            ran = record::push_with(&mut out, |out| answer(shared, &frame, out, &mut ticket));
            next = if ran.is_ok() && out.len() < BATCH_BYTES { frames.buffered() } else { None };
        }
        if !ticket.is_empty() && !shared.confirm(&ticket).await {
            // The coordinator sends the reads again, and says that the writes are in doubt.
            return Ok(());
        }
        ran.map_err(|malformed| io::Error::new(io::ErrorKind::InvalidData, malformed))?;
        writer.write_all(&out).await?;
        writer.flush().await?;
    }
    Ok(())
}

fn check(shared: &Shared, hello: &[u8]) -> Result<(), String> {
    let hello: Hello = record::decode(hello).map_err(|malformed| malformed.to_string())?;
    if hello.version != hop::VERSION {
        return Err(format!(
            "this cohort speaks version {} of the hop, not {}",
            hop::VERSION,
            hello.version
        ));
    }
    shared
        .node
        .check_identity(hello.cluster_id, hello.incarnation)
        .map_err(|refusal| refusal.to_string())
}

fn answer(
    shared: &Shared,
    mut frame: &[u8],
    out: &mut Vec<u8>,
    ticket: &mut Ticket,
) -> Result<(), Malformed> {
    let header = record::next(&mut frame)?;
    shared.run(header, frame, &mut Packer::new(out), Some(ticket))
}
