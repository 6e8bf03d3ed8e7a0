//! Lets a web page of another site use a bucket.
//!
//! No cookie opens anything here. So where requests must be signed, a page can do only what a
//! presigned URL allows, and any site is let in. Where they need not be, any page that a user opens
//! could read and write, so a site must be listed.

use http::{HeaderValue, StatusCode, header};
use tidecache_s3::Request;

use super::response::{self, Headers, Response};
use crate::error::{Code, Result};

const PREFLIGHT_SECONDS: u32 = 600;

/// Whether the site in a request's `Origin` may use the bucket.
pub fn allows(site: &HeaderValue, listed: &[String], is_signed: bool) -> bool {
    let is_it = |it: &String| it == "*" || it.as_bytes().eq_ignore_ascii_case(site.as_bytes());
    listed.iter().any(is_it) || (listed.is_empty() && is_signed)
}

/// Answers the `OPTIONS` with which a browser asks whether it may send a request. That is never signed.
pub fn preflight(request: &Request, is_allowed: bool) -> Result<Response> {
    if !is_allowed {
        return Err(Code::AccessDenied.because("the site is not among the bucket's corsOrigins"));
    }
    let asked = request.header("access-control-request-headers").unwrap_or_default();
    Ok(response::empty(StatusCode::OK)
        .with(header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, PUT, POST, DELETE")
        .with(header::ACCESS_CONTROL_ALLOW_HEADERS, asked)
        .with(header::ACCESS_CONTROL_MAX_AGE, PREFLIGHT_SECONDS))
}

/// Lets the site's page read the reply, and its headers such as `ETag`.
pub fn open_to(site: HeaderValue, reply: &mut Response) {
    let headers = reply.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, site);
    headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
}
