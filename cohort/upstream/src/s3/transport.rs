//! Signed requests to one bucket, with limits on how long they may go without progress.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures::{StreamExt, TryStreamExt};
use http::{HeaderName, HeaderValue, Method, StatusCode};
use http_body::Frame;
use http_body_util::StreamBody;
use parking_lot::Mutex;
use reqwest::{Client, Response};
use tidecache_s3::{Code, Error, Signer, escape_parameter, escape_path, xml};
use tidecache_secret::Secret;
use tokio::time::{Instant, sleep_until, timeout};

use crate::{Body, Config, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For the answer to a request, and then for each part of its body.
const STALL_TIMEOUT: Duration = Duration::from_secs(20);
/// A store may be long in storing a large body, or in joining parts.
const STORE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_IDLE_CONNECTIONS: usize = 64;
const MAX_DOCUMENT_BYTES: usize = 8 << 20;
const MAX_DOCUMENT_DEPTH: usize = 6;
const MAX_REASON_CHARS: usize = 200;

pub struct Transport {
    client: Client,
    /// The bucket's own URL.
    base: String,
    region: String,
    secret: Option<Secret<Signer>>,
}

/// A request without its body. The key is empty in one for the bucket.
pub struct Call<'a> {
    pub method: Method,
    pub key: String,
    pub query: Vec<(&'a str, String)>,
    pub headers: Vec<(&'a str, String)>,
}

fn credentials(secret: &Secret<Signer>) -> std::result::Result<Signer, String> {
    Ok(Signer {
        key_id: secret.word("AWS_ACCESS_KEY_ID")?,
        secret_key: secret.word("AWS_SECRET_ACCESS_KEY")?,
        token: secret.optional_word("AWS_SESSION_TOKEN")?,
    })
}

pub fn unavailable(reason: impl std::fmt::Display) -> Error {
    Code::ServiceUnavailable.because(format_args!("the origin {reason}"))
}

fn failed(error: reqwest::Error) -> Error {
    let error = error.without_url();
    let cause =
        std::iter::successors(Some(&error as &dyn std::error::Error), |&cause| cause.source())
            .last();
    unavailable(format_args!("cannot be reached: {}", cause.unwrap_or(&error)))
}

impl Transport {
    pub fn new(bucket: &str, config: &Config) -> Result<Self> {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        // A redirect or a proxy would send requests to a host that the spec does not name.
        let builder = Client::builder().redirect(reqwest::redirect::Policy::none()).no_proxy();
        let builder = builder
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .http1_only();
        let builder = if config.endpoint.starts_with("http://") {
            builder.tls_certs_only([])
        } else {
            builder
        };
        let endpoint = match config.endpoint.trim_end_matches('/') {
            "" => format!("https://s3.{}.amazonaws.com", config.region),
            given => given.to_owned(),
        };
        Ok(Self {
            client: builder.build().map_err(failed)?,
            base: format!("{endpoint}/{bucket}"),
            region: config.region.clone(),
            secret: config.secret.clone().map(|folder| Secret::new(folder, credentials)),
        })
    }

    fn request(&self, Call { method, key, query, headers }: &Call) -> Result<reqwest::Request> {
        let pairs: Vec<_> = query
            .iter()
            .map(|(name, value)| format!("{name}={}", escape_parameter(value)))
            .collect();
        let url = format!("{}/{}?{}", self.base, escape_path(key), pairs.join("&"));
        let url: reqwest::Url =
            url.trim_end_matches('?').parse().map_err(|error| Code::InvalidURI.because(error))?;
        let mut head = http::Request::builder().method(method).uri(url.as_str());
        for (name, value) in headers {
            let header = HeaderName::try_from(*name)
                .ok()
                .zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) = header.ok_or_else(|| {
                Code::InvalidArgument.because(format_args!("{name} is not a valid header"))
            })?;
            head = head.header(name, value);
        }
        let (mut head, ()) =
            head.body(()).map_err(|error| Code::InvalidURI.because(error))?.into_parts();
        if let Some(secret) = &self.secret {
            let signer = secret
                .get()
                .map_err(|reason| unavailable(format_args!("has no credentials: {reason}")))?;
            head = signer.sign(head, &self.region, SystemTime::now())?;
        }
        let mut request = reqwest::Request::new(head.method, url);
        *request.headers_mut() = head.headers;
        Ok(request)
    }

    /// A read is sent again once, which covers a pooled connection that was closed.
    pub async fn send(&self, call: &Call<'_>) -> Result<Response> {
        let attempt = async || {
            let sent = timeout(STALL_TIMEOUT, self.client.execute(self.request(call)?)).await;
            sent.map_err(|_| unavailable(format_args!("has not answered for {STALL_TIMEOUT:?}")))
        };
        let sent = match attempt().await? {
            Ok(response) if !response.status().is_server_error() => Ok(response),
            _ if call.method.is_safe() => attempt().await?,
            sent => sent,
        };
        checked(sent.map_err(failed)?).await
    }

    pub async fn send_body(&self, call: &Call<'_>, size: u64, body: Body) -> Result<Response> {
        let (mut request, progress) =
            (self.request(call)?, Arc::new(Mutex::new((Instant::now(), None))));
        let noted = progress.clone();
        let body = body
            .inspect(move |part| *noted.lock() = (Instant::now(), part.as_ref().err().cloned()));
        request.headers_mut().insert(http::header::CONTENT_LENGTH, size.into());
        let frames = sync_wrapper::SyncStream::new(body.map_ok(Frame::data));
        *request.body_mut() = Some(reqwest::Body::wrap(StreamBody::new(frames)));
        let stalled = async {
            while let deadline = { progress.lock().0 } + STORE_TIMEOUT
                && Instant::now() < deadline
            {
                sleep_until(deadline).await;
            }
        };
        let sent = tokio::select! {
            sent = self.client.execute(request) => sent,
            () = stalled => return Err(unavailable(format_args!("has taken nothing for {STORE_TIMEOUT:?}"))),
        };
        checked(sent.map_err(|error| progress.lock().1.take().unwrap_or_else(|| failed(error)))?)
            .await
    }
}

pub fn body_of(mut response: Response) -> Body {
    let stalled = |_| unavailable(format_args!("has sent nothing for {STALL_TIMEOUT:?}"));
    Box::pin(async_stream::try_stream! {
        while let Some(part) = timeout(STALL_TIMEOUT, response.chunk()).await.map_err(stalled)?.map_err(failed)? {
            yield part;
        }
    })
}

async fn text_of(response: Response) -> Result<Vec<u8>> {
    let (mut body, mut text) = (body_of(response), Vec::new());
    while let Some(part) = body.try_next().await? {
        text.extend_from_slice(&part);
        if text.len() > MAX_DOCUMENT_BYTES {
            return Err(unavailable("has sent over 8 MiB of XML"));
        }
    }
    Ok(text)
}

/// S3 can send an error under the status 200, once it has begun a long answer.
pub async fn document(response: Response, root: &str) -> Result<xml::Element> {
    let text = text_of(response).await?;
    xml::parse_nested(&text, root, MAX_DOCUMENT_DEPTH).map_err(|_| refusal(StatusCode::OK, &text))
}

async fn checked(response: Response) -> Result<Response> {
    match response.status() {
        status if status.is_success() => Ok(response),
        status => Err(refusal(status, &text_of(response).await.unwrap_or_default())),
    }
}

/// What concerns our own credentials or bucket is no fault of the client's, and is not passed on as one.
fn refusal(status: StatusCode, text: &[u8]) -> Error {
    let document = xml::parse(text, "Error").ok();
    let field = |name| document.as_ref().and_then(|document| document.field(name));
    let code = match (field("Code").and_then(Code::named), status.as_u16()) {
        (None, 404) if field("Code").is_none() => Code::NoSuchKey,
        (_, 409 | 412) => Code::PreconditionFailed,
        (_, 416) => Code::InvalidRange,
        (_, 501) => Code::NotImplemented,
        (
            Some(
                code @ (Code::NoSuchKey
                | Code::NoSuchUpload
                | Code::InvalidPart
                | Code::InvalidPartOrder
                | Code::EntityTooSmall
                | Code::EntityTooLarge
                | Code::KeyTooLongError
                | Code::MetadataTooLarge
                | Code::InvalidArgument
                | Code::SlowDown),
            ),
            _,
        ) => code,
        _ => Code::ServiceUnavailable,
    };
    let said =
        [field("Code").unwrap_or(status.as_str()), field("Message").unwrap_or_default()].join(": ");
    let said: String = said.trim_end_matches([':', ' ']).chars().take(MAX_REASON_CHARS).collect();
    code.because(format_args!("the origin answered {said}"))
}
