//! GetObject and HeadObject.

use std::ops::Range;

use http::{Method, StatusCode, header};
use httpdate::HttpDate;
use tidecache_s3::{Conditions, Span, Verdict};
use tidecache_upstream::Info;

use super::{
    Call,
    response::{self, Headers, Response},
};
use crate::{
    bucket::{Object, is_worth_repeating},
    error::{Code, Error, Result},
};

pub fn precondition_failed() -> Error {
    Code::PreconditionFailed.because("the object does not meet the request's conditions")
}

impl Call {
    pub(super) async fn get_object(self) -> Result<Response> {
        let mut attempt = 1;
        loop {
            match self.try_get_object().await {
                Err(error) if is_worth_repeating(&error, attempt) => attempt += 1,
                outcome => return outcome,
            }
        }
    }

    /// Where the bytes will begin, if they are sure to be sent and that does not depend on the size.
    fn first_byte(&self) -> Option<u64> {
        let is_sure = self.request.method == Method::GET
            && ["if-none-match", "if-modified-since"]
                .iter()
                .all(|name| self.request.header(name).is_none());
        match self.request.header("range").map(Span::parse) {
            None => Some(0),
            Some(Some(Span::Between(first, _))) => Some(first),
            Some(_) => None,
        }
        .filter(|_| is_sure)
    }

    async fn try_get_object(&self) -> Result<Response> {
        let object = self.bucket()?.open(&self.request.key, self.first_byte()).await?;
        let &Info { size, ref etag, modified, ref headers } = &object.info;

        let mut reply = Response::default()
            .with(header::ETAG, response::quoted(etag))
            .with(header::LAST_MODIFIED, HttpDate::from(modified))
            .with(header::ACCEPT_RANGES, "bytes")
            .with(header::CONTENT_TYPE, "binary/octet-stream");
        reply = headers.iter().fold(reply, |reply, (name, value)| reply.with(name, value));
        // A 304 has these too, since a browser copies its headers onto the answer that it kept.
        for given in tidecache_s3::overrides_of(&self.request) {
            let (name, value) = given?;
            reply.headers_mut().insert(name, value);
        }
        match Conditions::of(&self.request).judge(etag, modified) {
            Verdict::Failed => return Err(precondition_failed()),
            Verdict::NotModified => {
                *reply.status_mut() = StatusCode::NOT_MODIFIED;
                return Ok(reply);
            }
            Verdict::Proceed => {}
        }
        let range = match self.range(&object) {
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
                reply = reply.with_checksum(object.content.checksum().filter(|_| is_wanted));
                0..size
            }
            Err(error) => {
                return Ok(response::failure(&error, self.id)
                    .with(header::CONTENT_RANGE, format_args!("bytes */{size}")));
            }
        };
        if self.request.parameter("partNumber").is_some()
            && object.content.is_multipart()
            && let Some(sizes) = object.content.part_sizes()
        {
            reply = reply.with("x-amz-mp-parts-count", sizes.len());
        }
        reply = reply.with(header::CONTENT_LENGTH, range.end - range.start);
        if self.request.method == Method::GET {
            *reply.body_mut() = response::stream(object.download(range).await?);
        }
        Ok(reply)
    }

    /// What `Range` or `partNumber` asks for, unless it is simply the whole object.
    fn range(&self, object: &Object) -> Result<Option<Range<u64>>> {
        let span = Span::of(&self.request, &object.info.etag, object.info.modified);
        let Some(number) = self.request.number::<usize>("partNumber")? else {
            return span.map(|span| span.within(object.info.size)).transpose();
        };
        if span.is_some() {
            return Err(Code::InvalidRequest.because("Range and partNumber exclude each other"));
        }
        let missing =
            || Code::InvalidRange.because(format_args!("the object has no part {number}"));
        let Some(sizes) = object.content.part_sizes() else {
            // An object whose parts are not known is one part.

            return (number == 1).then_some(None).ok_or_else(missing);
        };
        let parts = sizes.get(..number).and_then(<[_]>::split_last);
        let (size, before) =
            parts.filter(|(size, _)| **size > 0 || number == 1).ok_or_else(missing)?;
        let start: u64 = before.iter().sum();
        Ok(Some(start..start + size).filter(|range| !range.is_empty()))
    }
}
