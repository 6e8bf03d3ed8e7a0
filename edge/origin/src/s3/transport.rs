//! Signed requests to one bucket, with limits on how long they may go without progress.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use http_body::Frame;
use http_body_util::StreamBody;
use parking_lot::Mutex;
use reqwest::{Client, Response};
use tidecache_s3::{escape_parameter, escape_path, xml};
use tokio::time::{Instant, sleep_until, timeout};

use super::refusal::error_in;
use crate::{Access, Body, Code, Config, Content, Credentials, Error, Result, access::cause_of};

/// The time limit for the answer to a request, and then for each part of its body.
const STALL_TIMEOUT: Duration = Duration::from_secs(20);
/// A store may be long in storing a large body, or in joining parts.
const STORE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_DOCUMENT_BYTES: usize = 8 << 20;
const MAX_DOCUMENT_DEPTH: usize = 6;

pub struct Transport {
    client: Client,
    /// The bucket's own URL.
    base: String,
    region: String,
    credentials: Option<Arc<dyn Credentials>>,
}

/// A request without its body. The key is empty in one for the bucket.
pub struct Call<'a> {
    pub method: Method,
    pub key: String,
    pub query: Vec<(&'a str, String)>,
    pub headers: Vec<(&'a str, String)>,
}

/// Only a connection that was never made is sure to have carried nothing.
fn failed(error: reqwest::Error) -> Error {
    let is_connect = error.is_connect();
    let reason = format!("the origin cannot be reached: {}", cause_of(error));
    if is_connect { Error::not_done(reason) } else { Error::unknown(reason) }
}

fn stalled(what: &str, time: Duration) -> Error {
    Error::unknown(format_args!("the origin has {what} for {time:?}"))
}

impl Transport {
    pub fn new(
        bucket: &str,
        config: &Config,
        access: &Access,
        credentials: Option<Arc<dyn Credentials>>,
    ) -> Result<Self> {
        let endpoint = match config.endpoint.trim_end_matches('/') {
            "" => format!("https://s3.{}.amazonaws.com", config.region),
            given => given.to_owned(),
        };
        let base = match access.is_virtual_hosted {
            true => endpoint.replacen("://", &format!("://{bucket}."), 1),
            false => format!("{endpoint}/{bucket}"),
        };
        if access.is_virtual_hosted && reqwest::Url::parse(&base).is_err() {
            let reason = "virtualHosted needs an endpoint with a host name, not an address";
            return Err(Error::misconfigured(Code::InvalidArgument, reason));
        }
        Ok(Self {
            client: access.client(&endpoint)?,
            base,
            region: config.region.clone(),
            credentials,
        })
    }

    async fn request(
        &self,
        Call { method, key, query, headers }: Call<'_>,
    ) -> Result<reqwest::Request> {
        let invalid = |error: &dyn std::fmt::Display| Error::refused(Code::InvalidURI, error);
        let pairs: Vec<_> = query
            .iter()
            .map(|(name, value)| format!("{name}={}", escape_parameter(value)))
            .collect();
        let url = format!("{}/{}?{}", self.base, escape_path(&key), pairs.join("&"));
        let url: reqwest::Url = url.trim_end_matches('?').parse().map_err(|e| invalid(&e))?;
        let mut head = http::Request::builder().method(method).uri(url.as_str());
        for (name, value) in headers {
            let header =
                HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) = header.ok_or_else(|| {
                Error::refused(Code::InvalidArgument, format_args!("{name} is not a valid header"))
            })?;
            head = head.header(name, value);
        }
        let (mut head, ()) = head.body(()).map_err(|error| invalid(&error))?.into_parts();
        if let Some(credentials) = &self.credentials {
            let signed = credentials.signer().await?.sign(head, &self.region, SystemTime::now());
            head = signed.map_err(|error| Error::refused(error.code, error))?;
        }
        let mut request = reqwest::Request::new(head.method, url);
        *request.headers_mut() = head.headers;
        Ok(request)
    }

    pub async fn send(&self, call: Call<'_>) -> Result<Response> {
        let sent = timeout(STALL_TIMEOUT, self.client.execute(self.request(call).await?)).await;
        checked(sent.map_err(|_| stalled("not answered", STALL_TIMEOUT))?.map_err(failed)?).await
    }

    /// A put carries `Content-MD5`, which the signature covers. Every store checks that one, and
    /// Object Lock demands a checksum. Some stores would take it on a post for the whole object's.
    pub async fn send_body(&self, mut call: Call<'_>, content: &Content) -> Result<Response> {
        if call.method == Method::PUT {
            call.headers.push(("content-md5", BASE64.encode(content.md5().await?)));
        }
        let mut request = self.request(call).await?;
        // When the last part was taken, and why the content could not be read, if it could not.
        let progress = Arc::new(Mutex::new((Instant::now(), None)));
        let noted = progress.clone();
        let body = content
            .stream()
            .inspect(move |part| *noted.lock() = (Instant::now(), part.as_ref().err().cloned()));
        request.headers_mut().insert(http::header::CONTENT_LENGTH, content.size().into());
        let frames = sync_wrapper::SyncStream::new(body.map_ok(Frame::data));
        *request.body_mut() = Some(reqwest::Body::wrap(StreamBody::new(frames)));
        let silence = async {
            while let deadline = { progress.lock().0 } + STORE_TIMEOUT
                && Instant::now() < deadline
            {
                sleep_until(deadline).await;
            }
        };
        let sent = tokio::select! {
            biased;
            sent = self.client.execute(request) => sent,
            () = silence => return Err(stalled("taken nothing", STORE_TIMEOUT)),
        };
        let cause = |error| progress.lock().1.take().unwrap_or_else(|| failed(error));
        checked(sent.map_err(cause)?).await
    }
}

pub fn body_of(mut response: Response) -> Body {
    let silent = |_| stalled("sent nothing", STALL_TIMEOUT);
    Box::pin(async_stream::try_stream! {
        while let Some(part) = timeout(STALL_TIMEOUT, response.chunk()).await.map_err(silent)?.map_err(failed)? {
            yield part;
        }
    })
}

async fn text_of(response: Response) -> Result<Vec<u8>> {
    let mut body = body_of(response);
    let mut text = Vec::new();
    while let Some(part) = body.try_next().await? {
        text.extend_from_slice(&part);
        if text.len() > MAX_DOCUMENT_BYTES {
            return Err(Error::unknown("the origin has sent over 8 MiB of XML"));
        }
    }
    Ok(text)
}

/// S3 can send an error under the status 200, once it has begun a long answer.
pub async fn document(response: Response, root: &str) -> Result<xml::Element> {
    let text = text_of(response).await?;
    xml::parse_nested(&text, root, MAX_DOCUMENT_DEPTH)
        .map_err(|_| error_in(StatusCode::OK, &HeaderMap::new(), &text))
}

/// A 404 whose body is cut off could be about the bucket, so it is not taken for an absent key.
async fn checked(response: Response) -> Result<Response> {
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let headers = response.headers().clone();
    Err(error_in(status, &headers, &text_of(response).await?))
}
