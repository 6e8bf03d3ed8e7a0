//! A request's head, taken apart. A bucket is named in the path, or in the host.

use std::str::FromStr;

use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, request::Parts};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::{Code, Error, metadata::USER_PREFIX};

/// The longest request line and headers together. The HTTP server must refuse a longer head.
pub const MAX_HEAD_BYTES: usize = 64 << 10;
/// The most headers of a request. The HTTP server must refuse more.
pub const MAX_HEADERS: usize = 256;
/// A presigned URL may carry its headers as parameters, so it may have as many.
const MAX_PARAMETERS: usize = MAX_HEADERS;
const MAX_KEY_BYTES: usize = 1024;

/// All but the unreserved characters of RFC 3986.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

pub struct Request {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    /// The bucket is empty in a request for the service.
    pub bucket: String,
    /// The key is empty in a request for a bucket.
    pub key: String,
    pub(crate) query: Vec<(String, String)>,
    /// The bucket is named in the host, so the path is only the key.
    pub(crate) is_hosted: bool,
}

pub fn check_key(key: &str) -> Result<(), Error> {
    match key.len() {
        0 => Err(Code::InvalidArgument.because("the key is empty")),
        1..=MAX_KEY_BYTES => Ok(()),
        bytes => Err(Code::KeyTooLongError
            .because(format_args!("the key is {bytes} bytes; the limit is {MAX_KEY_BYTES} bytes"))),
    }
}

/// A key as it stands in a URL.
pub fn escape_path(text: &str) -> String {
    utf8_percent_encode(text, RESERVED_IN_PATH).to_string()
}

/// A name or value as it stands in a query.
pub fn escape_parameter(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

pub(crate) fn unescape(text: &str) -> Result<String, Error> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(String::from).map_err(|_| Code::InvalidURI.because("the URL is not UTF-8"))
}

/// The bucket and key of `/bucket/key`.
pub(crate) fn split_path(path: &str) -> Result<(String, String), Error> {
    let path = unescape(path.strip_prefix('/').unwrap_or(path))?;
    let (bucket, key) = path.split_once('/').unwrap_or((&path, ""));
    if !key.is_empty() {
        check_key(key)?;
    }
    Ok((bucket.to_owned(), key.to_owned()))
}

impl Request {
    pub fn new(head: Parts) -> Result<Self, Error> {
        let (bucket, key) = split_path(head.uri.path())?;
        Ok(Self { bucket, key, ..Self::unnamed(head)? })
    }

    /// A request whose host has named this bucket.
    pub fn in_bucket(head: Parts, bucket: String) -> Result<Self, Error> {
        let path = head.uri.path();
        let key = unescape(path.strip_prefix('/').unwrap_or(path))?;
        if !key.is_empty() {
            check_key(&key)?;
        }
        Ok(Self { bucket, key, is_hosted: true, ..Self::unnamed(head)? })
    }

    /// A request with no bucket or key, whatever its path.
    pub(crate) fn unnamed(Parts { method, uri, headers, .. }: Parts) -> Result<Self, Error> {
        let pairs = uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        if pairs.clone().nth(MAX_PARAMETERS).is_some() {
            return Err(Code::InvalidURI
                .because(format_args!("a URL has a limit of {MAX_PARAMETERS} parameters")));
        }
        let query = pairs.map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            Ok((unescape(name)?, unescape(&value.replace('+', " "))?))
        });
        let query = query.collect::<Result<_, Error>>()?;
        Ok(Self {
            method,
            uri,
            headers,
            bucket: String::new(),
            key: String::new(),
            query,
            is_hosted: false,
        })
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|(other, _)| other == name).map(|(_, value)| &**value)
    }

    /// A parameter that must be a whole number, if it is there.
    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Error> {
        let invalid =
            |_| Code::InvalidArgument.because(format_args!("{name} must be a whole number from 0"));
        self.parameter(name).map(|text| text.parse().map_err(invalid)).transpose()
    }

    /// A header that is not UTF-8 is given as a replacement character, which no check accepts.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap_or("\u{FFFD}"))
    }

    /// The bucket and key that `x-amz-copy-source` names.
    pub fn copy_source(&self) -> Result<(String, String), Error> {
        let source = self.header("x-amz-copy-source").unwrap_or_default();
        let (path, version) = source.split_once("?versionId=").unwrap_or((source, "null"));
        crate::operation::check_version(version)?;
        let named = Some(split_path(path)?).filter(|(_, key)| !key.is_empty());
        named.ok_or_else(|| Code::InvalidArgument.because("x-amz-copy-source must be BUCKET/KEY"))
    }

    /// A presigned URL may carry headers as parameters.
    pub(crate) fn hoist_parameters(&mut self) -> Result<(), Error> {
        let is_header = |name: &str| {
            // Other names that start with `X-Amz-`, such as `X-Amz-Date`, belong to the signature.
            let is_metadata = name
                .get(..USER_PREFIX.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(USER_PREFIX));
            is_metadata
                || name.starts_with("x-amz-")
                || matches!(name, "content-md5" | "content-type")
        };
        // The JavaScript SDK presigns an upload with the checksum of no bytes, whatever will be sent.
        if self.parameter("x-amz-checksum-crc32") == Some("AAAAAA==") {
            let is_checksum = |name: &str| name.starts_with("x-amz-") && name.contains("checksum");
            self.query.retain(|(name, _)| !is_checksum(name));
        }
        for (name, value) in self.query.extract_if(.., |(name, _)| is_header(name)) {
            let header = HeaderName::from_str(&name)
                .ok()
                .zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let invalid =
                || Code::InvalidArgument.because(format_args!("{name} is not a valid header"));
            let (name, value) = header.ok_or_else(invalid)?;
            self.headers.try_insert(name, value).map_err(|_| invalid())?;
        }
        Ok(())
    }
}
