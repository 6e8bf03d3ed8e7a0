//! Reads, which are checked against what was asked and resumed if they break.

use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};

use super::Origin;
use crate::{Body, Code, Download, Error, Info, Result};

/// One answer's body, cut down to the bytes that are wanted.
struct Transfer {
    body: Body,
    /// The bytes that the store has yet to send.
    coming: Range<u64>,
    wanted: Range<u64>,
}

impl Transfer {
    fn new(answer: Download, wanted: Range<u64>) -> Self {
        Self { coming: answer.range.unwrap_or(0..answer.info.size), body: answer.body, wanted }
    }

    /// A body that ends early is an error, after which `wanted` says what is missing.
    async fn next(&mut self) -> Result<Option<Bytes>> {
        while !self.wanted.is_empty() {
            let cut_short = || Error::unknown("the origin ended a body early");
            let part = self.body.try_next().await?.ok_or_else(cut_short)?;
            let start = self.coming.start;
            let end = start + part.len() as u64;
            // Reading on to the end of the body also frees its connection for the next request.
            if end > self.coming.end || (end == self.coming.end && self.has_more().await) {
                return Err(Error::unknown("the origin sent more bytes than it had announced"));
            }
            self.coming.start = end;
            let within = |at: u64| (at.clamp(start, end) - start) as usize;
            let part = part.slice(within(self.wanted.start)..within(self.wanted.end));
            self.wanted.start += part.len() as u64;
            if !part.is_empty() {
                return Ok(Some(part));
            }
        }
        Ok(None)
    }

    async fn has_more(&mut self) -> bool {
        matches!(self.body.next().await, Some(Ok(more)) if !more.is_empty())
    }
}

impl Origin {
    pub async fn head(&self, key: &str) -> Result<Info> {
        self.retrier().for_read().run(|| self.store.head(key)).await
    }

    /// The same as [`Self::head`], with `None` for a key that is absent.
    pub async fn find(&self, key: &str) -> Result<Option<Info>> {
        match self.head(key).await {
            Err(error) if error.code == Code::NoSuchKey => Ok(None),
            found => found.map(Some),
        }
    }

    /// Reads the part of the range that the object has, or refuses with `InvalidRange` if that is
    /// nothing. With an ETag, any other version is `PreconditionFailed`.
    ///
    /// The body has exactly those bytes, all of one version, or else it ends in an error.
    pub async fn get(
        &self,
        key: &str,
        range: Option<Range<u64>>,
        etag: Option<&str>,
    ) -> Result<Download> {
        if range.as_ref().is_some_and(Range::is_empty) {
            return Err(Error::outside());
        }
        let first = self.retrier().for_read().run(|| self.ask(key, range.clone(), etag)).await?;
        let info = first.info.clone();
        let wanted = range.map_or(0..info.size, |range| range.start..range.end.min(info.size));
        let range = first.range.as_ref().map(|_| wanted.clone());
        let body = self.resuming(key, &info, Transfer::new(first, wanted));
        Ok(Download { info, range, body })
    }

    /// One attempt. The version is checked here and not with `If-Match`, which no weak ETag passes.
    async fn ask(
        &self,
        key: &str,
        range: Option<Range<u64>>,
        etag: Option<&str>,
    ) -> Result<Download> {
        let answer = self.store.get(key, range.clone()).await?;
        if etag.is_some_and(|etag| etag != answer.info.etag) {
            return Err(Error::changed());
        }
        if range.as_ref().is_some_and(|range| range.start >= answer.info.size) {
            return Err(Error::outside());
        }
        let start = range.map_or(0, |range| range.start);
        match &answer.range {
            Some(sent) if sent.start != start || sent.end > answer.info.size => {
                Err(Error::unknown(format_args!(
                    "the origin was asked for the bytes from {start} on, and sent {sent:?} of {}",
                    answer.info.size
                )))
            }
            _ => Ok(answer),
        }
    }

    fn resuming(&self, key: &str, info: &Info, mut transfer: Transfer) -> Body {
        let origin = self.clone();
        let key = key.to_owned();
        let etag = info.etag.clone();
        let size = info.size;
        Box::pin(async_stream::try_stream! {
            let mut retries = origin.retrier().for_read();
            loop {
                match transfer.next().await {
                    Ok(Some(part)) => yield part,
                    Ok(None) => break,
                    Err(error) => {
                        retries.pause_after(error).await?;
                        let rest = transfer.wanted.clone();
                        let answer =
                            retries.run(|| origin.ask(&key, Some(rest.clone()), Some(&etag))).await?;
                        if answer.info.size != size {
                            Err(Error::changed())?;
                        }
                        transfer = Transfer::new(answer, rest);
                    }
                }
            }
        })
    }
}
