//! The options before transmission. An export is named `BUCKET/VOLUME`, and where clients need a
//! password, `BUCKET/VOLUME:PASSWORD`: the protocol has no other place for one.

use std::io::{self, ErrorKind};

use tidecache_api::{
    limits::MAX_VOLUME_IO_BYTES,
    tenant::TenantId,
    v1::{ListVolumesRequest, VolumeName},
};
use tidecache_frontend::net::Socket;
use tidecache_protocols::SignIn;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};
use tonic::Request;

use super::Backend;

const GREETING: &[u8] = b"NBDMAGICIHAVEOPT\x00\x03";
const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const REPLY_MAGIC: u64 = 0x3_e889_0455_65a9;
const CLIENT_NO_ZEROES: u32 = 2;
const MAX_OPTION_BYTES: u32 = 8192;
/// It has flags, and takes flush, FUA, trim and write-zeroes.
const EXPORT_FLAGS: u16 = 1 | 4 | 8 | 32 | 64;

const EXPORT_NAME: u32 = 1;
const ABORT: u32 = 2;
const LIST: u32 = 3;
const START_TLS: u32 = 5;
const INFO: u32 = 6;
const GO: u32 = 7;

#[derive(Clone, Copy)]
#[repr(u32)]
enum Reply {
    Ack = 1,
    Server = 2,
    Info = 3,
    Unsupported = 1 << 31 | 1,
    Policy = 1 << 31 | 2,
    Invalid = 1 << 31 | 3,
    TlsRequired = 1 << 31 | 5,
    Unknown = 1 << 31 | 6,
}

type Refusal = (Reply, String);

/// An option that is being answered.
struct Asked<'s, S> {
    socket: &'s mut S,
    option: u32,
    data: Vec<u8>,
}

impl<'s, S: AsyncRead + AsyncWrite + Unpin> Asked<'s, S> {
    async fn next(socket: &'s mut S) -> io::Result<Self> {
        let (magic, option, length) =
            (socket.read_u64().await?, socket.read_u32().await?, socket.read_u32().await?);
        if magic != OPTION_MAGIC || length > MAX_OPTION_BYTES {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut asked = Self { socket, option, data: vec![0; length as usize] };
        asked.socket.read_exact(&mut asked.data).await?;
        if option == ABORT {
            return asked
                .reply(Reply::Ack, &[])
                .await
                .and(Err(ErrorKind::ConnectionAborted.into()));
        }
        Ok(asked)
    }

    async fn reply(&mut self, reply: Reply, data: &[u8]) -> io::Result<()> {
        let numbers = [self.option, reply as u32, data.len() as u32].map(u32::to_be_bytes);
        self.socket
            .write_all(&[&REPLY_MAGIC.to_be_bytes(), numbers.as_flattened(), data].concat())
            .await?;
        self.socket.flush().await
    }

    /// The oldest way to choose an export has no reply but to hang up.
    async fn refuse(&mut self, (reply, reason): Refusal) -> io::Result<()> {
        if self.option == EXPORT_NAME {
            Err(io::Error::other(reason))
        } else {
            self.reply(reply, reason.as_bytes()).await
        }
    }
}

pub async fn run(backend: &Backend, mut stream: TcpStream) -> io::Result<(Socket, VolumeName)> {
    stream.write_all(GREETING).await?;
    let (flags, acceptor) = (stream.read_u32().await?, backend.node().clients.acceptor());
    while acceptor.is_tls()
        && let mut asked = Asked::next(&mut stream).await?
    {
        if asked.option == START_TLS {
            asked.reply(Reply::Ack, &[]).await?;
            break;
        }
        asked.refuse((Reply::TlsRequired, "this cluster speaks only TLS".to_owned())).await?;
    }
    let mut socket = acceptor.accept(stream).await?;
    loop {
        let mut asked = Asked::next(&mut socket).await?;
        let outcome = match asked.option {
            EXPORT_NAME => find(backend, &asked.data).await.map(Some),
            INFO | GO => match asked
                .data
                .split_first_chunk()
                .and_then(|(length, rest)| rest.get(..u32::from_be_bytes(*length) as usize))
            {
                Some(name) => find(backend, name).await.map(Some),
                None => Err((Reply::Invalid, "the option is shorter than its name".to_owned())),
            },
            LIST if backend.node().clients.is_required() => {
                Err((Reply::Policy, "list volumes with tidecache volume list".to_owned()))
            }
            LIST => list(backend, &mut asked).await.map(|()| Ok(None))?,
            _ => Err((Reply::Unsupported, String::new())),
        };
        match outcome {
            Err(refusal) => asked.refuse(refusal).await?,
            Ok(None) => asked.reply(Reply::Ack, &[]).await?,
            Ok(Some((volume, size))) => {
                let export = [&size.to_be_bytes()[..], &EXPORT_FLAGS.to_be_bytes()].concat();
                if asked.option == EXPORT_NAME {
                    let zeroes = &[0; 124][..if flags & CLIENT_NO_ZEROES == 0 { 124 } else { 0 }];
                    socket.write_all(&[&export, zeroes].concat()).await?;
                    return socket.flush().await.map(|()| (socket, volume));
                }
                let sizes = [1, 4096, MAX_VOLUME_IO_BYTES as u32].map(u32::to_be_bytes);
                asked.reply(Reply::Info, &[&[0, 0], &export[..]].concat()).await?;
                asked.reply(Reply::Info, &[&[0, 3], sizes.as_flattened()].concat()).await?;
                asked.reply(Reply::Ack, &[]).await?;
                if asked.option == GO {
                    return Ok((socket, volume));
                }
            }
        }
    }
}

async fn find(backend: &Backend, export: &[u8]) -> Result<(VolumeName, u64), Refusal> {
    let (export, clients) = (String::from_utf8_lossy(export), &backend.node().clients);
    let (path, password) = export.split_once(':').unwrap_or((&export, ""));
    if clients.is_required() && clients.identify(None, password.as_bytes()) != Some(TenantId::OWN) {
        return Err((
            Reply::Policy,
            "the export's name must end in a colon and the cluster's password".to_owned(),
        ));
    }
    let (bucket, name) = path
        .split_once('/')
        .ok_or((Reply::Unknown, "an export is named BUCKET/VOLUME".to_owned()))?;
    let volume = VolumeName { bucket: bucket.to_owned(), name: name.to_owned() };
    let info = backend.service(bucket).describe(Request::new(volume.clone())).await;
    Ok((
        volume,
        info.map_err(|status| (Reply::Unknown, status.message().to_owned()))?.get_ref().size,
    ))
}

async fn list(backend: &Backend, asked: &mut Asked<'_, Socket>) -> io::Result<()> {
    for bucket in
        backend.node().fronts.iter().filter(|front| front.has_volumes).map(|front| &front.name)
    {
        let listed = backend
            .service(bucket)
            .list(Request::new(ListVolumesRequest { bucket: bucket.clone() }))
            .await;
        for volume in listed.map_err(io::Error::other)?.into_inner().volumes {
            let name = format!("{bucket}/{}", volume.name);
            asked
                .reply(
                    Reply::Server,
                    &[&(name.len() as u32).to_be_bytes(), name.as_bytes()].concat(),
                )
                .await?;
        }
    }
    Ok(())
}
