//! The `Objects` gRPC service.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use tidecache_api::{
    GrpcResult,
    v1::{self, WritePolicy, objects_server::Objects},
};
use tidecache_bucket::Check;
use tidecache_s3::{Conditions, Hasher};
use tidecache_upstream::{Headers, Info, Query};
use tonic::{Request, Response, Status, Streaming};

use crate::{
    bucket::{Condition, MAX_KEYS, Written, is_worth_repeating},
    error::{Code, Result, to_status},
    transfer::STALL_TIMEOUT,
    wire,
    write_back::{Buckets, Write},
};

pub struct Service(pub Arc<Buckets>);

impl Service {
    async fn answer<Q, A, F>(&self, request: Request<Q>, run: impl FnOnce(Q) -> F) -> GrpcResult<A>
    where
        F: Future<Output = Result<A>>,
    {
        run(request.into_inner()).await.map(Response::new).map_err(to_status)
    }

    async fn send(&self, request: v1::GetObjectRequest) -> Result<<Self as Objects>::GetStream> {
        let v1::GetObjectRequest { name, offset, length, if_match } = request;
        let v1::ObjectName { bucket, key } = name.unwrap_or_default();
        let mut attempt = 1;
        let (data, object) = loop {
            let object = self.0.get(&bucket)?.open(&key, Some(offset)).await?;
            let size = object.info.size;
            if if_match.as_ref().is_some_and(|tags| !Conditions::lists(tags, &object.info.etag)) {
                return Err(Code::PreconditionFailed.because("the object has another ETag"));
            }
            if offset > size {
                return Err(Code::InvalidRange
                    .because(format_args!("the offset is past the object's {size} bytes")));
            }
            match object.download(offset..offset.saturating_add(length.unwrap_or(size))).await {
                Err(error) if is_worth_repeating(&error, attempt) => attempt += 1,
                data => break (data?, object),
            }
        };
        let first = v1::GetObjectResponse {
            info: Some(wire::info(key, object.info)),
            ..Default::default()
        };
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
        let headers: Headers = header.headers.into_iter().collect();
        let name = header.name.unwrap_or_default();
        tidecache_s3::check_metadata(&headers)?;
        let policy = WritePolicy::try_from(header.write_policy).map_err(|error| {
            Code::InvalidArgument.because(format_args!("write_policy: {error}"))
        })?;
        let write = Write { size: header.size, headers: headers.clone(), condition, policy };
        let mut writer = self.0.get(&name.bucket)?.write(&name.key, write).await?;
        let mut hasher = Hasher::new(None);
        let mut bytes = 0;
        loop {
            bytes += message.data.len() as u64;
            if let Some(size) =
                header.size.filter(|&size| bytes > size || (message.last && bytes < size))
            {
                return Err(Code::IncompleteBody.because(format_args!(
                    "the data is not the {size} bytes that the header says"
                )));
            }
            hasher.update(&message.data);
            writer.push(std::mem::take(&mut message.data)).await?;
            if message.last {
                break;
            }
            message = next(&mut messages).await?;
        }
        let digests = hasher.finish();
        if !message.md5.is_empty() && !message.md5.eq_ignore_ascii_case(&digests.etag()) {
            return Err(Code::BadDigest.because("the data does not match its MD5"));
        }
        let Written { etag, modified, .. } = writer.finish(&digests).await?;
        Ok(wire::info(name.key, Info { size: bytes, etag, modified, headers }))
    }

    async fn page(&self, request: v1::ListObjectsRequest) -> Result<v1::ListObjectsResponse> {
        let v1::ListObjectsRequest { bucket, prefix, delimiter, after, limit } = &request;
        let most =
            Some(*limit as usize).filter(|most| (1..MAX_KEYS).contains(most)).unwrap_or(MAX_KEYS);
        let listing = self.0.get(bucket)?.list(&Query { prefix, delimiter, after, most }).await?;
        let objects = listing.objects.into_iter().map(|(key, info)| wire::info(key, info));
        Ok(v1::ListObjectsResponse {
            objects: objects.collect(),
            prefixes: listing.prefixes,
            next: listing.next.map(|cursor| cursor.to_marker()).unwrap_or_default(),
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

#[tonic::async_trait]
impl Objects for Service {
    type GetStream = BoxStream<'static, std::result::Result<v1::GetObjectResponse, Status>>;

    async fn get(&self, request: Request<v1::GetObjectRequest>) -> GrpcResult<Self::GetStream> {
        self.answer(request, |request| self.send(request)).await
    }

    async fn head(&self, request: Request<v1::ObjectName>) -> GrpcResult<v1::ObjectInfo> {
        self.answer(request, |v1::ObjectName { bucket, key }| async move {
            self.0.get(&bucket)?.open(&key, None).await.map(|object| wire::info(key, object.info))
        })
        .await
    }

    async fn put(
        &self,
        request: Request<Streaming<v1::PutObjectRequest>>,
    ) -> GrpcResult<v1::ObjectInfo> {
        self.answer(request, |messages| self.receive(messages)).await
    }

    async fn delete(
        &self,
        request: Request<v1::ObjectName>,
    ) -> GrpcResult<v1::DeleteObjectResponse> {
        let delete = |v1::ObjectName { bucket, key }| async move {
            self.0.get(&bucket)?.delete(&key, Condition::Always, WritePolicy::Unspecified).await
        };
        Ok(self.answer(request, delete).await?.map(|()| v1::DeleteObjectResponse {}))
    }

    async fn list(
        &self,
        request: Request<v1::ListObjectsRequest>,
    ) -> GrpcResult<v1::ListObjectsResponse> {
        self.answer(request, |request| self.page(request)).await
    }

    async fn flush(&self, request: Request<v1::FlushRequest>) -> GrpcResult<v1::FlushResponse> {
        let flush = |v1::FlushRequest { bucket }| async move { self.0.get(&bucket)?.flush().await };
        Ok(self.answer(request, flush).await?.map(|()| v1::FlushResponse {}))
    }

    async fn repair(&self, request: Request<v1::RepairRequest>) -> GrpcResult<v1::RepairResponse> {
        let repair = |v1::RepairRequest { bucket, quick }| async move {
            let check = if quick { Check::Names } else { Check::Contents };
            self.0.get(&bucket)?.stored().repair(check).await
        };
        self.answer(request, repair).await
    }
}
