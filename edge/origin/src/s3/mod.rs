//! A bucket on an S3-compatible store.

mod answers;
mod refusal;
mod transport;

use std::{ops::Range, sync::Arc, time::Duration};

use http::Method;
use parking_lot::Mutex;
use tidecache_s3::xml;
use tokio::time::Instant;

use self::{
    answers::{
        header, is_truncated, lacks, listed_info, name_in, object_in, parsed, required_etag,
        time_in, token_in,
    },
    transport::{Call, Transport, body_of, document},
};
use crate::{
    Access, Code, Config, Content, Credentials, Download, Error, Expect, Headers, Info, Kind, Page,
    Promises, Query, Result, Store, Target, Upload,
};

const MAX_KEY_BYTES: usize = 1024;
const MAX_KEYS: usize = 1000;
/// After a 404 has been shown to be about a key, the bucket is taken to exist for this long.
const BUCKET_TRUSTED_FOR: Duration = Duration::from_secs(10);

pub struct S3 {
    transport: Transport,
    /// The prefix is empty, or ends with a slash.
    prefix: String,
    is_aws: bool,
    bucket_seen_at: Mutex<Option<Instant>>,
}

fn borrowed(headers: &Headers) -> Vec<(&str, String)> {
    headers.iter().map(|(name, value)| (&**name, value.clone())).collect()
}

fn condition(expect: &Expect) -> Option<(&'static str, String)> {
    match expect {
        Expect::Anything => None,
        Expect::Absent => Some(("if-none-match", "*".to_owned())),
        Expect::Etag(etag) => Some(("if-match", format!("\"{}\"", etag.trim_matches('"')))),
    }
}

/// For a call that needs no object, a bare 404 can only be about the bucket.
fn about_bucket(error: Error) -> Error {
    match error.code {
        Code::NoSuchKey => Error::misconfigured(
            Code::NoSuchBucket,
            format_args!("{error}; check the origin's url and endpoint"),
        ),
        _ => error,
    }
}

impl S3 {
    /// Without credentials, requests are not signed. `config.secret` is not read here.
    pub fn new(config: &Config, credentials: Option<Arc<dyn Credentials>>) -> Result<Self> {
        Self::reached_by(config, &Access::default(), credentials)
    }

    pub(crate) fn reached_by(
        config: &Config,
        access: &Access,
        credentials: Option<Arc<dyn Credentials>>,
    ) -> Result<Self> {
        let location = config.url.trim_start_matches("s3://");
        let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
        Ok(Self {
            transport: Transport::new(bucket, config, access, credentials)?,
            prefix: format!("{}/", prefix.trim_matches('/')).trim_start_matches('/').to_owned(),
            is_aws: config.endpoint.is_empty(),
            bucket_seen_at: Mutex::default(),
        })
    }

    fn call<'a>(&self, method: Method, key: &str) -> Result<Call<'a>> {
        self.check_key(key)?;
        let key = format!("{}{key}", self.prefix);
        Ok(Call { method, key, query: Vec::new(), headers: Vec::new() })
    }

    fn upload_call<'a>(&self, method: Method, key: &str, upload: &str) -> Result<Call<'a>> {
        Ok(Call { query: vec![("uploadId", upload.to_owned())], ..self.call(method, key)? })
    }

    /// Parameters with no value are left out, but for the first, which names the operation.
    async fn page(
        &self,
        root: &str,
        prefix: &str,
        operation: (&str, &str),
        mut query: Vec<(&str, String)>,
    ) -> Result<xml::Element> {
        query.retain(|(_, value)| !value.is_empty());
        query.extend([
            (operation.0, operation.1.to_owned()),
            ("prefix", format!("{}{prefix}", self.prefix)),
            ("encoding-type", "url".to_owned()),
        ]);
        let call = Call { method: Method::GET, key: String::new(), query, headers: Vec::new() };
        document(self.transport.send(call).await.map_err(about_bucket)?, root).await
    }

    fn marker(&self, after: &str) -> String {
        if after.is_empty() { String::new() } else { format!("{}{after}", self.prefix) }
    }

    /// A listed name as callers know it. The marker of the origin's own prefix has none.
    fn own_name(&self, name: &str) -> Option<String> {
        name.strip_prefix(&self.prefix).filter(|name| !name.is_empty()).map(str::to_owned)
    }
}

#[async_trait::async_trait]
impl Store for S3 {
    /// An answer to HEAD has no body, so it cannot tell an absent key from an absent bucket, or
    /// one refusal from another. A read of one byte is made to learn the code.
    async fn head(&self, key: &str) -> Result<Info> {
        let error = match self.transport.send(self.call(Method::HEAD, key)?).await {
            Ok(answer) => return Ok(object_in(answer.status(), answer.headers())?.0),
            Err(error) => error,
        };
        let has_bucket =
            self.bucket_seen_at.lock().is_some_and(|at| at.elapsed() < BUCKET_TRUSTED_FOR);
        if error.kind != Kind::Refused || (error.code == Code::NoSuchKey && has_bucket) {
            return Err(error);
        }
        match self.get(key, Some(0..1)).await {
            Err(cause) if cause.code == Code::NoSuchKey => {
                *self.bucket_seen_at.lock() = Some(Instant::now());
                Err(error)
            }
            Err(cause) if cause.code != Code::InvalidRange => Err(cause),
            _ => Err(error),
        }
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Download> {
        let range =
            range.map(|range| ("range", format!("bytes={}-{}", range.start, range.end - 1)));
        let call = Call { headers: Vec::from_iter(range), ..self.call(Method::GET, key)? };
        let answer = self.transport.send(call).await?;
        let (info, range) = object_in(answer.status(), answer.headers())?;
        Ok(Download { info, range, body: body_of(answer) })
    }

    async fn put(&self, key: &str, target: &Target, content: &Content) -> Result<String> {
        let mut call = self.call(Method::PUT, key)?;
        match target {
            Target::Object { headers, expect } => {
                call.headers = borrowed(headers);
                call.headers.extend(condition(expect));
            }
            Target::Part { upload, number } => {
                call.query = vec![("uploadId", upload.clone()), ("partNumber", number.to_string())];
            }
        }
        let answer = match (self.transport.send_body(call, content).await, target) {
            (sent, Target::Object { expect: Expect::Etag(_), .. } | Target::Part { .. }) => sent?,
            (sent, _) => sent.map_err(about_bucket)?,
        };
        required_etag(header(answer.headers(), "etag"))
    }

    async fn delete(&self, key: &str, expect: &Expect) -> Result<()> {
        let headers = Vec::from_iter(condition(expect));
        self.transport.send(Call { headers, ..self.call(Method::DELETE, key)? }).await.map(drop)
    }

    async fn list(&self, query: &Query<'_>, token: Option<&str>) -> Result<Page> {
        let asked = vec![
            ("max-keys", MAX_KEYS.min(query.most).to_string()),
            ("delimiter", query.delimiter.to_owned()),
            match token {
                Some(token) => ("continuation-token", token.to_owned()),
                None => ("start-after", self.marker(query.after)),
            },
        ];
        let page = self.page("ListBucketResult", query.prefix, ("list-type", "2"), asked).await?;
        let mut entries = Vec::new();
        for object in page.all("Contents") {
            let info = listed_info(object)?;
            let key = self.own_name(&name_in(&page, object, "Key")?);
            entries.extend(key.map(|key| (key, Some(info))));
        }
        for common in page.all("CommonPrefixes") {
            let prefix = self.own_name(&name_in(&page, common, "Prefix")?);
            entries.extend(prefix.map(|prefix| (prefix, None)));
        }
        let token = token_in(&page).map(str::to_owned);
        Ok(Page { entries, is_truncated: is_truncated(&page)?, token })
    }

    async fn create_upload(&self, key: &str, headers: &Headers) -> Result<String> {
        let call = Call {
            query: vec![("uploads", String::new())],
            headers: borrowed(headers),
            ..self.call(Method::POST, key)?
        };
        let answer =
            self.transport.send_body(call, &Content::of("")).await.map_err(about_bucket)?;
        let begun = document(answer, "InitiateMultipartUploadResult").await?;
        begun.field("UploadId").map(str::to_owned).ok_or_else(|| lacks("UploadId"))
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
        let headers = Vec::from_iter(condition(expect));
        let call = Call { headers, ..self.upload_call(Method::POST, key, upload)? };
        let answer = self.transport.send_body(call, &Content::of(text)).await?;
        required_etag(document(answer, "CompleteMultipartUploadResult").await?.field("ETag"))
    }

    async fn abort_upload(&self, key: &str, upload: &str) -> Result<()> {
        self.transport.send(self.upload_call(Method::DELETE, key, upload)?).await.map(drop)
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
        let page = document(self.transport.send(call).await?, "ListPartsResult").await?;
        let part = |part| Ok((parsed(part, "PartNumber")?, listed_info(part)?));
        Ok((page.all("Part").map(part).collect::<Result<_>>()?, is_truncated(&page)?))
    }

    async fn list_uploads(&self, query: &Query<'_>, after_id: &str) -> Result<(Vec<Upload>, bool)> {
        let asked = vec![
            ("max-uploads", query.most.to_string()),
            ("key-marker", self.marker(query.after)),
            ("upload-id-marker", after_id.to_owned()),
        ];
        let page =
            self.page("ListMultipartUploadsResult", query.prefix, ("uploads", ""), asked).await?;
        let mut uploads = Vec::new();
        for upload in page.all("Upload") {
            let id = parsed(upload, "UploadId")?;
            let key = self.own_name(&name_in(&page, upload, "Key")?);
            uploads.extend(key.map(|key| Upload { key, id, began: time_in(upload, "Initiated") }));
        }
        Ok((uploads, is_truncated(&page)?))
    }

    /// In a URL, `.` and `..` are steps through the path, which could lead out of the bucket.
    fn check_key(&self, key: &str) -> Result<()> {
        if key.split('/').any(|segment| matches!(segment, "." | "..")) {
            let reason = "in this bucket, no part of a key between slashes can be . or ..";
            return Err(Error::refused(Code::InvalidArgument, reason));
        }
        if self.prefix.len() + key.len() > MAX_KEY_BYTES {
            let reason = format!("with the origin's prefix, the key is over {MAX_KEY_BYTES} bytes");
            return Err(Error::refused(Code::KeyTooLongError, reason));
        }
        Ok(())
    }

    fn promises(&self) -> Promises {
        Promises { enforces_conditions: self.is_aws, lists_in_order: self.is_aws }
    }
}
