//! GetObject and HeadObject.

use std::ops::Range;

use http::{Method, StatusCode, header};
use httpdate::HttpDate;
use tidecache_s3::{Conditions, Span, Verdict};
use tidecache_upstream::Info;

use super::{
    Call,
    reply::{self, Headers, Reply},
};
use crate::{
    error::{Code, Error, Result},
    objects::{Object, is_worth_repeating},
};

pub fn precondition_failed() -> Error {
    Code::PreconditionFailed.because("the object does not meet the request's conditions")
}

impl Call {
    pub(super) async fn get_object(self) -> Result<Reply> {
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

    async fn try_get_object(&self) -> Result<Reply> {
        let object =
            self.node.open(&self.request.bucket, &self.request.key, self.first_byte()).await?;
        let &Info { size, ref etag, modified, ref headers } = &object.info;
        let manifest = object.manifest();
        let mut reply = Reply::default()
            .with(header::ETAG, reply::quoted(etag))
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
                reply = reply.with_checksum(
                    manifest.and_then(|manifest| manifest.checksum.as_ref()).filter(|_| is_wanted),
                );
                0..size
            }
            Err(error) => {
                return Ok(reply::failure(&error)
                    .with(header::CONTENT_RANGE, format_args!("bytes */{size}")));
            }
        };
        if let Some(manifest) = manifest
            && manifest.upload.is_some()
            && self.request.parameter("partNumber").is_some()
        {
            reply = reply.with("x-amz-mp-parts-count", manifest.pieces.len());
        }
        reply = reply.with(header::CONTENT_LENGTH, range.end - range.start);
        if self.request.method == Method::GET {
            *reply.body_mut() = reply::stream(self.node.download(&object, range).await?);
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
        // The origin of any other is not asked for its parts, so it is one.
        let Some(manifest) = object.manifest() else {
            return (number == 1).then_some(None).ok_or_else(missing);
        };
        let parts = manifest.pieces.get(..number).and_then(<[_]>::split_last);
        let (part, before) =
            parts.filter(|(part, _)| part.size > 0 || number == 1).ok_or_else(missing)?;
        let start: u64 = before.iter().map(|piece| piece.size).sum();
        Ok(Some(start..start + part.size).filter(|range| !range.is_empty()))
    }
}
