//! The calls on the service and on buckets, which are made in the spec rather than here.

use tidecache_origin::Query;
use tidecache_s3::{ListStyle, Request, xml};

use super::{
    Call,
    response::{self, Response},
};
use crate::{
    bucket::MAX_KEYS,
    error::{Code, Result},
};

pub fn write_owner(xml: &mut xml::Writer) {
    xml.element("Owner", |xml| _ = xml.text("ID", "tidecache").text("DisplayName", "tidecache"));
}

/// Whether a listing gives keys as they stand in a URL, for XML parsers that refuse some letters.
#[derive(Clone, Copy)]
pub struct Encoding(bool);

impl Encoding {
    pub fn of(request: &Request) -> Result<Self> {
        match request.parameter("encoding-type") {
            given @ (None | Some("url")) => Ok(Self(given.is_some())),
            Some(_) => Err(Code::InvalidArgument.because("encoding-type must be url")),
        }
    }

    pub fn apply(self, key: &str) -> String {
        if self.0 { tidecache_s3::escape_path(key) } else { key.to_owned() }
    }

    pub fn write_query(self, xml: &mut xml::Writer, query: &Query) {
        xml.text("Prefix", self.apply(query.prefix))
            .optional("EncodingType", self.0.then_some("url"));
        xml.optional(
            "Delimiter",
            Some(self.apply(query.delimiter)).filter(|text| !text.is_empty()),
        );
    }
}

impl Call {
    pub(super) fn page_size(&self, parameter: &str) -> Result<usize> {
        Ok(self.request.number(parameter)?.unwrap_or(MAX_KEYS).min(MAX_KEYS))
    }

    /// Reads a query from the parameters with these names, and the usual ones.
    pub(super) fn query(&self, marker: &str, most: &str) -> Result<Query<'_>> {
        let [prefix, delimiter, after] = ["prefix", "delimiter", marker]
            .map(|name| self.request.parameter(name).unwrap_or_default());
        Ok(Query { prefix, delimiter, after, most: self.page_size(most)? })
    }

    pub(super) fn list_buckets(self) -> Result<Response> {
        let query = self.query("continuation-token", "max-buckets")?;
        let all = self.s3.buckets.iter().map(|bucket| bucket.name.as_str());
        let mut names: Vec<_> =
            all.filter(|&name| name.starts_with(query.prefix) && name > query.after).collect();
        names.sort_unstable();
        let (page, rest) = names.split_at(query.most.min(names.len()));
        Ok(response::document(xml::document("ListAllMyBucketsResult", |xml| {
            write_owner(
                xml.optional("ContinuationToken", page.last().filter(|_| !rest.is_empty())),
            );
            xml.element("Buckets", |xml| {
                for name in page {
                    xml.element("Bucket", |xml| {
                        _ = xml.text("Name", name).time("CreationDate", self.s3.created_at)
                    });
                }
            });
        })))
    }

    /// Some clients create a bucket before they write to it, and take this error for success.
    pub(super) fn create_bucket(self) -> Result<Response> {
        Err(match self.bucket() {
            Ok(_) => Code::BucketAlreadyOwnedByYou.because("the bucket exists"),
            Err(_) => {
                Code::NotImplemented.because("buckets are made by adding them to spec.edge.buckets")
            }
        })
    }

    pub(super) fn head_bucket(self) -> Result<Response> {
        self.bucket().map(|_| Response::default())
    }

    /// A setting that the bucket has never been given is an empty document.
    pub(super) fn unset(self, setting: &'static str) -> Result<Response> {
        self.bucket().map(|_| response::document(xml::document(setting, |_| ())))
    }

    pub(super) async fn list_objects(self, style: ListStyle) -> Result<Response> {
        let encoding = Encoding::of(&self.request)?;
        let (root, marker, entry) = match style {
            ListStyle::V1 => ("ListBucketResult", "marker", "Contents"),
            ListStyle::V2 => ("ListBucketResult", "start-after", "Contents"),
            ListStyle::Versions => ("ListVersionsResult", "key-marker", "Version"),
        };
        let asked = self.query(marker, "max-keys")?;
        let token = self.request.parameter("continuation-token");
        let resumed = token.filter(|token| !token.is_empty()).map(|token| {
            let key = hex::decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
            key.ok_or_else(|| {
                Code::InvalidArgument.because("the continuation token is not one of this server's")
            })
        });
        let resumed = resumed.transpose()?;
        let query = Query { after: resumed.as_deref().unwrap_or(asked.after), ..asked };
        let page = self.bucket()?.list(&query).await?;
        let next = page.next.as_ref();

        Ok(response::document(xml::document(root, |xml| {
            xml.text("Name", &self.request.bucket)
                .text("MaxKeys", query.most)
                .text("IsTruncated", next.is_some());
            encoding.write_query(xml, &query);
            let marker = encoding.apply(asked.after);
            let next_marker = next.map(|cursor| encoding.apply(&cursor.to_marker()));
            match style {
                ListStyle::V1 => xml.text("Marker", marker).optional("NextMarker", next_marker),
                ListStyle::V2 => xml
                    .text("KeyCount", page.objects.len() + page.prefixes.len())
                    .optional("StartAfter", Some(marker).filter(|marker| !marker.is_empty()))
                    .optional("ContinuationToken", token)
                    .optional(
                        "NextContinuationToken",
                        next.map(|cursor| hex::encode(cursor.to_token())),
                    ),
                ListStyle::Versions => xml
                    .text("KeyMarker", marker)
                    .text(
                        "VersionIdMarker",
                        self.request.parameter("version-id-marker").unwrap_or_default(),
                    )
                    .optional("NextKeyMarker", next_marker)
                    .optional("NextVersionIdMarker", next.map(|_| "null")),
            };
            for (key, info) in &page.objects {
                xml.element(entry, |xml| {
                    xml.text("Key", encoding.apply(key)).time("LastModified", info.modified);
                    xml.text("ETag", response::quoted(&info.etag))
                        .text("Size", info.size)
                        .text("StorageClass", "STANDARD");
                    if style == ListStyle::Versions {
                        xml.text("VersionId", "null").text("IsLatest", true);
                    }
                    if style != ListStyle::V2
                        || self.request.parameter("fetch-owner") == Some("true")
                    {
                        write_owner(xml);
                    }
                });
            }
            for prefix in &page.prefixes {
                xml.element("CommonPrefixes", |xml| _ = xml.text("Prefix", encoding.apply(prefix)));
            }
        })))
    }
}
