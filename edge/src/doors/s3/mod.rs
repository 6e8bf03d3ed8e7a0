//! The S3 front door: runs each request's operation.
//!
//! To add an operation, name it in `tidecache_s3::Operation`, and add its arm to `Call::run_other`.

mod attributes;
mod buckets;
mod cors;
mod hosts;
mod listener;
mod multipart;
mod multipart_lists;
mod read;
mod response;
mod socket;
mod write;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use bytes::Bytes;
use http::{HeaderValue, Method, header};
use http_body_util::{BodyExt, combinators::BoxBody};
use tidecache_api::v1::WritePolicy;
use tidecache_bucket::{Budget, Permit};
use tidecache_frontend::Clients;
use tidecache_s3::{ChunkVerifier, Conditions, KeyPair, Operation, Payload, Request, xml};

pub use self::listener::serve;
use self::response::{Headers, RequestId, Response};
use crate::{
    bucket::Condition,
    config::Options,
    error::{Code, Result},
    transfer::STALL_TIMEOUT,
    write_back::{Buckets, ServedBucket},
};

/// 10,000 parts with checksums, or 1,000 of the longest keys.
const MAX_XML_BYTES: usize = 4 << 20;
const POLICY_HEADER: &str = "x-tidecache-write-policy";

/// A request's body. Its only error is that it was cut short.
type Body = BoxBody<Bytes, ()>;

pub struct S3 {
    buckets: Arc<Buckets>,
    clients: Clients,
    /// Documents are charged to this budget while they are parsed.
    receiving: Budget,
    options: Options,
    created_at: SystemTime,
    next_id: AtomicU64,
}

/// One request, once its sender is known.
struct Call {
    s3: Arc<S3>,
    id: RequestId,
    request: Request,
    verifier: Option<ChunkVerifier>,
    body: Body,
}

impl S3 {
    /// Requests' ids count up from `first_id`, which is to differ between cohorts.
    pub fn new(
        buckets: Arc<Buckets>,
        clients: Clients,
        receiving: Budget,
        options: Options,
        first_id: u64,
    ) -> Self {
        let created_at = options.created_at.unwrap_or_else(tidecache_machine::now);
        Self { buckets, clients, receiving, options, created_at, next_id: first_id.into() }
    }

    /// Answers one request, whether or not it came from a socket.
    pub async fn respond<B>(self: Arc<Self>, request: http::Request<B>) -> Response
    where
        B: http_body::Body<Data = Bytes> + Send + Sync + 'static,
    {
        let id = RequestId(self.next_id.fetch_add(1, Relaxed));
        let (head, body) = request.into_parts();
        let is_bucket = |name: &str| self.buckets.iter().any(|bucket| bucket.name == name);
        let request = hosts::request_of(head, &self.options.domains, is_bucket);
        let site = request.as_ref().ok().and_then(|request| self.allowed_site(request));
        let reply = match request {
            Ok(request) if request.method == Method::OPTIONS => {
                cors::preflight(&request, site.is_some())
            }
            Ok(request) => run(self, id, request, body.map_err(drop).boxed()).await,
            Err(error) => Err(error),
        };
        let mut reply = reply.unwrap_or_else(|error| response::failure(&error, id));
        site.into_iter().for_each(|site| cors::open_to(site, &mut reply));
        // A browser must not reuse for a page's `fetch` what it has kept from an `<img>`.
        reply.headers_mut().insert(header::VARY, HeaderValue::from_static("Origin"));
        reply.with("x-amz-request-id", id)
    }

    fn allowed_site(&self, request: &Request) -> Option<HeaderValue> {
        let site = request.headers.get(header::ORIGIN)?;
        let listed = self.options.buckets.get(&request.bucket).map(|it| &it.cors_origins[..]);
        let is_signed = !matches!(self.clients.credentials(), Ok(None));
        cors::allows(site, listed.unwrap_or_default(), is_signed).then(|| site.clone())
    }
}

async fn run(s3: Arc<S3>, id: RequestId, mut request: Request, body: Body) -> Result<Response> {
    let known = s3.clients.credentials().map_err(|reason| Code::InternalError.because(reason))?;
    let secret_keys =
        &Vec::from_iter(known.iter().flat_map(|known| &known.passwords).map(String::as_str));
    let keys = known.as_ref().map(|known| KeyPair { key_id: &known.username, secret_keys });
    let verifier =
        tidecache_s3::authenticate(&mut request, keys, SystemTime::now()).inspect_err(|error| {
            if matches!(error.code, Code::SignatureDoesNotMatch | Code::InvalidAccessKeyId) {
                s3.clients.count_refusal();
            }
        })?;
    let operation = Operation::of(&request)?;
    let _span =
        tidecache_frontend::traces::continuing(&request.headers, || format!("S3.{operation:?}"));
    let call = Call { s3, id, request, verifier, body };
    match operation {
        Operation::GetObject | Operation::HeadObject => call.get_object().await,
        // The other operations' futures are large, and would be moved about with every read's.
        _ => Box::pin(call.run_other(operation)).await,
    }
}

impl Call {
    async fn run_other(self, operation: Operation) -> Result<Response> {
        match operation {
            Operation::GetObject | Operation::HeadObject => self.get_object().await,
            Operation::GetObjectAttributes => self.object_attributes().await,
            Operation::ListBuckets => self.list_buckets(),
            Operation::CreateBucket => self.create_bucket(),
            Operation::HeadBucket => self.head_bucket(),
            Operation::GetBucketLocation => self.unset("LocationConstraint"),
            Operation::GetBucketVersioning => self.unset("VersioningConfiguration"),
            Operation::ListObjects(style) => self.list_objects(style).await,
            Operation::PutObject => self.put_object().await,
            Operation::CopyObject => self.copy_object().await,
            Operation::DeleteObject => self.delete_object().await,
            Operation::DeleteObjects => self.delete_objects().await,
            Operation::CreateMultipartUpload => self.create_upload().await,
            Operation::UploadPart => self.upload_part().await,
            Operation::UploadPartCopy => self.copy_part().await,
            Operation::ListParts => self.list_parts().await,
            Operation::ListMultipartUploads => self.list_uploads().await,
            Operation::CompleteMultipartUpload => self.complete_upload().await,
            Operation::AbortMultipartUpload => self.abort_upload().await,
        }
    }

    /// The bucket that the request names.
    fn bucket(&self) -> Result<&ServedBucket> {
        self.s3.buckets.get(&self.request.bucket)
    }

    fn write_policy(&self) -> Result<WritePolicy> {
        match self.request.header(POLICY_HEADER).map(str::to_ascii_lowercase).as_deref() {
            None => Ok(WritePolicy::Unspecified),
            Some("through" | "writethrough") => Ok(WritePolicy::Through),
            Some("around" | "writearound") => Ok(WritePolicy::Around),
            Some("back" | "writeback") => Ok(WritePolicy::Back),
            Some(_) => Err(Code::InvalidArgument
                .because(format_args!("{POLICY_HEADER} must be through, around or back"))),
        }
    }

    /// What a write's `If-Match` or `If-None-Match` asks.
    fn condition(&self) -> Result<Condition> {
        match Conditions::of(&self.request) {
            Conditions { matching: None, not_matching: Some("*"), .. } => Ok(Condition::Absent),
            Conditions { matching, not_matching: None, .. } => {
                Ok(matching.map_or(Condition::Always, |tags| Condition::Matches(tags.to_owned())))
            }
            _ => Err(Code::NotImplemented.because("a write takes If-Match, or If-None-Match: *")),
        }
    }

    fn payload(&mut self) -> Result<Payload> {
        Payload::new(&self.request, self.verifier.take())
    }

    /// The next bytes of the body, as they were sent.
    async fn input(&mut self) -> Result<Option<Bytes>> {
        match tokio::time::timeout(STALL_TIMEOUT, self.body.frame()).await {
            Ok(None) => Ok(None),
            Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
            Ok(Some(Err(()))) => Err(Code::IncompleteBody.because("the body ended early")),
            Err(_) => {
                Err(Code::RequestTimeout
                    .because(format_args!("no data came for {STALL_TIMEOUT:?}")))
            }
        }
    }

    /// The permit pays for the parsed elements, and is to be kept as long as they are.
    async fn document(&mut self, root: &str) -> Result<(xml::Element, Permit)> {
        let mut payload = self.payload()?;
        let mut text = Vec::new();
        let too_large = || Code::EntityTooLarge.because("the limit is 4 MiB of XML");
        let most_bytes = payload.declared_bytes().unwrap_or(MAX_XML_BYTES as u64);
        let most_bytes = Some(most_bytes as usize)
            .filter(|&bytes| bytes <= MAX_XML_BYTES)
            .ok_or_else(too_large)?;
        let permit = self
            .s3
            .receiving
            .take(most_bytes + xml::parsed_bytes(most_bytes))
            .await
            .map_err(crate::error::of_storage)?;
        while let Some(mut input) = self.input().await? {
            while !input.is_empty() {
                text.extend_from_slice(&payload.decode(&mut input)?);
            }
            if text.len() > most_bytes {
                return Err(too_large());
            }
        }
        payload.finish().and_then(|_| xml::parse(&text, root)).map(|document| (document, permit))
    }
}
