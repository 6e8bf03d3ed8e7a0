//! Multipart uploads. An upload and each of its parts is a key of its own, apart from the objects.

use std::{collections::BTreeSet, sync::Arc};

use tidecache_bucket::{Checksum, Id, Manifest};
use tidecache_origin::{Headers, Query};
use tidecache_s3::{Algorithm, Hasher};

use super::{StripedBucket, upload::Upload};
use crate::{
    bucket::{
        Completed, Completion, Condition, IfUsed, MAX_PARTS, Multipart, NewPart, Part, PartsPage,
        UploadsPage, Writer,
    },
    error::{Code, Result, of_storage},
    striped::{
        catalog::no_such_upload,
        names::{UPLOAD_PREFIX, name_in, part_name, parts_prefix, upload_name},
    },
};

/// Uploads are listed by their objects' keys, which takes sorting all of them.
const MAX_LISTED_UPLOADS: usize = 10_000;
/// What a listing is charged, as it reads every upload's record.
const UPLOAD_LISTING_BYTES: usize = 32 << 20;

fn parse_id(upload: &str) -> Result<Id> {
    upload.parse().map_err(|_| no_such_upload())
}

impl StripedBucket {
    /// The id and the record of an upload that is open.
    async fn find_upload(&self, key: &str, upload: &str) -> Result<(Id, Arc<Manifest>)> {
        let id = parse_id(upload)?;
        Ok((id, self.striped.catalog.find_upload(&name_in(self.id, key), id).await?))
    }
}

#[tonic::async_trait]
impl Multipart for StripedBucket {
    async fn create_upload(
        &self,
        key: &str,
        headers: Headers,
        checksum: IfUsed<Option<Checksum>>,
    ) -> Result<(String, Option<Checksum>)> {
        let checksum = checksum?;
        let id = Id::fresh();
        let upload = Some((id, key.to_owned()));
        let record =
            Manifest { headers, checksum: checksum.clone(), upload, ..Manifest::default() };
        // The record is an empty object, whose placeholder tells it from a late copy.
        let name = upload_name(self.id, id);
        let empty = Upload::begin(&self.striped, name, Some(0), false, record, Condition::Always)?;
        empty.finish(&Hasher::new(None).finish()).await?;
        Ok((id.to_string(), checksum))
    }

    async fn write_part(
        &self,
        key: &str,
        upload: &str,
        NewPart { number, size, caches }: NewPart,
    ) -> Result<(Box<dyn Writer>, Option<Algorithm>)> {
        // The writer pins the upload too, but it must not be abandoned once it has been found.
        let _pin = self.striped.pieces.pins.pin(upload.parse().ok());
        let (id, record) = self.find_upload(key, upload).await?;
        let name = part_name(self.id, id, number);
        let about = Manifest { upload: record.upload.clone(), ..Manifest::default() };
        let writer = Upload::begin(&self.striped, name, size, caches?, about, Condition::Always)?;
        let algorithm = record.checksum.as_ref().map(|it| Algorithm::named(&it.algorithm));
        Ok((writer, algorithm.transpose()?))
    }

    async fn complete_upload(
        &self,
        key: &str,
        upload: &str,
        completion: Completion,
    ) -> Result<Completed> {
        let id = parse_id(upload)?;
        // A malformed size is named before any part is read.
        completion.size.clone()?;
        let manifest = self.complete(&name_in(self.id, key), id, &completion).await?;
        Ok(Completed { etag: manifest.etag.clone(), checksum: manifest.checksum.clone() })
    }

    async fn abort_upload(&self, key: &str, upload: &str) -> Result<()> {
        let (id, _) = self.find_upload(key, upload).await?;
        self.striped.catalog.end_upload(&name_in(self.id, key), id).await
    }

    async fn list_parts(
        &self,
        key: &str,
        upload: &str,
        after: u32,
        most: usize,
    ) -> Result<PartsPage> {
        let (id, record) = self.find_upload(key, upload).await?;
        let prefix = parts_prefix(id);
        let (_, after) = part_name(self.id, id, MAX_PARTS.min(after));
        let (parts, next) =
            self.striped.catalog.list_records(self.id, &prefix, &after.name, most).await?;
        let number = |key: &str| key.strip_prefix(&prefix).and_then(|digits| digits.parse().ok());
        let parts = parts.iter().map(|part| Part {
            number: number(&part.key),
            modified: part.version.time(),
            etag: part.etag.clone(),
            size: part.size(),
            checksum: part.checksum.clone(),
        });
        Ok(PartsPage {
            parts: parts.collect(),
            has_more: next.is_some(),
            next: next.as_deref().and_then(number),
            checksum: record.checksum.clone(),
        })
    }

    async fn list_uploads(&self, query: &Query<'_>, after_id: &str) -> Result<UploadsPage> {
        let receiving = &self.striped.budgets.receiving;
        let _permit = receiving.take(UPLOAD_LISTING_BYTES).await.map_err(of_storage)?;
        let (records, more) = self
            .striped
            .catalog
            .list_records(self.id, UPLOAD_PREFIX, "", MAX_LISTED_UPLOADS)
            .await?;
        if more.is_some() {
            return Err(Code::InternalError
                .because(format_args!("over {MAX_LISTED_UPLOADS} uploads cannot be listed")));
        }
        let uploads = records
            .iter()
            .filter_map(|record| record.upload.as_ref())
            .filter(|(_, key)| key.starts_with(query.prefix));
        // A common prefix has no id.
        let entries = uploads.map(|(id, key)| {
            query.common_prefix(key).map_or((&**key, Some(*id)), |prefix| (prefix, None))
        });
        let marker = (query.after, Some(after_id.parse().unwrap_or(Id(u128::MAX))));
        let later: BTreeSet<_> = entries.filter(|&entry| entry > marker).collect();
        let entries: Vec<_> = later
            .iter()
            .take(query.most)
            .map(|&(key, id)| (key.to_owned(), id.map(|id| (id.to_string(), id.time()))))
            .collect();
        let has_more = !entries.is_empty() && entries.len() < later.len();
        Ok(UploadsPage { entries, has_more })
    }
}
