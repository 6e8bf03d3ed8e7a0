//! Writing an object or a part: its chunks first, and then the manifest that makes it appear.

use std::sync::Arc;

use futures::FutureExt;
use tidecache_bucket::{Checksum, Id, Manifest, PieceWriter, StripeSink};
use tidecache_s3::Digests;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    error::{Code, Result, of_storage},
    home::Condition,
    manifests::Name,
    node::{BucketId, Node, piece_in},
    pins::Pin,
    upkeep::{Chore, STRAY_AGE},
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
    _pin: Pin,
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
        let (bucket, piece) = (name.0, piece_in(node.slot_of(&name)));
        let sink = caches.then(|| {
            let node = node.clone();
            Arc::new(move |stripe, chunks| {
                let node = node.clone();
                async move { node.offer(bucket, stripe, chunks).await }.boxed()
            }) as StripeSink
        });
        let (looker, key) = (node.clone(), name.clone());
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
                _pin: node.pins.pin([piece]),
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
        let (node, piece) = (chunks.node.clone(), writer.finish().await.map_err(of_storage)?);
        // A repair pass could have swept an old piece.
        node.check_pins_are_seen(piece.id.age() > STRAY_AGE / 2)?;
        let manifest = Manifest {
            etag: digests.etag(),
            checksum: checksum_of(digests),
            pieces: vec![piece],
            ..about
        };
        chunks.may_be_kept = true;
        let published = node.publish(&name, manifest, condition).await;
        chunks.may_be_kept =
            !published.as_ref().is_err_and(|error| error.code.status().is_client_error());
        published
    }
}
