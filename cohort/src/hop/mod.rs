//! The cohort's end of the hop: greets each connection, and hands it to what it is for.

mod commands;
mod events;
mod ordered;

use std::{io, pin::pin, sync::Arc};

use futures::StreamExt;
use tidecache_api::{
    hop::{self, Hello, Purpose, Scope, Welcome},
    record::{self, Malformed},
    reply::Packer,
};
use tidecache_frontend::{FrameReader, net};
use tokio::{io::AsyncWriteExt, net::TcpListener, time::timeout};

use crate::{moves, node::Ticket, replicas, shared::Shared};

const MAX_HELLO_BYTES: usize = 1024;
const MAX_HANDSHAKES: usize = 1024;

/// Accepts coordinators and other cohorts until it is dropped.
pub async fn serve(shared: Arc<Shared>, listener: TcpListener) {
    let mut sockets = pin!(net::secured(listener, shared.network.acceptor(), None, MAX_HANDSHAKES));
    while let Some(socket) = sockets.next().await {
        let shared = shared.clone();
        tokio::spawn(async move {
            if let Err(error) = converse(&shared, socket).await
                && error.kind() == io::ErrorKind::InvalidData
            {
                tracing::warn!(%error, "closing a hop");
            }
        });
    }
}

async fn converse(shared: &Shared, socket: net::Socket) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(socket);
    let mut frames = FrameReader::new(reader);
    let hello = timeout(net::SILENCE_TIMEOUT, frames.next(MAX_HELLO_BYTES)).await??;
    let checked = check(shared, &hello);
    let mut welcome = Vec::new();
    record::push::<Welcome>(&mut welcome, &checked.as_ref().map(drop).map_err(String::as_str));
    writer.write_all(&welcome).await?;
    writer.flush().await?;
    let socket = (frames, writer);
    match checked {
        Err(_) => Ok(()),
        Ok(None) => ordered::serve(shared, socket).await,
        Ok(Some(Purpose::Commands)) => commands::serve(shared, socket).await,
        Ok(Some(Purpose::Events)) => events::serve(shared, socket).await,
        Ok(Some(Purpose::Move)) => moves::receive(shared, socket).await,
        Ok(Some(Purpose::Replication)) => replicas::receive(shared, socket).await,
    }
}

/// The older version has no purpose but commands.
fn check(shared: &Shared, hello: &[u8]) -> Result<Option<Purpose>, String> {
    let (hello, rest): (Hello, _) =
        postcard::take_from_bytes(hello).map_err(|_| Malformed.to_string())?;
    let purpose = match hello.version {
        hop::VERSION => None,
        hop::TAGGED_VERSION => Some(record::decode(rest).map_err(|error| error.to_string())?),
        other => {
            let old = hop::VERSION;
            let new = hop::TAGGED_VERSION;
            return Err(format!(
                "this cohort speaks versions {old} and {new} of the hop, not {other}"
            ));
        }
    };
    let identity = shared.node.check_identity(hello.cluster_id, hello.incarnation);
    identity.map(|()| purpose).map_err(|refusal| refusal.to_string())
}

/// Runs one request, and appends its replies.
#[inline]
fn answer(
    shared: &Shared,
    mut request: &[u8],
    out: &mut Vec<u8>,
    ticket: &mut Ticket,
) -> io::Result<()> {
    let header = Scope::take_with_header(&mut request);
    let ran = header.and_then(|it| shared.run(it, request, &mut Packer::new(out), Some(ticket)));
    ran.map_err(|malformed| io::Error::new(io::ErrorKind::InvalidData, malformed))
}
