//! The `Objects` gRPC service.

use std::{
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use tidecache_api::v1::{self, objects_server::Objects};
use tidecache_bucket::{Check, Found, Manifest, Space, Summary};
use tidecache_s3::Hasher;
use tonic::{Request, Response, Status, Streaming};

use crate::{
    error::{Code, Result, to_status},
    home::Condition,
    manifests::Name,
    node::Node,
    objects::{MAX_KEYS, Query, Upload},
    s3::STALL_TIMEOUT,
};

pub struct Service(pub Arc<Node>);

fn summary_info(
    key: String,
    modified: SystemTime,
    Summary { size, etag }: Summary,
) -> v1::ObjectInfo {
    let modified_unix_ms =
        modified.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
    v1::ObjectInfo { key, size, etag, modified_unix_ms, headers: Default::default() }
}

fn info(manifest: &Manifest) -> v1::ObjectInfo {
    let summary = Summary { size: manifest.size(), etag: manifest.etag.clone() };
    let headers = manifest.headers.clone().into_iter().collect();
    v1::ObjectInfo {
        headers,
        ..summary_info(manifest.key.clone(), manifest.version.time(), summary)
    }
}

impl Service {
    async fn answer<Q, A, F>(&self, request: Request<Q>, run: impl FnOnce(Q) -> F) -> Reply<A>
    where
        F: Future<Output = Result<A>>,
    {
        run(request.into_inner()).await.map(Response::new).map_err(to_status)
    }

    fn name(&self, name: Option<v1::ObjectName>) -> Result<Name> {
        let v1::ObjectName { bucket, key } = name.unwrap_or_default();
        self.0.object(&bucket, key)
    }

    async fn send(&self, request: v1::GetObjectRequest) -> Result<<Self as Objects>::GetStream> {
        let v1::GetObjectRequest { name, offset, length, if_match } = request;
        let name = self.name(name)?;
        let manifest = self.0.head(&name).await?;
        if_match
            .map_or(Condition::Always, Condition::Matches)
            .check(&Found::new(manifest.clone(), true))?;
        let size = manifest.size();
        if offset > size {
            return Err(Code::InvalidRange
                .because(format_args!("the offset is past the object's {size} bytes")));
        }
        let first = v1::GetObjectResponse { info: Some(info(&manifest)), ..Default::default() };
        let data = self
            .0
            .download(name.0, manifest, offset..offset.saturating_add(length.unwrap_or(size)))
            .await?;
        let rest =
            data.map_ok(|data| v1::GetObjectResponse { info: None, data }).map_err(to_status);
        Ok(futures::stream::iter([Ok(first)]).chain(rest).boxed())
    }

    async fn receive(
        &self,
        mut messages: Streaming<v1::PutObjectRequest>,
    ) -> Result<v1::ObjectInfo> {
        let mut message = next(&mut messages).await?;
        let header = message
            .header
            .take()
            .ok_or_else(|| Code::InvalidRequest.because("the first message has no header"))?;
        let condition = match (header.if_match, header.if_absent) {
            (Some(_), true) => {
                return Err(
                    Code::InvalidRequest.because("if_match and if_absent exclude each other")
                );
            }
            (None, true) => Condition::Absent,
            (etag, false) => etag.map_or(Condition::Always, Condition::Matches),
        };
        let headers = header.headers.into_iter().collect();
        tidecache_s3::check_metadata(&headers)?;
        let (mut upload, mut hasher) =
            (Upload::begin(&self.0, self.name(header.name)?, header.size)?, Hasher::new(None));
        loop {
            let bytes = upload.bytes() + message.data.len() as u64;
            if let Some(size) =
                header.size.filter(|&size| bytes > size || (message.last && bytes < size))
            {
                return Err(Code::IncompleteBody.because(format_args!(
                    "the data is not the {size} bytes that the header says"
                )));
            }
            hasher.update(&message.data);
            upload.push(&message.data).await?;
            if message.last {
                break;
            }
            message = next(&mut messages).await?;
        }
        let digests = hasher.finish();
        if !message.md5.is_empty() && !message.md5.eq_ignore_ascii_case(&digests.etag()) {
            return Err(Code::BadDigest.because("the data does not match its MD5"));
        }
        Ok(info(
            &*upload
                .commit(&digests, Manifest { headers, ..Manifest::default() }, condition)
                .await?,
        ))
    }

    async fn page(&self, request: v1::ListObjectsRequest) -> Result<v1::ListObjectsResponse> {
        let v1::ListObjectsRequest { bucket, prefix, delimiter, after, limit } = &request;
        let most =
            Some(*limit as usize).filter(|most| (1..MAX_KEYS).contains(most)).unwrap_or(MAX_KEYS);
        let query = Query { space: Space::Objects, prefix, delimiter, after, most };
        let listing = self.0.list(self.0.bucket(bucket)?, &query).await?;
        let objects = listing
            .objects
            .into_iter()
            .map(|(key, time, summary)| summary_info(key, time, summary));
        Ok(v1::ListObjectsResponse {
            objects: objects.collect(),
            prefixes: listing.prefixes,
            next: listing.next.unwrap_or_default(),
        })
    }
}

async fn next(messages: &mut Streaming<v1::PutObjectRequest>) -> Result<v1::PutObjectRequest> {
    match tokio::time::timeout(STALL_TIMEOUT, messages.message()).await {
        Ok(Ok(Some(message))) => Ok(message),
        Ok(Ok(None)) => {
            Err(Code::IncompleteBody.because("the stream ended with no message marked last"))
        }
        Ok(Err(status)) => Err(Code::IncompleteBody.because(status.message())),
        Err(_) => {
            Err(Code::RequestTimeout.because(format_args!("no message came for {STALL_TIMEOUT:?}")))
        }
    }
}

type Reply<T> = std::result::Result<Response<T>, Status>;

#[tonic::async_trait]
impl Objects for Service {
    type GetStream = BoxStream<'static, std::result::Result<v1::GetObjectResponse, Status>>;

    async fn get(&self, request: Request<v1::GetObjectRequest>) -> Reply<Self::GetStream> {
        self.answer(request, |request| self.send(request)).await
    }

    async fn head(&self, request: Request<v1::ObjectName>) -> Reply<v1::ObjectInfo> {
        self.answer(request, |name| async {
            Ok(info(&*self.0.head(&self.name(Some(name))?).await?))
        })
        .await
    }

    async fn put(
        &self,
        request: Request<Streaming<v1::PutObjectRequest>>,
    ) -> Reply<v1::ObjectInfo> {
        self.answer(request, |messages| self.receive(messages)).await
    }

    async fn delete(&self, request: Request<v1::ObjectName>) -> Reply<v1::DeleteObjectResponse> {
        let delete =
            |name| async { self.0.delete(&self.name(Some(name))?, Condition::Always).await };
        Ok(self.answer(request, delete).await?.map(|()| v1::DeleteObjectResponse {}))
    }

    async fn list(
        &self,
        request: Request<v1::ListObjectsRequest>,
    ) -> Reply<v1::ListObjectsResponse> {
        self.answer(request, |request| self.page(request)).await
    }

    async fn repair(&self, request: Request<v1::RepairRequest>) -> Reply<v1::RepairResponse> {
        let repair = |v1::RepairRequest { bucket, quick }| async move {
            Ok(self
                .0
                .repair(self.0.bucket(&bucket)?, if quick { Check::Names } else { Check::Contents })
                .await)
        };
        self.answer(request, repair).await
    }
}
