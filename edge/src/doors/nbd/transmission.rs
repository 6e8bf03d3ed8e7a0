//! A client's requests, several at a time. A client becomes the volume's writer with its first write.

use std::{
    io::{self, ErrorKind},
    time::Duration,
};

use bytes::Bytes;
use futures::{FutureExt, StreamExt, TryStreamExt, stream::Fuse};
use parking_lot::Mutex;
use tidecache_api::{
    limits::MAX_VOLUME_IO_BYTES,
    v1::{self, VolumeName},
};
use tidecache_bucket::Permit;
use tidecache_frontend::net::Socket;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter},
    sync::OnceCell,
    time::{Instant, sleep, timeout},
};
use tonic::{Code, Request, Status};

use super::backend::{Attachments, Backend};
use crate::transfer::STALL_TIMEOUT;

const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;
const FLAG_FUA: u16 = 1;
const MAX_IN_FLIGHT: usize = 32;
/// Longer requests count against the cohort's budget for transfers.
const FREE_BYTES: usize = 16 << 10;
const BUFFER_BYTES: usize = 64 << 10;
/// A writer that has just hung up may still be attached.
const ATTACH_PATIENCE: Duration = Duration::from_secs(2);

const READ: u16 = 0;
const WRITE: u16 = 1;
const DISCONNECT: u16 = 2;
const FLUSH: u16 = 3;
const TRIM: u16 = 4;
const WRITE_ZEROES: u16 = 6;

const EPERM: u32 = 1;
const EIO: u32 = 5;
const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;

struct Command {
    kind: u16,
    flags: u16,
    cookie: u64,
    offset: u64,
    length: u32,
    data: Bytes,
    _permit: Option<Permit>,
}

struct Session<'b> {
    backend: &'b Backend,
    volume: VolumeName,
    writer: OnceCell<Writer>,
}

struct Writer {
    token: u64,
    /// The token is valid while this is open.
    attachment: Mutex<Fuse<Attachments>>,
}

pub async fn run(backend: &Backend, socket: Socket, volume: VolumeName) -> io::Result<()> {
    let session = &Session { backend, volume, writer: OnceCell::new() };
    let (input, output) = tokio::io::split(socket);
    let mut input = BufReader::with_capacity(BUFFER_BYTES, input);
    let mut output = BufWriter::with_capacity(BUFFER_BYTES, output);
    let work = async_stream::try_stream! {
        while let Some(command) = next(backend, &mut input).await? {
            yield async move { io::Result::Ok((session.answer(&command).await, command)) };
        }
    };
    let mut answers = TryStreamExt::try_buffer_unordered(work, MAX_IN_FLIGHT).boxed();
    loop {
        let next = match answers.next().now_or_never() {
            Some(next) => next,
            None => {
                timeout(STALL_TIMEOUT, output.flush()).await??;
                answers.next().await
            }
        };
        let Some((outcome, command)) = next.transpose()? else { return output.flush().await };
        let error = match outcome.as_ref().map_err(Status::code) {
            Ok(_) => 0,
            Err(Code::Aborted) => EPERM,
            Err(Code::OutOfRange) if matches!(command.kind, WRITE | WRITE_ZEROES) => ENOSPC,
            Err(Code::OutOfRange | Code::InvalidArgument) => EINVAL,
            // The client is no longer the writer. Only a lost connection tells a client that writes may be gone.
            Err(Code::FailedPrecondition) => return output.flush().await,
            Err(_) => EIO,
        };
        outcome.as_ref().err().inspect(|status| {
            tracing::warn!("{} over NBD: {}", session.volume.name, status.message())
        });
        let reply = async {
            output
                .write_all(
                    &(u128::from(REPLY_MAGIC) << 96
                        | u128::from(error) << 64
                        | u128::from(command.cookie))
                    .to_be_bytes(),
                )
                .await?;
            output.write_all(&outcome.unwrap_or_default()).await
        };
        timeout(STALL_TIMEOUT, reply).await??;
    }
}

async fn next(
    backend: &Backend,
    input: &mut (impl AsyncRead + Unpin),
) -> io::Result<Option<Command>> {
    let magic = input.read_u32().await?;
    let flags = input.read_u16().await?;
    let kind = input.read_u16().await?;
    let cookie = input.read_u64().await?;
    let offset = input.read_u64().await?;
    let length = input.read_u32().await?;
    if magic != REQUEST_MAGIC || (kind == WRITE && length as usize > MAX_VOLUME_IO_BYTES) {
        return Err(ErrorKind::InvalidData.into());
    }
    let bytes =
        if matches!(kind, READ | WRITE) { MAX_VOLUME_IO_BYTES.min(length as usize) } else { 0 };
    let _permit =
        if bytes > FREE_BYTES { Some(backend.receiving.wait_for(bytes).await) } else { None };
    let mut data = vec![0; if kind == WRITE { bytes } else { 0 }];
    timeout(STALL_TIMEOUT, input.read_exact(&mut data)).await??;
    Ok((kind != DISCONNECT).then(|| Command {
        kind,
        flags,
        cookie,
        offset,
        length,
        data: data.into(),
        _permit,
    }))
}

impl Session<'_> {
    async fn answer(&self, command: &Command) -> Result<Bytes, Status> {
        let service = self.backend.service(&self.volume.bucket);
        let volume = Some(self.volume.clone());
        let &Command { offset, length, .. } = command;
        let flush = command.flags & FLAG_FUA != 0;
        match (command.kind, self.writer.get()) {
            (READ, writer) => {
                let read = service
                    .read(Request::new(v1::ReadVolumeRequest { volume, offset, length }))
                    .await?;
                if writer
                    .is_some_and(|writer| writer.attachment.lock().next().now_or_never().is_some())
                {
                    return Err(Status::failed_precondition("its writes may be lost"));
                }
                return Ok(read.into_inner().data);
            }
            (WRITE, _) => {
                let token = self.token().await?;
                let data = command.data.clone();
                service
                    .write(Request::new(v1::WriteVolumeRequest {
                        volume,
                        token,
                        offset,
                        data,
                        flush,
                    }))
                    .await?
            }
            (TRIM | WRITE_ZEROES, _) => {
                let token = self.token().await?;
                let length = length.into();
                service
                    .trim(Request::new(v1::TrimVolumeRequest {
                        volume,
                        token,
                        offset,
                        length,
                        flush,
                    }))
                    .await?
            }
            (FLUSH, None) => return Ok(Bytes::new()),
            (FLUSH, Some(&Writer { token, .. })) => {
                service.flush(Request::new(v1::FlushVolumeRequest { volume, token })).await?
            }
            (other, _) => {
                return Err(Status::invalid_argument(format!(
                    "the command {other} is not supported"
                )));
            }
        };
        Ok(Bytes::new())
    }

    async fn token(&self) -> Result<u64, Status> {
        let attach = || async {
            let deadline = Instant::now() + ATTACH_PATIENCE;
            let mut stream = loop {
                match self
                    .backend
                    .service(&self.volume.bucket)
                    .attach(Request::new(self.volume.clone()))
                    .await
                {
                    Err(status) if status.code() == Code::Aborted && Instant::now() < deadline => {
                        sleep(ATTACH_PATIENCE / 40).await
                    }
                    attached => break attached?.into_inner(),
                }
            };
            Ok::<_, Status>(Writer {
                token: stream.try_next().await?.unwrap_or_default().token,
                attachment: stream.fuse().into(),
            })
        };
        Ok(self.writer.get_or_try_init(attach).await?.token)
    }
}
