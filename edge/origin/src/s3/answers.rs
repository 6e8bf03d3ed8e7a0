//! What a store's headers and documents say of its objects. Pure.
//!
//! A field that is missing or cannot be read is an error, and never a size of 0 or a key less.

use std::{
    ops::Range,
    str::FromStr,
    time::{SystemTime, UNIX_EPOCH},
};

use http::{HeaderMap, StatusCode};
use tidecache_s3::xml;

use crate::{Error, Headers, Info, Result};

pub fn header<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

pub fn lacks(what: &str) -> Error {
    Error::unknown(format_args!("the origin's answer has no valid {what}"))
}

/// `W/"abc"` and `"abc"` are both `abc`, since a store may give one on a read and the other in a listing.
pub fn bare_etag(etag: &str) -> String {
    let etag = etag.trim();
    etag.strip_prefix("W/").unwrap_or(etag).trim_matches('"').to_owned()
}

pub fn required_etag(etag: Option<&str>) -> Result<String> {
    etag.map(bare_etag).filter(|etag| !etag.is_empty()).ok_or_else(|| lacks("ETag"))
}

/// The range and the object's size in `bytes 0-9/100`.
fn content_range(text: &str) -> Option<(Range<u64>, u64)> {
    let (range, size) = text.trim().strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let range = first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?;
    (!range.is_empty()).then_some((range, size.parse().ok()?))
}

/// The object, and the part of it that the body has, unless that is all of it.
pub fn object_in(status: StatusCode, headers: &HeaderMap) -> Result<(Info, Option<Range<u64>>)> {
    let length = header(headers, "content-length").and_then(|length| length.parse().ok());
    let (range, size) = match header(headers, "content-range") {
        None if status == StatusCode::OK => (None, length.ok_or_else(|| lacks("Content-Length"))?),
        // No range of an empty object is valid, and stores differ in what they write instead.
        Some(range) if range.ends_with("/0") && length == Some(0) => (None, 0),
        given => given
            .and_then(content_range)
            .filter(|(range, _)| length.is_none_or(|length| length == range.end - range.start))
            .map(|(range, size)| (Some(range), size))
            .ok_or_else(|| lacks("Content-Range"))?,
    };
    let stored = headers.keys().filter(|name| tidecache_s3::is_stored(name.as_str()));
    // A header that comes on several lines is one list.
    let text = |name| {
        let lines = headers.get_all(name).iter().map(|line| text_of(line.as_bytes()));
        Vec::from_iter(lines).join(",")
    };
    let info = Info {
        size,
        etag: required_etag(header(headers, "etag"))?,
        modified: header(headers, "last-modified")
            .and_then(|date| httpdate::parse_http_date(date).ok())
            .unwrap_or(UNIX_EPOCH),
        headers: stored.map(|name| (name.to_string(), text(name))).collect(),
    };
    Ok((info, range))
}

/// A header that is not UTF-8 is Latin-1, as HTTP used to have it.
fn text_of(bytes: &[u8]) -> String {
    let latin = |_| bytes.iter().copied().map(char::from).collect();
    str::from_utf8(bytes).map_or_else(latin, str::to_owned)
}

pub fn parsed<T: FromStr>(element: &xml::Element, field: &str) -> Result<T> {
    element.field(field).and_then(|text| text.trim().parse().ok()).ok_or_else(|| lacks(field))
}

pub fn time_in(element: &xml::Element, field: &str) -> SystemTime {
    parsed::<jiff::Timestamp>(element, field).map_or(UNIX_EPOCH, |time| UNIX_EPOCH.max(time.into()))
}

/// Some stores list a folder's marker without an ETag.
pub fn listed_info(element: &xml::Element) -> Result<Info> {
    Ok(Info {
        size: parsed(element, "Size")?,
        etag: bare_etag(element.field("ETag").unwrap_or_default()),
        modified: time_in(element, "LastModified"),
        headers: Headers::new(),
    })
}

/// A page that does not say is truncated if it has a token.
pub fn is_truncated(page: &xml::Element) -> Result<bool> {
    match page.field("IsTruncated") {
        Some(text) => text.trim().to_ascii_lowercase().parse().map_err(|_| lacks("IsTruncated")),
        None => Ok(token_in(page).is_some()),
    }
}

pub fn token_in(page: &xml::Element) -> Option<&str> {
    page.field("NextContinuationToken").filter(|token| !token.is_empty())
}

/// The key or prefix in a field of one of a page's records.
pub fn name_in(page: &xml::Element, record: &xml::Element, field: &str) -> Result<String> {
    let text = record.field(field).ok_or_else(|| lacks(field))?;
    if page.field("EncodingType") != Some("url") {
        return Ok(text.to_owned());
    }
    let text = text.replace('+', " ");
    let decoded = percent_encoding::percent_decode_str(&text).decode_utf8();
    decoded.map(String::from).map_err(|_| lacks(field))
}
