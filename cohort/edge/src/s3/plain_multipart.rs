//! Multipart uploads to a bucket that is cached as it is. They are the origin's own, under any policy.

use std::sync::Arc;

use http::StatusCode;
use tidecache_s3::xml;
use tidecache_upstream::Target;

use super::{
    Call,
    buckets::{Encoding, write_owner},
    multipart::{chosen_parts, part_number},
    reply::{self, Reply},
};
use crate::{
    error::{Code, Result},
    objects::Writer,
    plain::{Plain, PlainWriter},
};

impl Call {
    fn origins_upload_id(&self) -> &str {
        self.request.parameter("uploadId").unwrap_or_default()
    }

    pub(super) async fn create_plain_upload(self, plain: &Plain) -> Result<Reply> {
        let headers = tidecache_s3::metadata_of(&self.request)?;
        let id = plain.watch(plain.upstream.create_upload(&self.request.key, &headers)).await?;
        Ok(self.upload_begun(id))
    }

    pub(super) fn plain_part(&self, plain: &Arc<Plain>, size: Option<u64>) -> Result<Writer> {
        let number = part_number(self.request.parameter("partNumber").unwrap_or_default())?;
        let target = Target::Part { upload: self.origins_upload_id().to_owned(), number };
        Ok(Writer::Plain(
            PlainWriter::new(&self.node, plain, &self.request.key, size, target, false)?.into(),
        ))
    }

    pub(super) async fn complete_plain_upload(mut self, plain: Arc<Plain>) -> Result<Reply> {
        // Each part's own checksum has been verified. The origin is not given them.
        let (condition, _) = (self.condition()?, self.take_object_checksum()?);
        let (document, _permit) = self.document("CompleteMultipartUpload").await?;
        let parts: Vec<_> =
            chosen_parts(&document)?.into_iter().map(|part| (part.number, part.etag)).collect();
        reply::eventually(async move {
            let key = &self.request.key;
            self.node.flush(self.node.front(&plain.name)?, false).await?;
            let expect = plain.expectation(key, condition).await?;
            let etag = plain
                .watch(plain.upstream.complete_upload(
                    key,
                    self.origins_upload_id(),
                    &parts,
                    &expect,
                ))
                .await;
            self.node.announce_change(&plain, key).await;
            Ok(self.upload_completed(&etag?, None))
        })
        .await
    }

    pub(super) async fn abort_plain_upload(self, plain: &Plain) -> Result<Reply> {
        plain
            .watch(plain.upstream.abort_upload(&self.request.key, self.origins_upload_id()))
            .await?;
        Ok(reply::empty(StatusCode::NO_CONTENT))
    }

    pub(super) async fn list_plain_parts(self, plain: &Plain) -> Result<Reply> {
        let (id, marker, most) = (
            self.origins_upload_id(),
            self.request.number("part-number-marker")?.unwrap_or(0),
            self.page_size("max-parts")?,
        );
        let (parts, has_more) =
            plain.watch(plain.upstream.list_parts(&self.request.key, id, marker, most)).await?;
        Ok(reply::document(xml::document("ListPartsResult", |xml| {
            self.write_names(xml);
            xml.text("UploadId", id)
                .text("PartNumberMarker", marker)
                .text("MaxParts", most)
                .text("IsTruncated", has_more);
            xml.optional(
                "NextPartNumberMarker",
                parts.last().filter(|_| has_more).map(|(number, _)| number),
            );
            for (number, info) in &parts {
                xml.element("Part", |xml| {
                    xml.text("PartNumber", number)
                        .time("LastModified", info.modified)
                        .text("ETag", reply::quoted(&info.etag))
                        .text("Size", info.size);
                });
            }
        })))
    }

    pub(super) async fn list_plain_uploads(self, plain: &Plain) -> Result<Reply> {
        let (query, encoding) =
            (self.query("key-marker", "max-uploads")?, Encoding::of(&self.request)?);
        if !query.delimiter.is_empty() {
            return Err(Code::NotImplemented
                .because("this bucket's uploads cannot be listed with a delimiter"));
        }
        let after_id = self.request.parameter("upload-id-marker").unwrap_or_default();
        let (uploads, has_more) =
            plain.watch(plain.upstream.list_uploads(&query, after_id)).await?;
        Ok(reply::document(xml::document("ListMultipartUploadsResult", |xml| {
            xml.text("Bucket", &self.request.bucket)
                .text("KeyMarker", encoding.apply(query.after))
                .text("MaxUploads", query.most);
            encoding.write_query(xml, &query);
            let last = uploads.last().filter(|_| has_more);
            xml.text("IsTruncated", has_more)
                .optional("NextKeyMarker", last.map(|upload| encoding.apply(&upload.key)));
            xml.optional("NextUploadIdMarker", last.map(|upload| &upload.id));
            for upload in &uploads {
                xml.element("Upload", |xml| {
                    write_owner(
                        xml.text("Key", encoding.apply(&upload.key))
                            .text("UploadId", &upload.id)
                            .time("Initiated", upload.began),
                    )
                });
            }
        })))
    }
}
