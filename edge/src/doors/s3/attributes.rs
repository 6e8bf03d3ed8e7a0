//! GetObjectAttributes.

use http::header;
use httpdate::HttpDate;
use tidecache_s3::xml;

use super::{
    Call,
    response::{self, Headers, Response},
};
use crate::{
    bucket::MAX_KEYS,
    error::{Code, Result},
};

const ATTRIBUTES: [&str; 5] = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"];

impl Call {
    pub(super) async fn object_attributes(self) -> Result<Response> {
        let lines = self.request.headers.get_all("x-amz-object-attributes").iter();
        let asked = lines.flat_map(|line| line.to_str().unwrap_or_default().split(','));
        let asked = Vec::from_iter(asked.map(str::trim));
        if asked.is_empty() || asked.iter().any(|name| !ATTRIBUTES.contains(name)) {
            let names = ATTRIBUTES.join(", ");
            return Err(Code::InvalidArgument
                .because(format_args!("x-amz-object-attributes must list some of {names}")));
        }
        let after = self.number_in("x-amz-part-number-marker")?.unwrap_or(0);
        let most = self.number_in("x-amz-max-parts")?.unwrap_or(MAX_KEYS).min(MAX_KEYS);
        let object = self.bucket()?.open(&self.request.key, None).await?;
        let wants = |name| asked.contains(&name);
        let text = xml::document("GetObjectAttributesResponse", |xml| {
            xml.optional("ETag", wants("ETag").then_some(&object.info.etag))
                .optional("StorageClass", wants("StorageClass").then_some("STANDARD"))
                .optional("ObjectSize", wants("ObjectSize").then_some(object.info.size));
            if let Some(checksum) = object.content.checksum().filter(|_| wants("Checksum")) {
                xml.element("Checksum", |xml| {
                    response::write_checksum(xml, Some(checksum));
                    xml.text("ChecksumType", response::checksum_type(checksum));
                });
            }
            let sizes = object.content.part_sizes().filter(|_| object.content.is_multipart());
            if let Some(sizes) = sizes.filter(|_| wants("ObjectParts")) {
                xml.element("ObjectParts", |xml| write_parts(xml, &sizes, after, most));
            }
        });
        Ok(response::document(text)
            .with(header::LAST_MODIFIED, HttpDate::from(object.info.modified)))
    }

    fn number_in(&self, name: &str) -> Result<Option<usize>> {
        let invalid =
            |_| Code::InvalidArgument.because(format_args!("{name} must be a whole number"));
        self.request.header(name).map(|text| text.parse().map_err(invalid)).transpose()
    }
}

fn write_parts(xml: &mut xml::Writer, sizes: &[u64], after: usize, most: usize) {
    let last = after.saturating_add(most).min(sizes.len());
    xml.text("PartsCount", sizes.len())
        .text("PartNumberMarker", after)
        .text("NextPartNumberMarker", last)
        .text("MaxParts", most)
        .text("IsTruncated", last < sizes.len());
    for (index, size) in sizes.iter().enumerate().take(last).skip(after) {
        xml.element("Part", |xml| _ = xml.text("PartNumber", index + 1).text("Size", size));
    }
}
