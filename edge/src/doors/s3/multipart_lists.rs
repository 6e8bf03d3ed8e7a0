//! ListParts and ListMultipartUploads.

use tidecache_s3::xml;

use super::{
    Call,
    buckets::{Encoding, write_owner},
    response::{self, Response},
};
use crate::{
    bucket::{Part, PartsPage, UploadsPage},
    error::Result,
};

impl Call {
    pub(super) async fn list_parts(self) -> Result<Response> {
        let bucket = self.bucket()?.stored();
        let id = self.upload_id();
        let after = self.request.number("part-number-marker")?.unwrap_or(0);
        let most = self.page_size("max-parts")?;
        let PartsPage { parts, has_more, next, checksum } =
            bucket.list_parts(&self.request.key, id, after, most).await?;
        Ok(response::document(xml::document("ListPartsResult", |xml| {
            self.write_names(xml);
            xml.text("UploadId", id).text("PartNumberMarker", after).text("MaxParts", most);
            xml.text("IsTruncated", has_more).optional("NextPartNumberMarker", next);
            xml.optional("ChecksumAlgorithm", checksum.map(|checksum| checksum.algorithm));
            for Part { number, modified, etag, size, checksum } in parts {
                xml.element("Part", |xml| {
                    xml.optional("PartNumber", number).time("LastModified", modified);
                    xml.text("ETag", response::quoted(&etag)).text("Size", size);
                    response::write_checksum(xml, checksum.as_ref());
                });
            }
        })))
    }

    pub(super) async fn list_uploads(self) -> Result<Response> {
        let bucket = self.bucket()?.stored();
        let encoding = Encoding::of(&self.request)?;
        let query = &self.query("key-marker", "max-uploads")?;
        let after_id = self.request.parameter("upload-id-marker").unwrap_or_default();
        let UploadsPage { entries, has_more } = bucket.list_uploads(query, after_id).await?;
        Ok(response::document(xml::document("ListMultipartUploadsResult", |xml| {
            xml.text("Bucket", &self.request.bucket)
                .text("KeyMarker", encoding.apply(query.after))
                .text("MaxUploads", query.most);
            encoding.write_query(xml, query);
            let last = entries.last().filter(|_| has_more);
            let last_id = last.and_then(|(_, upload)| upload.as_ref()).map(|(id, _)| id);
            xml.text("IsTruncated", has_more)
                .optional("NextKeyMarker", last.map(|(key, _)| encoding.apply(key)))
                .optional("NextUploadIdMarker", last_id);
            for (key, upload) in &entries {
                let key = encoding.apply(key);
                match upload {
                    Some((id, began)) => xml.element("Upload", |xml| {
                        xml.text("Key", key).text("UploadId", id).time("Initiated", *began);
                        write_owner(xml);
                    }),
                    None => xml.element("CommonPrefixes", |xml| _ = xml.text("Prefix", key)),
                };
            }
        })))
    }
}
