//! A bucket on an S3-compatible store.

mod answers;
mod conditions;
mod transport;

use std::{ops::Range, sync::atomic::AtomicBool};

use futures::{StreamExt, TryStreamExt};
use http::{Method, StatusCode};
use tidecache_s3::{Code, xml};

use self::{
    answers::{header, info_of, is_truncated, listed_info, time_in, unquoted},
    conditions::{Change, condition},
    transport::{Call, Transport, document, unavailable},
};
use crate::{
    Body, Config, Expect, Headers, Info, Listing, Query, Result, Target, Upload, Upstream, changed,
    outside,
};

const MAX_KEY_BYTES: usize = 1024;
const MAX_KEYS: usize = 1000;

pub struct S3 {
    transport: Transport,
    /// Empty, or ends with a slash.
    prefix: String,
    /// By [`Change`]: it has refused a condition on one as not implemented.
    lacks_conditions: [AtomicBool; 2],
}

fn borrowed(headers: &Headers) -> Vec<(&str, String)> {
    headers.iter().map(|(name, value)| (&**name, value.clone())).collect()
}

impl S3 {
    /// `location` is the URL after `s3://`.
    pub fn new(location: &str, config: &Config) -> Result<Self> {
        let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
        let prefix = format!("{}/", prefix.trim_matches('/')).trim_start_matches('/').to_owned();
        Ok(Self {
            transport: Transport::new(bucket, config)?,
            prefix,
            lacks_conditions: Default::default(),
        })
    }

    fn call<'a>(&self, method: Method, key: &str) -> Result<Call<'a>> {
        self.check_key(key)?;
        Ok(Call {
            method,
            key: format!("{}{key}", self.prefix),
            query: Vec::new(),
            headers: Vec::new(),
        })
    }

    fn upload_call<'a>(&self, method: Method, key: &str, upload: &str) -> Result<Call<'a>> {
        Ok(Call { query: vec![("uploadId", upload.to_owned())], ..self.call(method, key)? })
    }

    async fn page(
        &self,
        root: &str,
        query: &Query<'_>,
        mut more: Vec<(&str, String)>,
    ) -> Result<xml::Element> {
        more.extend([
            ("prefix", format!("{}{}", self.prefix, query.prefix)),
            ("encoding-type", "url".to_owned()),
        ]);
        let call =
            Call { method: Method::GET, key: String::new(), query: more, headers: Vec::new() };
        document(self.transport.send(&call).await?, root).await
    }

    /// A key or prefix of a listing, as clients know it.
    fn name_in(&self, page: &xml::Element, text: Option<&str>) -> Option<String> {
        let name = match page.field("EncodingType") {
            Some("url") => percent_encoding::percent_decode_str(&text?.replace('+', " "))
                .decode_utf8()
                .ok()?
                .into_owned(),
            _ => text?.to_owned(),
        };
        name.strip_prefix(&self.prefix).map(str::to_owned)
    }
}

#[async_trait::async_trait]
impl Upstream for S3 {
    async fn head(&self, key: &str) -> Result<Info> {
        info_of(self.transport.send(&self.call(Method::HEAD, key)?).await?.headers())
    }

    async fn get(&self, key: &str, range: Range<u64>, etag: Option<&str>) -> Result<(Info, Body)> {
        let mut call = self.call(Method::GET, key)?;
        call.headers.push(("range", format!("bytes={}-{}", range.start, range.end - 1)));
        call.headers.extend(etag.and_then(|etag| condition(&Expect::Etag(etag.to_owned()))));
        let response = self.transport.send(&call).await?;
        let info = info_of(response.headers())?;
        if etag.is_some_and(|etag| etag != info.etag) {
            return Err(changed());
        }
        if range.start >= info.size {
            return Err(outside());
        }
        // A store that ignores Range sends the whole object.
        let mut at = if response.status() == StatusCode::PARTIAL_CONTENT { range.start } else { 0 };
        let parts = transport::body_of(response).map_ok(move |part| {
            let from = at;
            at += part.len() as u64;
            let [start, end] =
                [range.start, range.end].map(|edge| (edge.clamp(from, at) - from) as usize);
            (from, part.slice(start..end))
        });
        let wanted =
            parts.try_take_while(move |(from, _)| std::future::ready(Ok(*from < range.end)));
        Ok((info, wanted.map_ok(|(_, part)| part).boxed()))
    }

    async fn put(&self, key: &str, target: Target, size: u64, body: Body) -> Result<String> {
        let (call, condition) = match &target {
            Target::Object { headers, expect } => (
                Call { headers: borrowed(headers), ..self.call(Method::PUT, key)? },
                self.guard(Change::Put, key, expect).await?,
            ),
            Target::Part { upload, number } => {
                let mut call = self.upload_call(Method::PUT, key, upload)?;
                call.query.push(("partNumber", number.to_string()));
                (call, None)
            }
        };
        let call =
            Call { headers: [call.headers, Vec::from_iter(condition.clone())].concat(), ..call };
        let stored = self.learn(
            Change::Put,
            condition.is_some(),
            self.transport.send_body(&call, size, body).await,
        )?;
        unquoted(header(stored.headers(), "etag"))
    }

    async fn delete(&self, key: &str, expect: &Expect) -> Result<()> {
        let call = Call {
            headers: Vec::from_iter(self.guard(Change::Delete, key, expect).await?),
            ..self.call(Method::DELETE, key)?
        };
        match self.learn(Change::Delete, !call.headers.is_empty(), self.transport.send(&call).await)
        {
            Err(error) if error.code == Code::NoSuchKey && *expect == Expect::Anything => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    async fn list(&self, query: &Query<'_>) -> Result<Listing> {
        // The first may be the common prefix with which the last page ended.
        let mut asked = vec![
            ("list-type", "2".to_owned()),
            ("max-keys", MAX_KEYS.min(query.most + 1).to_string()),
        ];
        asked.extend(
            (!query.delimiter.is_empty()).then(|| ("delimiter", query.delimiter.to_owned())),
        );
        asked.extend(
            (!query.after.is_empty())
                .then(|| ("start-after", format!("{}{}", self.prefix, query.after))),
        );
        let mut token = None;
        // A store may answer with an empty page and a token.
        for _ in 0..MAX_KEYS {
            let page = self
                .page("ListBucketResult", query, [asked.clone(), Vec::from_iter(token)].concat())
                .await?;
            let mut found = Listing::default();
            for object in page.all("Contents") {
                found.objects.extend(
                    self.name_in(&page, object.field("Key"))
                        .filter(|key| !key.is_empty())
                        .zip(Some(listed_info(object)?)),
                );
            }
            found.prefixes.extend(
                page.all("CommonPrefixes")
                    .filter_map(|common| self.name_in(&page, common.field("Prefix"))),
            );
            let mut names = found.into_names();
            names.retain(|name, _| **name > *query.after);
            token = page
                .field("NextContinuationToken")
                .filter(|_| is_truncated(&page))
                .map(|token| ("continuation-token", token.to_owned()));
            if token.is_none() || !names.is_empty() {
                let next = names
                    .last_key_value()
                    .filter(|_| is_truncated(&page))
                    .map(|(name, _)| name.clone());
                return Ok(Listing::of(names, query.most, next));
            }
        }
        Err(unavailable("sends one empty page after another"))
    }

    async fn create_upload(&self, key: &str, headers: &Headers) -> Result<String> {
        let call = Call {
            query: vec![("uploads", String::new())],
            headers: borrowed(headers),
            ..self.call(Method::POST, key)?
        };
        let begun = self.transport.send_body(&call, 0, crate::body_of("")).await?;
        let begun = document(begun, "InitiateMultipartUploadResult").await?;
        begun.field("UploadId").map(str::to_owned).ok_or_else(|| unavailable("gives no UploadId"))
    }

    async fn complete_upload(
        &self,
        key: &str,
        upload: &str,
        parts: &[(u32, String)],
        expect: &Expect,
    ) -> Result<String> {
        let text = xml::document("CompleteMultipartUpload", |xml| {
            for (number, etag) in parts {
                xml.element("Part", |xml| _ = xml.text("PartNumber", number).text("ETag", etag));
            }
        });
        let headers = Vec::from_iter(self.guard(Change::Put, key, expect).await?);
        let call = Call { headers, ..self.upload_call(Method::POST, key, upload)? };
        let sent = self.transport.send_body(&call, text.len() as u64, crate::body_of(text)).await;
        let done = document(
            self.learn(Change::Put, !call.headers.is_empty(), sent)?,
            "CompleteMultipartUploadResult",
        )
        .await?;
        unquoted(done.field("ETag"))
    }

    async fn abort_upload(&self, key: &str, upload: &str) -> Result<()> {
        self.transport.send(&self.upload_call(Method::DELETE, key, upload)?).await.map(drop)
    }

    async fn list_parts(
        &self,
        key: &str,
        upload: &str,
        after: u32,
        most: usize,
    ) -> Result<(Vec<(u32, Info)>, bool)> {
        let mut call = self.upload_call(Method::GET, key, upload)?;
        call.query
            .extend([("part-number-marker", after.to_string()), ("max-parts", most.to_string())]);
        let page = document(self.transport.send(&call).await?, "ListPartsResult").await?;
        let part = |part: &xml::Element| {
            Some((part.field("PartNumber")?.trim().parse().ok()?, listed_info(part).ok()?))
        };
        Ok((page.all("Part").filter_map(part).collect(), is_truncated(&page)))
    }

    async fn list_uploads(&self, query: &Query<'_>, after_id: &str) -> Result<(Vec<Upload>, bool)> {
        let mut asked = vec![("uploads", String::new()), ("max-uploads", query.most.to_string())];
        asked.extend(
            (!query.after.is_empty())
                .then(|| ("key-marker", format!("{}{}", self.prefix, query.after))),
        );
        asked.extend((!after_id.is_empty()).then(|| ("upload-id-marker", after_id.to_owned())));
        let page = self.page("ListMultipartUploadsResult", query, asked).await?;
        let upload = |upload: &xml::Element| {
            let (key, id) =
                (self.name_in(&page, upload.field("Key"))?, upload.field("UploadId")?.to_owned());
            Some(Upload { key, id, began: time_in(upload, "Initiated") })
        };
        Ok((page.all("Upload").filter_map(upload).collect(), is_truncated(&page)))
    }

    /// In a URL, the two segments are steps through the path, which could lead out of the bucket.
    fn check_key(&self, key: &str) -> Result<()> {
        if key.split('/').any(|segment| matches!(segment, "." | "..")) {
            return Err(Code::InvalidArgument
                .because("in this bucket, no part of a key between slashes can be . or .."));
        }
        let too_long = || {
            Code::KeyTooLongError.because(format_args!(
                "with the origin's prefix, the key is over {MAX_KEY_BYTES} bytes"
            ))
        };
        (self.prefix.len() + key.len() <= MAX_KEY_BYTES).then_some(()).ok_or_else(too_long)
    }
}
