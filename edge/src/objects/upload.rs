//! Writing an object or a part: its chunks first, and then the manifest that makes it appear.

use std::sync::Arc;

use futures::FutureExt;
use tidecache_bucket::{Checksum, Id, Manifest, PieceWriter, StripeSink};
use tidecache_s3::Digests;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    error::{Code, Error, Result, of_storage},
    home::{Change, Condition},
    manifests::Name,
    node::{BucketId, Node, piece_in},
    pins::Pin,
    upkeep::Chore,
};

const MAX_BYTES: u64 = 5 << 40;

pub fn checksum_of(digests: &Digests) -> Option<Checksum> {
    let (algorithm, value) = digests.checksum.clone()?;
    Some(Checksum { algorithm: algorithm.name().to_owned(), composite: false, value })
}

/// If it is dropped, its chunks are removed and the key stays as it was.
pub struct Upload {
    name: Name,
    writer: PieceWriter,
    chunks: NewChunks,
    /// Has the key's home look it up while the data comes, as the commit will need.
    _lookup: AbortOnDropHandle<()>,
}

struct NewChunks {
    node: Arc<Node>,
    bucket: BucketId,
    piece: Id,
    bytes: u64,
    /// A manifest may name them.
    may_be_kept: bool,
    /// Keeps the bucket's floor from rising above the piece.
    _uploading: Pin,
}

impl Drop for NewChunks {
    fn drop(&mut self) {
        if !self.may_be_kept && self.bytes > 0 {
            // No stripe is under 1 MiB but the last.
            let stripes = self.bytes.div_ceil(1 << 20) as u32;
            self.node.put_off(Chore::Stray { bucket: self.bucket, piece: self.piece, stripes });
        }
    }
}

fn check_size(bytes: u64) -> Result<()> {
    let too_large = || Code::EntityTooLarge.because("the limit is 5 TiB in one request");
    (bytes <= MAX_BYTES).then_some(()).ok_or_else(too_large)
}

impl Upload {
    /// `size` is what the client has declared. The caller checks that the data has it.
    pub fn begin(node: &Arc<Node>, name: Name, size: Option<u64>, caches: bool) -> Result<Self> {
        size.map(check_size).transpose()?;
        let bucket = name.0;
        let piece = piece_in(node.slot_of(&name), node.buckets[bucket].floor.known());
        let sink = caches.then(|| {
            let node = node.clone();
            Arc::new(move |stripe, chunks| {
                let node = node.clone();
                async move { node.offer(bucket, stripe, chunks).await }.boxed()
            }) as StripeSink
        });
        let looker = node.clone();
        let key = name.clone();
        Ok(Self {
            name,
            writer: node.store(bucket).write(
                piece,
                size.unwrap_or(MAX_BYTES),
                node.receiving.clone(),
                sink,
            ),
            chunks: NewChunks {
                node: node.clone(),
                bucket,
                piece,
                bytes: 0,
                may_be_kept: false,
                _uploading: node.uploading.pin([piece]),
            },
            _lookup: AbortOnDropHandle::new(tokio::spawn(async move {
                drop(looker.lookup(&key).await)
            })),
        })
    }

    pub async fn push(&mut self, data: &[u8]) -> Result<()> {
        self.chunks.bytes += data.len() as u64;
        check_size(self.chunks.bytes)?;
        self.writer.push(data).await.map_err(of_storage)
    }

    /// `about` has all of the manifest that does not follow from the data.
    pub async fn commit(
        self,
        digests: &Digests,
        about: Manifest,
        condition: Condition,
    ) -> Result<Arc<Manifest>> {
        let Self { name, writer, mut chunks, _lookup } = self;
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
        let published = chunks.node.publish(&name, Change::new(manifest, condition)).await;
        // After any other failure, the manifest may be on some origins, or on its way.
        let is_unmet =
            |error: &Error| matches!(error.code, Code::PreconditionFailed | Code::NoSuchKey);
        chunks.may_be_kept = !published.as_ref().is_err_and(is_unmet);
        published
    }
}
