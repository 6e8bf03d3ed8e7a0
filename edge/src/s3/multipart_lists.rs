//! ListParts and ListMultipartUploads, from an erasure-coded bucket's records or a plain one's origin.

use std::{collections::BTreeSet, fmt::Display, time::SystemTime};

use tidecache_bucket::{Checksum, Id};
use tidecache_s3::xml;
use tidecache_upstream::Query;

use super::{
    Call,
    buckets::{Encoding, write_owner},
    reply::{self, Reply},
};
use crate::{
    error::{Code, Result, of_storage},
    objects::multipart::{self, MAX_PARTS, UPLOAD_PREFIX},
    plain::Plain,
};

/// Uploads are listed by their objects' keys, which takes sorting all of them.
const MAX_LISTED_UPLOADS: usize = 10_000;
/// What a listing is charged, as it reads every upload's record.
const UPLOAD_LISTING_BYTES: usize = 32 << 20;

/// Which of an upload's parts a request asks for.
#[derive(Clone, Copy)]
struct PartsQuery {
    after: u32,
    most: usize,
}

struct Part<'a> {
    number: Option<u32>,
    modified: SystemTime,
    etag: &'a str,
    size: u64,
    checksum: Option<&'a Checksum>,
}

/// A key with its upload's id and start, or a common prefix with neither.
type Entry<'a, I> = (&'a str, Option<(I, SystemTime)>);

impl Call {
    pub(super) async fn list_parts(self) -> Result<Reply> {
        let record = self.upload().await?;
        let bucket = self.object()?.0;
        let id = self.upload_id()?;
        let query = self.parts_query()?;
        let prefix = multipart::parts_prefix(id);
        let (_, after) = multipart::part_name(bucket, id, MAX_PARTS.min(query.after));
        let (parts, next) =
            self.node.list_records(bucket, &prefix, &after.name, query.most).await?;
        let number = |key: &str| key.strip_prefix(&prefix).and_then(|digits| digits.parse().ok());
        let parts = parts.iter().map(|part| Part {
            number: number(&part.key),
            modified: part.version.time(),
            etag: &part.etag,
            size: part.size(),
            checksum: part.checksum.as_ref(),
        });
        let has_more = next.is_some();
        let next = next.as_deref().and_then(number);
        Ok(self.parts_page(id, query, parts, has_more, next, record.checksum.as_ref()))
    }

    pub(super) async fn list_plain_parts(self, plain: &Plain) -> Result<Reply> {
        let id = self.origins_upload_id();
        let query = self.parts_query()?;
        let call = plain.origin.list_parts(&self.request.key, id, query.after, query.most);
        let (parts, has_more) = plain.watch(call).await?;
        let next = parts.last().filter(|_| has_more).map(|(number, _)| *number);
        let parts = parts.iter().map(|(number, info)| Part {
            number: Some(*number),
            modified: info.modified,
            etag: &info.etag,
            size: info.size,
            checksum: None,
        });
        Ok(self.parts_page(id, query, parts, has_more, next, None))
    }

    fn parts_query(&self) -> Result<PartsQuery> {
        let after = self.request.number("part-number-marker")?.unwrap_or(0);
        Ok(PartsQuery { after, most: self.page_size("max-parts")? })
    }

    fn parts_page<'a>(
        &self,
        id: impl Display,
        PartsQuery { after, most }: PartsQuery,
        parts: impl Iterator<Item = Part<'a>>,
        has_more: bool,
        next: Option<u32>,
        checksum: Option<&Checksum>,
    ) -> Reply {
        reply::document(xml::document("ListPartsResult", |xml| {
            self.write_names(xml);
            xml.text("UploadId", id).text("PartNumberMarker", after).text("MaxParts", most);
            xml.text("IsTruncated", has_more).optional("NextPartNumberMarker", next);
            xml.optional("ChecksumAlgorithm", checksum.map(|checksum| &checksum.algorithm));
            for Part { number, modified, etag, size, checksum } in parts {
                xml.element("Part", |xml| {
                    xml.optional("PartNumber", number).time("LastModified", modified);
                    xml.text("ETag", reply::quoted(etag)).text("Size", size);
                    reply::write_checksum(xml, checksum);
                });
            }
        }))
    }

    pub(super) async fn list_uploads(self) -> Result<Reply> {
        let bucket = self.node.bucket(&self.request.bucket)?;
        let encoding = Encoding::of(&self.request)?;
        let query = self.query("key-marker", "max-uploads")?;
        let id_marker = self.request.parameter("upload-id-marker").and_then(|id| id.parse().ok());
        let _permit = self.node.receiving.take(UPLOAD_LISTING_BYTES).await.map_err(of_storage)?;
        let (records, more) =
            self.node.list_records(bucket, UPLOAD_PREFIX, "", MAX_LISTED_UPLOADS).await?;
        if more.is_some() {
            return Err(Code::InternalError
                .because(format_args!("over {MAX_LISTED_UPLOADS} uploads cannot be listed")));
        }
        // A common prefix has no id.
        let uploads = records
            .iter()
            .filter_map(|record| record.upload.as_ref())
            .filter(|(_, key)| key.starts_with(query.prefix));
        let entries = uploads.map(|(id, key)| {
            query.common_prefix(key).map_or((&**key, Some(*id)), |prefix| (prefix, None))
        });
        let entries: BTreeSet<_> = entries
            .filter(|&entry| entry > (query.after, id_marker.or(Some(Id(u128::MAX)))))
            .collect();
        let page: Vec<_> = entries
            .iter()
            .take(query.most)
            .map(|&(key, id)| (key, id.map(|id| (id, id.time()))))
            .collect();
        let has_more = !page.is_empty() && page.len() < entries.len();
        Ok(self.uploads_page(&query, encoding, &page, has_more))
    }

    pub(super) async fn list_plain_uploads(self, plain: &Plain) -> Result<Reply> {
        let query = self.query("key-marker", "max-uploads")?;
        let encoding = Encoding::of(&self.request)?;
        if !query.delimiter.is_empty() {
            return Err(Code::NotImplemented
                .because("this bucket's uploads cannot be listed with a delimiter"));
        }
        let after_id = self.request.parameter("upload-id-marker").unwrap_or_default();
        let (uploads, has_more) = plain.watch(plain.origin.list_uploads(&query, after_id)).await?;
        let page: Vec<_> =
            uploads.iter().map(|upload| (&*upload.key, Some((&upload.id, upload.began)))).collect();
        Ok(self.uploads_page(&query, encoding, &page, has_more))
    }

    fn uploads_page(
        &self,
        query: &Query,
        encoding: Encoding,
        page: &[Entry<impl Display>],
        has_more: bool,
    ) -> Reply {
        reply::document(xml::document("ListMultipartUploadsResult", |xml| {
            xml.text("Bucket", &self.request.bucket)
                .text("KeyMarker", encoding.apply(query.after))
                .text("MaxUploads", query.most);
            encoding.write_query(xml, query);
            let last = page.last().filter(|_| has_more);
            let last_id = last.and_then(|(_, upload)| upload.as_ref()).map(|(id, _)| id);
            xml.text("IsTruncated", has_more)
                .optional("NextKeyMarker", last.map(|(key, _)| encoding.apply(key)))
                .optional("NextUploadIdMarker", last_id);
            for (key, upload) in page {
                let key = encoding.apply(key);
                match upload {
                    Some((id, began)) => xml.element("Upload", |xml| {
                        xml.text("Key", key).text("UploadId", id).time("Initiated", *began);
                        write_owner(xml);
                    }),
                    None => xml.element("CommonPrefixes", |xml| _ = xml.text("Prefix", key)),
                };
            }
        }))
    }
}
