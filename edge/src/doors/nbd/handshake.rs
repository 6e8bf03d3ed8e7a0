//! The options before transmission. An export is named `BUCKET/VOLUME`, and where clients need a
//! password, `BUCKET/VOLUME:PASSWORD`: the protocol has no other place for one.

use std::io::{self, ErrorKind};

use tidecache_api::{
    limits::MAX_VOLUME_IO_BYTES,
    tenant::TenantId,
    v1::{ListVolumesRequest, VolumeName},
};
use tidecache_disk::PAGE_BYTES;
use tidecache_frontend::net::Socket;
use tidecache_nbd::{Event, Export, GREETING, Handshake, Refusal};
use tidecache_protocols::SignIn;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::{Request, Status};

use super::backend::Backend;

/// An export has flags, and takes flush, FUA, trim and write-zeroes.
const EXPORT_FLAGS: u16 = 1 | 4 | 8 | 32 | 64;
const READ_BYTES: usize = 256;

/// What follows the replies to some input.
enum Next {
    Read,
    StartTls,
    Transmit(VolumeName),
}

/// Returns once the client has chosen a volume.
pub async fn run(backend: &Backend, mut stream: TcpStream) -> io::Result<(Socket, VolumeName)> {
    stream.write_all(GREETING).await?;
    let acceptor = backend.clients.acceptor();
    let mut handshake = Handshake::new(acceptor.is_tls());
    let mut socket = Socket::Plain(stream);
    let mut buffer = [0; READ_BYTES];
    loop {
        let input = &mut buffer[..handshake.wanted_bytes().min(READ_BYTES)];
        let read = socket.read(input).await?;
        if read == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let mut out = Vec::new();
        let next = answer(backend, &mut handshake, &input[..read], &mut out).await;
        socket.write_all(&out).await?;
        socket.flush().await?;
        socket = match (next.map_err(io::Error::other)?, socket) {
            (Next::Transmit(volume), socket) => return Ok((socket, volume)),
            (Next::StartTls, Socket::Plain(stream)) => acceptor.accept(stream).await?,
            (Next::StartTls | Next::Read, socket) => socket,
        };
    }
}

async fn answer(
    backend: &Backend,
    handshake: &mut Handshake,
    mut input: &[u8],
    out: &mut Vec<u8>,
) -> Result<Next, tidecache_nbd::Error> {
    match handshake.handle_input(&mut input, out)? {
        None => {}
        Some(Event::StartTls) => return Ok(Next::StartTls),
        Some(Event::List(listing)) => match list(backend).await {
            Ok(names) => listing.grant(&names, out),
            Err(refusal) => listing.refuse(&refusal, out)?,
        },
        Some(Event::Lookup(lookup)) => match find(backend, lookup.name()).await {
            Ok((volume, export)) => {
                if lookup.grant(export, out) {
                    return Ok(Next::Transmit(volume));
                }
            }
            Err(refusal) => lookup.refuse(&refusal, out)?,
        },
    }
    Ok(Next::Read)
}

fn unavailable(status: Status) -> Refusal {
    Refusal::Unavailable(status.message().to_owned())
}

async fn find(backend: &Backend, export: &[u8]) -> Result<(VolumeName, Export), Refusal> {
    let export = String::from_utf8_lossy(export);
    let clients = &backend.clients;
    let (path, password) = export.split_once(':').unwrap_or((&export, ""));
    if clients.is_required() && clients.identify(None, password.as_bytes()) != Some(TenantId::OWN) {
        let reason = "the export's name must end in a colon and the cluster's password";
        return Err(Refusal::Forbidden(reason.to_owned()));
    }
    let misnamed = || Refusal::Unavailable("an export is named BUCKET/VOLUME".to_owned());
    let (bucket, name) = path.split_once('/').ok_or_else(misnamed)?;
    let volume = VolumeName { bucket: bucket.to_owned(), name: name.to_owned() };
    let info = backend.service(bucket).describe(Request::new(volume.clone())).await;
    let export = Export {
        size: info.map_err(unavailable)?.get_ref().size,
        flags: EXPORT_FLAGS,
        preferred_request_bytes: PAGE_BYTES as u32,
        max_request_bytes: MAX_VOLUME_IO_BYTES as u32,
    };
    Ok((volume, export))
}

async fn list(backend: &Backend) -> Result<Vec<String>, Refusal> {
    if backend.clients.is_required() {
        return Err(Refusal::Forbidden("list volumes with tidecache volume list".to_owned()));
    }
    let mut names = Vec::new();
    for served in backend.buckets.iter().filter(|served| served.has_volumes) {
        let bucket = &served.name;
        let request = Request::new(ListVolumesRequest { bucket: bucket.clone() });
        let listed = backend.service(bucket).list(request).await.map_err(unavailable)?;
        let volumes = listed.into_inner().volumes;
        names.extend(volumes.iter().map(|volume| format!("{bucket}/{}", volume.name)));
    }
    Ok(names)
}
