//! The `Cache` gRPC service.

mod admission;
mod connections;
mod guard;
mod translate;
mod unguarded;

use std::{collections::VecDeque, sync::Arc};

use futures::{FutureExt, StreamExt, stream::BoxStream};
use tidecache_api::{
    GrpcResult,
    hop::BATCH_BYTES,
    limits::{MAX_BATCH_OPERATIONS, MAX_MESSAGE_BYTES},
    tenant::{TENANT_REMOVED, TenantId},
    v1::{
        self,
        cache_server::{Cache, CacheServer},
        operation, outcome,
    },
};
use tonic::{Extensions, Request, Response, Status, Streaming};

use self::translate::Verb;
pub use self::{
    admission::Admission,
    connections::{Connection, incoming},
    guard::Guarded,
    unguarded::Unguarded,
};
use crate::{Backend, Exchange};

/// The service over a backend. `buffer_bytes` bounds the large requests in progress at once.
pub fn cache_service<B: Backend>(
    backend: Arc<B>,
    buffer_bytes: usize,
) -> Admission<CacheServer<CacheService<B>>> {
    let server =
        CacheServer::new(CacheService(backend)).max_decoding_message_size(MAX_MESSAGE_BYTES);
    Admission::new(server, buffer_bytes)
}

/// See [`cache_service`].
pub struct CacheService<B>(Arc<B>);

fn exchange_for(call: &Extensions) -> Exchange {
    Exchange::of(call.get().copied().unwrap_or(TenantId::OWN))
}

/// Implements a call that is a batch of one, and fails as a whole.
macro_rules! unary {
    ($service:ident, $request:ident, $kind:ident) => {{
        // The extensions hold the request's share of the buffers.
        let (_, extensions, message) = $request.into_parts();
        let mut exchange = exchange_for(&extensions);
        let verb = translate::push(&mut exchange, Some(operation::Kind::$kind(message)));
        match translate::outcome(verb, exchange.next(&*$service.0).await, &mut 0) {
            outcome::Kind::$kind(response) => Ok(Response::new(response)),
            outcome::Kind::Failure(failure) => {
                Err(Status::new(failure.code.into(), failure.message))
            }
            _ => Err(Status::internal("the outcome does not match the operation")),
        }
    }};
}

#[tonic::async_trait]
impl<B: Backend> Cache for CacheService<B> {
    async fn get(&self, request: Request<v1::GetRequest>) -> GrpcResult<v1::GetResponse> {
        unary!(self, request, Get)
    }

    async fn put(&self, request: Request<v1::PutRequest>) -> GrpcResult<v1::PutResponse> {
        unary!(self, request, Put)
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> GrpcResult<v1::DeleteResponse> {
        unary!(self, request, Delete)
    }

    async fn compare_and_set(
        &self,
        request: Request<v1::CompareAndSetRequest>,
    ) -> GrpcResult<v1::CompareAndSetResponse> {
        unary!(self, request, CompareAndSet)
    }

    async fn batch(&self, request: Request<v1::BatchRequest>) -> GrpcResult<v1::BatchResponse> {
        let (_, extensions, batch) = request.into_parts();
        let mut exchange = exchange_for(&extensions);
        let verbs = push_batch(&mut exchange, batch);
        Ok(Response::new(respond(&*self.0, &mut exchange, verbs).await))
    }

    type PipelineStream = BoxStream<'static, Result<v1::BatchResponse, Status>>;

    async fn pipeline(
        &self,
        request: Request<Streaming<v1::BatchRequest>>,
    ) -> GrpcResult<Self::PipelineStream> {
        let exchange = exchange_for(request.extensions());
        let removal = self.0.clients().removal(exchange.tenant);
        let pipeline = Pipeline {
            backend: self.0.clone(),
            requests: request.into_inner().fuse(),
            exchange,
            batches: VecDeque::new(),
        };
        let responses = futures::stream::unfold(pipeline, |mut pipeline| async move {
            pipeline.next().await.map(|response| (response, pipeline))
        });
        let responses = responses.boxed().take_until(removal.boxed());
        // A stream that just ended would tell the client that all its batches had been answered.
        let responses = futures::stream::unfold(responses, |mut responses| async move {
            let removed = || Err(Status::permission_denied(TENANT_REMOVED));
            let response =
                responses.next().await.or_else(|| responses.take_result().map(|()| removed()));
            response.map(|response| (response, responses))
        });
        Ok(Response::new(responses.boxed()))
    }
}

struct Pipeline<B> {
    backend: Arc<B>,
    requests: futures::stream::Fuse<Streaming<v1::BatchRequest>>,
    exchange: Exchange,
    /// The batches in the exchange. An error ends the stream once those before it are answered.
    batches: VecDeque<Result<Vec<Verb>, Status>>,
}

impl<B: Backend> Pipeline<B> {
    async fn next(&mut self) -> Option<Result<v1::BatchResponse, Status>> {
        if self.batches.is_empty() {
            self.exchange.clear();
            // Every batch that has already arrived shares one trip to the cohorts.
            let mut next = self.requests.next().await;
            let mut operations = 0;
            while let Some(request) = next.take() {
                let verbs = request.map(|batch| push_batch(&mut self.exchange, batch));
                operations +=
                    verbs.as_ref().map_or(MAX_BATCH_OPERATIONS, |verbs| verbs.len().max(1));
                self.batches.push_back(verbs);
                if operations < MAX_BATCH_OPERATIONS && self.exchange.command_bytes() < BATCH_BYTES
                {
                    next = self.requests.next().now_or_never().flatten();
                }
            }
        }
        Some(match self.batches.pop_front()? {
            Ok(verbs) => Ok(respond(&*self.backend, &mut self.exchange, verbs).await),
            Err(status) => Err(status),
        })
    }
}

/// The codec has refused any batch that is too long.
fn push_batch(exchange: &mut Exchange, batch: v1::BatchRequest) -> Vec<Verb> {
    batch
        .operations
        .into_iter()
        .map(|operation| translate::push(exchange, operation.kind))
        .collect()
}

async fn respond(
    backend: &impl Backend,
    exchange: &mut Exchange,
    verbs: Vec<Verb>,
) -> v1::BatchResponse {
    let mut outcomes = Vec::with_capacity(verbs.len());
    let mut value_bytes = 0;
    for verb in verbs {
        let kind = translate::outcome(verb, exchange.next(backend).await, &mut value_bytes);
        outcomes.push(v1::Outcome { kind: Some(kind) });
    }
    v1::BatchResponse { outcomes }
}
