//! Which operation a request asks for. One that asks for more than is implemented is refused, so
//! that nothing such as encryption or a lock is silently left out.

use http::Method;

use crate::{Algorithm, Code, Error, Request};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    ListBuckets,
    CreateBucket,
    HeadBucket,
    GetBucketLocation,
    GetBucketVersioning,
    ListObjects(ListStyle),
    ListMultipartUploads,
    DeleteObjects,
    GetObject,
    HeadObject,
    GetObjectAttributes,
    PutObject,
    CopyObject,
    DeleteObject,
    CreateMultipartUpload,
    UploadPart,
    UploadPartCopy,
    ListParts,
    CompleteMultipartUpload,
    AbortMultipartUpload,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ListStyle {
    V1,
    V2,
    Versions,
}

/// The `x-amz-*` headers that are understood, by how their names go on.
const HEADERS: [&str; 21] = [
    "api-version",
    "checksum-algorithm",
    "checksum-mode",
    "checksum-type",
    "content-sha256",
    "copy-source",
    "copy-source-if-match",
    "copy-source-if-modified-since",
    "copy-source-if-none-match",
    "copy-source-if-unmodified-since",
    "copy-source-range",
    "date",
    "decoded-content-length",
    "max-parts",
    "metadata-directive",
    "mp-object-size",
    "object-attributes",
    "part-number-marker",
    "sdk-checksum-algorithm",
    "security-token",
    "trailer",
];

/// Whether the header asks for nothing that would not happen.
fn is_honoured(name: &str, value: &[u8]) -> bool {
    match name {
        "acl" => matches!(value, b"private" | b"bucket-owner-full-control"),
        "storage-class" => value == b"STANDARD",
        "tagging" => value.is_empty(),
        "bucket-object-lock-enabled" => value.eq_ignore_ascii_case(b"false"),
        "tagging-directive" | "request-payer" | "te" | "user-agent" => true,
        _ => {
            HEADERS.contains(&name)
                || name.starts_with("meta-")
                || name.strip_prefix("checksum-").is_some_and(|name| Algorithm::named(name).is_ok())
        }
    }
}

fn not_implemented(what: impl std::fmt::Display) -> Error {
    Code::NotImplemented.because(format_args!("{what} is not implemented"))
}

/// In a bucket without versioning, the only version is `null`.
pub fn check_version(version: &str) -> Result<(), Error> {
    let invalid = || Code::InvalidArgument.because("the bucket has no versions but null");
    (version == "null").then_some(()).ok_or_else(invalid)
}

impl Operation {
    pub fn of(request: &Request) -> Result<Self, Error> {
        let operation = Self::route(request).ok_or_else(|| {
            not_implemented(format_args!("{} {}", request.method, request.uri.path()))
        })?;
        for (name, _) in &request.query {
            let is_common = name.starts_with("X-Amz-")
                || matches!(&**name, "x-id" | "AWSAccessKeyId" | "Expires" | "Signature");
            if !is_common && !operation.takes(name) {
                return Err(not_implemented(format_args!("{} with ?{name}", request.method)));
            }
        }
        for (name, value) in &request.headers {
            if name
                .as_str()
                .strip_prefix("x-amz-")
                .is_some_and(|rest| !is_honoured(rest, value.as_bytes()))
            {
                return Err(not_implemented(format_args!("the header {name}, with this value,")));
            }
        }
        request.parameter("versionId").map(check_version).transpose()?;
        Ok(operation)
    }

    fn route(request: &Request) -> Option<Self> {
        let has = |name| request.parameter(name).is_some();
        let copies = request.headers.contains_key("x-amz-copy-source");
        if request.bucket.is_empty() {
            return (request.method == Method::GET).then_some(Self::ListBuckets);
        }
        Some(match (request.method.as_str(), request.key.is_empty()) {
            ("GET", true) if has("location") => Self::GetBucketLocation,
            ("GET", true) if has("versioning") => Self::GetBucketVersioning,
            ("GET", true) if has("uploads") => Self::ListMultipartUploads,
            ("GET", true) if has("versions") => Self::ListObjects(ListStyle::Versions),
            ("GET", true) if request.parameter("list-type") == Some("2") => {
                Self::ListObjects(ListStyle::V2)
            }
            ("GET", true) => Self::ListObjects(ListStyle::V1),
            ("HEAD", true) => Self::HeadBucket,
            ("PUT", true) => Self::CreateBucket,
            ("POST", true) if has("delete") => Self::DeleteObjects,
            ("GET", false) if has("uploadId") => Self::ListParts,
            ("GET", false) if has("attributes") => Self::GetObjectAttributes,
            ("GET", false) => Self::GetObject,
            ("HEAD", false) => Self::HeadObject,
            ("PUT", false) if has("uploadId") && copies => Self::UploadPartCopy,
            ("PUT", false) if has("uploadId") => Self::UploadPart,
            ("PUT", false) if copies => Self::CopyObject,
            ("PUT", false) => Self::PutObject,
            ("DELETE", false) if has("uploadId") => Self::AbortMultipartUpload,
            ("DELETE", false) => Self::DeleteObject,
            ("POST", false) if has("uploads") => Self::CreateMultipartUpload,
            ("POST", false) if has("uploadId") => Self::CompleteMultipartUpload,
            _ => return None,
        })
    }

    fn takes(self, parameter: &str) -> bool {
        let is_for_lists = matches!(parameter, "prefix" | "delimiter" | "encoding-type");
        let names: &[&str] = match self {
            Self::ListObjects(_) if is_for_lists || parameter == "max-keys" => return true,
            Self::ListMultipartUploads if is_for_lists => return true,
            Self::GetObject | Self::HeadObject if crate::metadata::is_override(parameter) => {
                return true;
            }
            Self::ListBuckets => &["prefix", "max-buckets", "continuation-token"],
            Self::GetBucketLocation => &["location"],
            Self::GetBucketVersioning => &["versioning"],
            Self::ListObjects(ListStyle::V1) => &["marker"],
            Self::ListObjects(ListStyle::V2) => {
                &["list-type", "continuation-token", "start-after", "fetch-owner"]
            }
            Self::ListObjects(ListStyle::Versions) => {
                &["versions", "key-marker", "version-id-marker"]
            }
            Self::ListMultipartUploads => {
                &["uploads", "max-uploads", "key-marker", "upload-id-marker"]
            }
            Self::DeleteObjects => &["delete"],
            Self::GetObject | Self::HeadObject => &["versionId", "partNumber"],
            Self::GetObjectAttributes => &["attributes", "versionId"],
            Self::DeleteObject => &["versionId"],
            Self::CreateMultipartUpload => &["uploads"],
            Self::UploadPart | Self::UploadPartCopy => &["uploadId", "partNumber"],
            Self::ListParts => &["uploadId", "max-parts", "part-number-marker"],
            Self::CompleteMultipartUpload | Self::AbortMultipartUpload => &["uploadId"],
            Self::CreateBucket | Self::HeadBucket | Self::PutObject | Self::CopyObject => &[],
        };
        names.contains(&parameter)
    }
}
