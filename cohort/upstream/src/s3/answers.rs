//! What a store's headers and documents say of its objects. Pure.

use std::time::{SystemTime, UNIX_EPOCH};

use http::HeaderMap;
use tidecache_s3::xml;

use super::transport::unavailable;
use crate::{Headers, Info, Result};

pub fn header<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

pub fn unquoted(etag: Option<&str>) -> Result<String> {
    Ok(etag.ok_or_else(|| unavailable("gives no ETag"))?.trim().trim_matches('"').to_owned())
}

pub fn info_of(headers: &HeaderMap) -> Result<Info> {
    let whole = header(headers, "content-range").and_then(|range| range.rsplit('/').next());
    let size = whole.or(header(headers, "content-length")).and_then(|size| size.parse().ok());
    let stored =
        headers.keys().map(|name| name.as_str()).filter(|name| tidecache_s3::is_stored(name));
    Ok(Info {
        size: size.ok_or_else(|| unavailable("does not say how large the object is"))?,
        etag: unquoted(header(headers, "etag"))?,
        modified: header(headers, "last-modified")
            .and_then(|date| httpdate::parse_http_date(date).ok())
            .unwrap_or(UNIX_EPOCH),
        headers: stored
            .filter_map(|name| Some((name.to_owned(), header(headers, name)?.to_owned())))
            .collect(),
    })
}

pub fn time_in(element: &xml::Element, field: &str) -> SystemTime {
    let time = element.field(field).and_then(|text| text.trim().parse::<jiff::Timestamp>().ok());
    time.map_or(UNIX_EPOCH, |time| UNIX_EPOCH.max(time.into()))
}

pub fn listed_info(element: &xml::Element) -> Result<Info> {
    let size = element.field("Size").and_then(|size| size.trim().parse().ok()).unwrap_or_default();
    let (etag, modified) =
        (unquoted(element.field("ETag").or(Some("")))?, time_in(element, "LastModified"));
    Ok(Info { size, etag, modified, headers: Headers::new() })
}

pub fn is_truncated(page: &xml::Element) -> bool {
    page.field("IsTruncated").is_some_and(|text| text.trim() == "true")
}
