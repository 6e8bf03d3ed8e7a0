//! Writing an object or a part: its chunks first, and then the manifest that makes it appear.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use tidecache_bucket::{Id, Manifest, PieceWriter, StripeSink};
use tidecache_s3::Digests;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    bucket::{Condition, Writer, Written, checksum_of},
    cache::{BucketId, piece_in},
    error::{Code, Error, Result, of_storage},
    striped::{change::Change, chores::Chore, names::Name, parts::Striped, pins::Pin},
};

const MAX_BYTES: u64 = 5 << 40;

/// If an upload is dropped, its chunks are removed and the key stays as it was.
pub struct Upload {
    name: Name,
    /// All of the manifest that does not follow from the data.
    about: Manifest,
    condition: Condition,
    writer: PieceWriter,
    chunks: NewChunks,
    /// However long a part takes, this keeps its multipart upload from being abandoned.
    _multipart: Option<Pin>,
    /// This has the key's home look it up while the data comes, as the commit will need.
    _lookup: AbortOnDropHandle<()>,
}

struct NewChunks {
    striped: Arc<Striped>,
    bucket: BucketId,
    piece: Id,
    bytes: u64,
    /// A manifest may name the chunks.
    may_be_kept: bool,
    /// This keeps the bucket's floor from rising above the piece.
    _uploading: Pin,
}

impl Drop for NewChunks {
    fn drop(&mut self) {
        if !self.may_be_kept && self.bytes > 0 {
            // No stripe is under 1 MiB but the last.
            let stripes = self.bytes.div_ceil(1 << 20) as u32;
            self.striped.chores.put_off(Chore::Stray {
                bucket: self.bucket,
                piece: self.piece,
                stripes,
            });
        }
    }
}

fn check_size(bytes: u64) -> Result<()> {
    let too_large = || Code::EntityTooLarge.because("the limit is 5 TiB in one request");
    (bytes <= MAX_BYTES).then_some(()).ok_or_else(too_large)
}

impl Upload {
    /// `size` is what the client has declared. The caller checks that the data has it.
    pub fn begin(
        striped: &Arc<Striped>,
        name: Name,
        size: Option<u64>,
        caches: bool,
        about: Manifest,
        condition: Condition,
    ) -> Result<Box<Self>> {
        size.map(check_size).transpose()?;
        let Striped { stores, stripes, pieces, budgets, .. } = &**striped;
        let bucket = name.0;
        let piece = piece_in(stores.slot_of(&name), stores.floor(bucket).known());
        let sink = caches.then(|| {
            let stripes = stripes.clone();
            Arc::new(move |stripe, chunks| {
                let stripes = stripes.clone();
                async move { stripes.offer(bucket, stripe, chunks).await }.boxed()
            }) as StripeSink
        });
        let most_bytes = size.unwrap_or(MAX_BYTES);
        let catalog = striped.catalog.clone();
        let key = name.clone();
        Ok(Box::new(Self {
            writer: stores.get(bucket).write(piece, most_bytes, budgets.receiving.clone(), sink),
            chunks: NewChunks {
                striped: striped.clone(),
                bucket,
                piece,
                bytes: 0,
                may_be_kept: false,
                _uploading: pieces.uploading.pin([piece]),
            },
            _multipart: about.upload.as_ref().map(|(upload, _)| pieces.pins.pin([*upload])),
            _lookup: AbortOnDropHandle::new(tokio::spawn(async move {
                drop(catalog.lookup(&key).await)
            })),
            name,
            about,
            condition,
        }))
    }
}

#[tonic::async_trait]
impl Writer for Upload {
    async fn push(&mut self, data: Bytes) -> Result<()> {
        self.chunks.bytes += data.len() as u64;
        check_size(self.chunks.bytes)?;
        self.writer.push(&data).await.map_err(of_storage)
    }

    async fn finish(self: Box<Self>, digests: &Digests) -> Result<Written> {
        let Self { name, about, condition, writer, mut chunks, _multipart, _lookup } = *self;
        // An empty piece has a placeholder of one byte.
        chunks.bytes = chunks.bytes.max(1);
        let piece = writer.finish().await.map_err(of_storage)?;
        let manifest = Manifest {
            etag: digests.etag(),
            checksum: checksum_of(digests).or(about.checksum),
            pieces: vec![piece],
            ..about
        };
        chunks.may_be_kept = true;
        let published =
            chunks.striped.catalog.publish(&name, Change::new(manifest, condition)).await;
        // After any other failure, the manifest may be on some origins, or on its way.
        let is_unmet =
            |error: &Error| matches!(error.code, Code::PreconditionFailed | Code::NoSuchKey);
        chunks.may_be_kept = !published.as_ref().is_err_and(is_unmet);
        published.map(|manifest| Written {
            etag: manifest.etag.clone(),
            modified: manifest.version.time(),
            checksum: checksum_of(digests),
        })
    }
}
