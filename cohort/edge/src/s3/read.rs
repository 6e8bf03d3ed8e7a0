//! GetObject and HeadObject.

use std::ops::Range;

use http::{Method, StatusCode, header};
use httpdate::HttpDate;
use tidecache_bucket::Manifest;
use tidecache_s3::{Conditions, Span, Verdict};

use super::{
    Call,
    reply::{self, Headers, Reply},
};
use crate::error::{Code, Error, Result};

pub fn precondition_failed() -> Error {
    Code::PreconditionFailed.because("the object does not meet the request's conditions")
}

impl Call {
    pub(super) async fn get_object(self) -> Result<Reply> {
        let name = self.object()?;
        let manifest = self.node.head(&name).await?;
        let (size, modified) = (manifest.size(), manifest.version.time());
        let mut reply = Reply::default()
            .with(header::ETAG, reply::quoted(&manifest.etag))
            .with(header::LAST_MODIFIED, HttpDate::from(modified))
            .with(header::ACCEPT_RANGES, "bytes")
            .with(header::CONTENT_TYPE, "binary/octet-stream");
        reply = manifest.headers.iter().fold(reply, |reply, (name, value)| reply.with(name, value));
        match Conditions::of(&self.request).judge(&manifest.etag, modified) {
            Verdict::Failed => return Err(precondition_failed()),
            Verdict::NotModified => {
                *reply.status_mut() = StatusCode::NOT_MODIFIED;
                return Ok(reply);
            }
            Verdict::Proceed => {}
        }
        for given in tidecache_s3::overrides_of(&self.request) {
            reply.headers_mut().extend([given?]);
        }
        let range = match self.range(&manifest) {
            Ok(Some(range)) => {
                *reply.status_mut() = StatusCode::PARTIAL_CONTENT;
                reply = reply.with(
                    header::CONTENT_RANGE,
                    format_args!("bytes {}-{}/{size}", range.start, range.end - 1),
                );
                range
            }
            Ok(None) => {
                let is_wanted = self.request.header("x-amz-checksum-mode") == Some("ENABLED");
                reply = reply.with_checksum(manifest.checksum.as_ref().filter(|_| is_wanted));
                0..size
            }
            Err(error) => {
                return Ok(reply::failure(&error)
                    .with(header::CONTENT_RANGE, format_args!("bytes */{size}")));
            }
        };
        if manifest.upload.is_some() && self.request.parameter("partNumber").is_some() {
            reply = reply.with("x-amz-mp-parts-count", manifest.pieces.len());
        }
        reply = reply.with(header::CONTENT_LENGTH, range.end - range.start);
        if self.request.method == Method::GET {
            *reply.body_mut() = reply::stream(self.node.download(name.0, manifest, range).await?);
        }
        Ok(reply)
    }

    /// What `Range` or `partNumber` asks for, unless it is simply the whole object.
    fn range(&self, manifest: &Manifest) -> Result<Option<Range<u64>>> {
        let span = Span::of(&self.request, &manifest.etag, manifest.version.time());
        let Some(number) = self.request.number::<usize>("partNumber")? else {
            return span.map(|span| span.within(manifest.size())).transpose();
        };
        if span.is_some() {
            return Err(Code::InvalidRequest.because("Range and partNumber exclude each other"));
        }
        let missing =
            || Code::InvalidRange.because(format_args!("the object has no part {number}"));
        let parts = manifest.pieces.get(..number).and_then(<[_]>::split_last);
        let (part, before) =
            parts.filter(|(part, _)| part.size > 0 || number == 1).ok_or_else(missing)?;
        let start: u64 = before.iter().map(|piece| piece.size).sum();
        Ok(Some(start..start + part.size).filter(|range| !range.is_empty()))
    }
}
