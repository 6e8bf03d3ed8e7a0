//! The body of an upload, kept so that it can be summed first and sent more than once.

use std::{
    fs::File,
    io::{self, Write},
    ops::Range,
    os::unix::fs::FileExt,
    sync::Arc,
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use tidecache_machine::blocking;
use tidecache_s3::Hasher;
use tokio::sync::OnceCell;

use crate::{Body, Error, Result};

/// A spool's file is written and read in pieces of this size.
const FILE_PIECE_BYTES: usize = 256 << 10;
/// Other tasks get a turn each time that this much has been summed.
const SUM_SLICE_BYTES: usize = 128 << 10;

/// Bytes that do not change. A clone shares them.
#[derive(Clone)]
pub struct Content(Arc<Shared>);

struct Shared {
    source: Source,
    size: u64,
    md5: OnceCell<[u8; 16]>,
}

enum Source {
    Memory(Vec<Bytes>),
    File(File),
}

fn spool_failed(error: io::Error) -> Error {
    let folder = std::env::temp_dir();
    Error::local(format_args!("the body cannot be spooled in {}: {error}", folder.display()))
}

impl From<Vec<Bytes>> for Content {
    fn from(parts: Vec<Bytes>) -> Self {
        let size = parts.iter().map(|part| part.len() as u64).sum();
        Self(Arc::new(Shared { source: Source::Memory(parts), size, md5: OnceCell::new() }))
    }
}

impl Content {
    pub fn of(bytes: impl Into<Bytes>) -> Self {
        vec![bytes.into()].into()
    }

    pub fn size(&self) -> u64 {
        self.0.size
    }

    /// The MD5 is computed once, when it is first needed. That is done on the caller's task: a
    /// thread for each chunk in flight would crowd out the ones that renew the cohort's lease.
    pub async fn md5(&self) -> Result<[u8; 16]> {
        let sum = async || {
            let mut hasher = Hasher::new(None);
            let mut body = self.stream();
            while let Some(part) = body.try_next().await? {
                for slice in part.chunks(SUM_SLICE_BYTES) {
                    hasher.update(slice);
                    if slice.len() == SUM_SLICE_BYTES {
                        tokio::task::yield_now().await;
                    }
                }
            }
            Ok(hasher.finish().md5)
        };
        self.0.md5.get_or_try_init(sum).await.copied()
    }

    /// Some of the bytes. The range must be within the content.
    pub async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let content = self.clone();
        let read = move || content.read_now(range);
        match self.0.source {
            Source::Memory(_) => read(),
            Source::File(_) => blocking(read).await,
        }
        .map_err(spool_failed)
    }

    /// All of the bytes, from the first.
    pub fn stream(&self) -> Body {
        if let Source::Memory(parts) = &self.0.source {
            return futures::stream::iter(parts.clone()).map(Ok).boxed();
        }
        let content = self.clone();
        let read = move |range| {
            let content = content.clone();
            async move { content.read(range).await }
        };
        futures::stream::iter(self.file_pieces()).map(Ok).and_then(read).boxed()
    }

    /// This call blocks.
    pub(crate) fn for_each_piece(
        &self,
        mut visit: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        match &self.0.source {
            Source::Memory(parts) => parts.iter().try_for_each(|part| visit(part)),
            Source::File(_) => {
                self.file_pieces().try_for_each(|range| visit(&self.read_now(range)?))
            }
        }
    }

    fn file_pieces(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        let size = self.size();
        let starts = (0..size).step_by(FILE_PIECE_BYTES);
        starts.map(move |start| start..size.min(start + FILE_PIECE_BYTES as u64))
    }

    fn read_now(&self, range: Range<u64>) -> io::Result<Bytes> {
        match &self.0.source {
            Source::Memory(parts) => Ok(slice_of(parts, range)),
            Source::File(file) => {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                file.read_exact_at(&mut bytes, range.start).map(|()| bytes.into())
            }
        }
    }
}

/// The bytes are copied only if they span several parts.
fn slice_of(parts: &[Bytes], range: Range<u64>) -> Bytes {
    let mut slices = Vec::new();
    let mut start = 0;
    for part in parts {
        let end = start + part.len() as u64;
        let within = |at: u64| (at.clamp(start, end) - start) as usize;
        slices.push(part.slice(within(range.start)..within(range.end)));
        start = end;
    }
    slices.retain(|slice| !slice.is_empty());
    if slices.len() == 1 { slices.remove(0) } else { slices.concat().into() }
}

/// Gathers a body as it arrives, in memory or in a temporary file that has no name.
pub struct Spool {
    size: u64,
    received: u64,
    piece_bytes: usize,
    filling: Vec<u8>,
    source: Option<Source>,
}

impl Spool {
    /// The body is kept in pieces of `piece_bytes`. [`Content::read`] gives one without a copy.
    pub fn in_memory(size: u64, piece_bytes: usize) -> Self {
        let source = Some(Source::Memory(Vec::new()));
        Self { size, received: 0, piece_bytes, filling: Vec::new(), source }
    }

    pub async fn on_disk(size: u64) -> Result<Self> {
        let file = blocking(tempfile::tempfile).await.map_err(spool_failed)?;
        Ok(Self { source: Some(Source::File(file)), ..Self::in_memory(size, FILE_PIECE_BYTES) })
    }

    pub async fn push(&mut self, mut bytes: &[u8]) -> Result<()> {
        if bytes.len() as u64 > self.size - self.received {
            return Err(self.wrong_length("is longer than"));
        }
        while !bytes.is_empty() {
            if self.filling.is_empty() {
                let left = self.size - self.received;
                self.filling.reserve_exact(left.min(self.piece_bytes as u64) as usize);
            }
            let taken;
            (taken, bytes) = bytes.split_at(bytes.len().min(self.piece_bytes - self.filling.len()));
            self.filling.extend_from_slice(taken);
            self.received += taken.len() as u64;
            if self.filling.len() == self.piece_bytes || self.received == self.size {
                self.keep_piece().await?;
            }
        }
        Ok(())
    }

    /// A caller that has summed the bytes already gives their MD5. The origin then checks them
    /// against that, so damage in the spool is caught too.
    pub fn finish(mut self, md5: Option<[u8; 16]>) -> Result<Content> {
        match self.source.take().filter(|_| self.received == self.size) {
            Some(source) => {
                let md5 = OnceCell::new_with(md5);
                Ok(Content(Arc::new(Shared { source, size: self.size, md5 })))
            }
            None => Err(self.wrong_length("is shorter than")),
        }
    }

    /// A failure leaves the spool without its source, so that it can never be finished.
    async fn keep_piece(&mut self) -> Result<()> {
        let piece = std::mem::take(&mut self.filling);
        self.source = match self.source.take() {
            Some(Source::Memory(mut parts)) => {
                parts.push(piece.into());
                Some(Source::Memory(parts))
            }
            Some(Source::File(mut file)) => {
                let written = blocking(move || file.write_all(&piece).map(|()| file)).await;
                Some(Source::File(written.map_err(spool_failed)?))
            }
            None => None,
        };
        Ok(())
    }

    fn wrong_length(&self, how: &str) -> Error {
        let reason = format_args!("the body {how} its {} bytes", self.size);
        Error::refused(crate::Code::IncompleteBody, reason)
    }
}
