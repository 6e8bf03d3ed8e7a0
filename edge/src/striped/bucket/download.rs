//! One version of an object, and its bytes stripe by stripe.

use std::{ops::Range, sync::Arc};

use futures::{FutureExt, StreamExt, TryStreamExt};
use tidecache_bucket::{Checksum, Manifest};
use tidecache_origin::Info;

use crate::{
    bucket::{Content, Object},
    cache::BucketId,
    error::{Code, Result},
    striped::{names::name_in, parts::Striped},
    transfer::Download,
};

#[derive(Clone)]
struct Version {
    striped: Arc<Striped>,
    bucket: BucketId,
    manifest: Arc<Manifest>,
}

pub fn object(striped: Arc<Striped>, bucket: BucketId, manifest: Arc<Manifest>) -> Object {
    let info = Info {
        size: manifest.size(),
        etag: manifest.etag.clone(),
        modified: manifest.version.time(),
        headers: manifest.headers.clone(),
    };
    Object { info, content: Box::new(Version { striped, bucket, manifest }) }
}

impl Content for Version {
    /// The version's chunks are kept for as long as the download lasts.
    fn bytes(&self, _: &Info, range: Range<u64>) -> Download {
        let pin = self.striped.pieces.pins.pin(self.manifest.pieces.iter().map(|piece| piece.id));
        let version = self.clone();
        let parts = self.striped.budgets.in_order(async_stream::try_stream! {
            // One stripe is at hand before its first byte is sent. For more, the pin must be in time.
            if version.manifest.cut(range.clone()).nth(1).is_some() {
                version.check_is_current().await?;
            }
            for (stripe, range) in version.manifest.cut(range) {
                yield version.striped.stripes.ask_for(version.bucket, stripe, range).await?;
            }
        });
        let version = self.clone();
        let explain = move |error| {
            let _pinned = &pin;
            let version = version.clone();
            async move { version.check_is_current().await.and(Err(error)) }.boxed()
        };
        parts.or_else(explain).boxed()
    }

    fn checksum(&self) -> Option<&Checksum> {
        self.manifest.checksum.as_ref()
    }

    fn is_multipart(&self) -> bool {
        self.manifest.upload.is_some()
    }

    fn part_sizes(&self) -> Option<Vec<u64>> {
        Some(self.manifest.pieces.iter().map(|piece| piece.size).collect())
    }
}

impl Version {
    /// Fails if the key no longer has this manifest's pieces.
    async fn check_is_current(&self) -> Result<()> {
        let ids =
            |manifest: &Manifest| Vec::from_iter(manifest.pieces.iter().map(|piece| piece.id));
        let name = name_in(self.bucket, &self.manifest.key);
        let current = Box::pin(self.striped.catalog.lookup(&name)).await?.manifest;
        match current.as_deref().map(ids) == Some(ids(&self.manifest)) {
            true => Ok(()),
            false => Err(Code::OperationAborted.because("the object has just been replaced")),
        }
    }
}
