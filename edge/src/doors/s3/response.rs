//! Building responses.

use std::{fmt::Display, time::Duration};

use bytes::Bytes;
use futures::TryStreamExt;
use http::{HeaderName, HeaderValue, StatusCode, header};
use http_body::Frame;
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use tidecache_bucket::Checksum;
use tidecache_s3::{Algorithm, xml};

use crate::{
    error::{Error, Result},
    transfer::Download,
};

/// Well within the minute for which clients wait for a byte.
const SIGN_OF_LIFE_EVERY: Duration = Duration::from_secs(10);

const MISSING_HEADERS: &str = "x-amz-missing-meta";

pub type Response = http::Response<UnsyncBoxBody<Bytes, Error>>;

/// Names one request, in its reply's header and in an error's document.
#[derive(Clone, Copy)]
pub struct RequestId(pub u64);

impl Display for RequestId {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{:016X}", self.0)
    }
}

pub fn empty(status: StatusCode) -> Response {
    let mut reply = Response::default();
    *reply.status_mut() = status;
    reply
}

pub fn stream(download: Download) -> UnsyncBoxBody<Bytes, Error> {
    let logged = download.inspect_err(|error| tracing::warn!("a download was cut off: {error}"));
    StreamBody::new(logged.map_ok(Frame::data)).boxed_unsync()
}

pub fn document(text: String) -> Response {
    let body = Full::new(text.into()).map_err(|never| match never {}).boxed_unsync();
    Response::new(body).with(header::CONTENT_TYPE, "application/xml")
}

pub fn failure(error: &Error, id: RequestId) -> Response {
    let mut reply = document(error.document_of(&id.to_string()));
    *reply.status_mut() = error.code.status();
    reply
}

/// The document that some long work ends with. If it is slow, the reply begins with 200 and spaces
/// to keep the client waiting, and an error follows those, as it does from S3.
pub async fn eventually(
    id: RequestId,
    work: impl Future<Output = Result<String>> + Send + 'static,
) -> Result<Response> {
    let mut work = Box::pin(work);
    if let Ok(done) = tokio::time::timeout(SIGN_OF_LIFE_EVERY, &mut work).await {
        return done.map(document);
    }
    let parts = async_stream::stream! {
        let text = loop {
            yield Ok(Bytes::from(" "));
            if let Ok(done) = tokio::time::timeout(SIGN_OF_LIFE_EVERY, &mut work).await {
                break done.unwrap_or_else(|error| error.document_of(&id.to_string()));
            }
        };
        // A declaration may not follow spaces.
        yield Ok(Bytes::from(text.split_once('\n').map_or("", |(_, rest)| rest).to_owned()));
    };
    Ok(document(String::new()).map(|_| stream(Box::pin(parts))))
}

pub fn quoted(etag: &str) -> String {
    format!("\"{etag}\"")
}

pub fn checksum_type(checksum: &Checksum) -> &'static str {
    if checksum.composite { "COMPOSITE" } else { "FULL_OBJECT" }
}

pub fn write_checksum(xml: &mut xml::Writer, checksum: Option<&Checksum>) {
    checksum.map(|checksum| xml.text(&format!("Checksum{}", checksum.algorithm), &checksum.value));
}

pub trait Headers: Sized {
    /// Sets a header to the UTF-8 of a value. One that HTTP cannot carry, such as a value with a
    /// line break, is logged and counted in `x-amz-missing-meta`, as S3 counts it.
    fn with(self, name: impl TryInto<HeaderName>, value: impl Display) -> Self;

    fn with_checksum(self, checksum: Option<&Checksum>) -> Self {
        match checksum
            .and_then(|checksum| Some((checksum, Algorithm::named(&checksum.algorithm).ok()?)))
        {
            Some((checksum, algorithm)) => self
                .with(algorithm.header(), &checksum.value)
                .with("x-amz-checksum-type", checksum_type(checksum)),
            None => self,
        }
    }
}

impl Headers for Response {
    fn with(mut self, name: impl TryInto<HeaderName>, value: impl Display) -> Self {
        let name = name.try_into().ok();
        // Only the conversion from bytes takes letters outside ASCII.
        match (name, HeaderValue::try_from(value.to_string().into_bytes())) {
            (Some(name), Ok(value)) => _ = self.headers_mut().insert(name, value),
            (name, _) => {
                tracing::warn!(?name, "a reply lacks a header that HTTP cannot carry");
                let counted = self.headers().get(MISSING_HEADERS);
                let before = counted.and_then(|count| count.to_str().ok()?.parse::<u32>().ok());
                self.headers_mut().insert(MISSING_HEADERS, (before.unwrap_or(0) + 1).into());
            }
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_either_sent_or_counted_as_missing() {
        let reply = Response::default()
            .with("x-amz-meta-city", "Zürich")
            .with("x-amz-meta-poem", "two\nlines")
            .with("x-amz-meta-two words", "a");
        assert_eq!(reply.headers()["x-amz-meta-city"].as_bytes(), "Zürich".as_bytes());
        assert_eq!(reply.headers()[MISSING_HEADERS], "2");
        assert_eq!(reply.headers().len(), 2);
    }
}
