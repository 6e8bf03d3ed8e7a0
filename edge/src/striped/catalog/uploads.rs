//! The records of multipart uploads, as completing one and settling a key both need them.

use std::sync::Arc;

use tidecache_bucket::{Id, Manifest, Piece};

use super::Catalog;
use crate::{
    bucket::Condition,
    cache::BucketId,
    error::{Code, Error, Result},
    striped::{
        chores::Chore,
        names::{Name, part_name, upload_name},
    },
};

pub fn no_such_upload() -> Error {
    Code::NoSuchUpload
        .because("there is no such upload for this key; it may have been completed or aborted")
}

impl Catalog {
    pub async fn find_upload(self: &Arc<Self>, object: &Name, upload: Id) -> Result<Arc<Manifest>> {
        let record = self.lookup(&upload_name(object.0, upload)).await?.manifest;
        let is_for_it = |record: &Arc<Manifest>| {
            record.upload.as_ref().is_some_and(|(_, key)| *key == object.1.name)
        };
        record.filter(is_for_it).ok_or_else(no_such_upload)
    }

    pub async fn lookup_parts(
        self: &Arc<Self>,
        bucket: BucketId,
        upload: Id,
        numbers: &[u32],
    ) -> Result<Vec<Option<Arc<Manifest>>>> {
        let names = numbers.iter().map(|&number| part_name(bucket, upload, number));
        self.lookup_all(names.collect()).await
    }

    /// For the object's home, under the key's lock: the upload is open, and its parts with these
    /// numbers still have these pieces. A cohort of the first release gives no numbers.
    pub async fn check_parts(
        self: &Arc<Self>,
        object: &Name,
        upload: Id,
        numbers: &[u32],
        pieces: &[Piece],
    ) -> Result<()> {
        let parts = self.lookup_parts(object.0, upload, numbers).await?;
        self.find_upload(object, upload).await?;
        let current = parts.iter().flatten().flat_map(|part| &part.pieces).map(|piece| piece.id);
        if numbers.is_empty() || current.eq(pieces.iter().map(|piece| piece.id)) {
            return Ok(());
        }
        Err(Code::InvalidPart.because("a part was uploaded again during the completion"))
    }

    /// The upload's parts go a little later, but for any that the object has taken.
    pub async fn end_upload(self: &Arc<Self>, object: &Name, upload: Id) -> Result<()> {
        self.delete(&upload_name(object.0, upload), Condition::Always).await?;
        self.chores.put_off(Chore::Parts { object: object.clone(), upload });
        Ok(())
    }
}
