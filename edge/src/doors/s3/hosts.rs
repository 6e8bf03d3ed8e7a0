//! Finds a request's bucket: in its host, as the JavaScript SDK names it, or else in its path.

use http::request::Parts;
use tidecache_s3::Request;

use crate::error::{Code, Result};

/// Browsers and resolvers take every name under it for this machine.
const LOCALHOST: &str = "localhost";

/// `is_bucket` says whether the spec has a bucket of this name.
pub fn request_of(
    head: Parts,
    domains: &[String],
    is_bucket: impl Fn(&str) -> bool,
) -> Result<Request> {
    let host = head.headers.get(http::header::HOST).and_then(|host| host.to_str().ok());
    let host = host.and_then(|host| host.split(':').next()).unwrap_or_default();
    let host = host.trim_end_matches('.').to_ascii_lowercase();
    let domains = domains.iter().map(String::as_str).chain([LOCALHOST]);
    let prefixes = domains.filter_map(|domain| match host.strip_suffix(domain)? {
        "" => Some(""),
        before => before.strip_suffix('.'),
    });
    // The longest domain counts, as in s3.example.com beside example.com.
    match prefixes.min_by_key(|prefix| prefix.len()) {
        Some("") => return Request::new(head),
        Some(bucket) => return Request::in_bucket(head, bucket.to_owned()),
        None => {}
    }
    let request = Request::new(head)?;
    let mut starts = host.match_indices('.').map(|(dot, _)| &host[..dot]);
    match starts.find(|&start| start != request.bucket && is_bucket(start)) {
        Some(other) if is_bucket(&request.bucket) => Err(Code::InvalidRequest.because(format_args!(
            "the host may name the bucket {other}, and the path the bucket {}; add the endpoint's \
             name to spec.edge.domains",
            request.bucket
        ))),
        _ => Ok(request),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_is_in_the_host_under_a_domain_and_a_request_that_could_mean_two_is_refused() {
        let domains = ["example.com", "s3.example.com"].map(String::from);
        for (host, expected) in [
            ("lake.s3.example.com", Some("lake logs/keep")),
            ("Lake.localhost.:9000", Some("lake logs/keep")),
            ("a.b.example.com", Some("a.b logs/keep")),
            ("s3.example.com", Some("logs keep")),
            ("lakeexample.com", Some("logs keep")),
            ("127.0.0.1:9000", Some("logs keep")),
            ("[::1]:9000", Some("logs keep")),
            ("logs.other.org", Some("logs keep")),
            ("lake.other.org", None),
        ] {
            let head = http::Request::delete("/logs/keep").header("host", host).body(()).unwrap();
            let is_bucket = |name: &str| ["lake", "logs"].contains(&name);
            let request = request_of(head.into_parts().0, &domains, is_bucket).ok();
            let found = request.map(|it| format!("{} {}", it.bucket, it.key));
            assert_eq!(found.as_deref(), expected, "{host}");
        }
    }
}
