//! A plain tonic server whose calls do nothing: the most that unary gRPC could give.

use tidecache_api::{
    GrpcResult,
    v1::{
        self,
        cache_server::{Cache, CacheServer},
    },
};
use tidecache_frontend::net;
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Server, server::TcpIncoming},
};

use crate::process;

pub async fn run() -> anyhow::Result<()> {
    let (listener, address) = net::bind("gRPC", ([127, 0, 0, 1], 0).into())?;
    process::print(format!("{address}\n"))?;
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    Ok(Server::builder().serve_with_incoming(CacheServer::new(Idle), incoming).await?)
}

struct Idle;

fn empty<T: Default>() -> GrpcResult<T> {
    Ok(Response::new(T::default()))
}

#[tonic::async_trait]
impl Cache for Idle {
    async fn get(&self, _: Request<v1::GetRequest>) -> GrpcResult<v1::GetResponse> {
        empty()
    }

    async fn put(&self, _: Request<v1::PutRequest>) -> GrpcResult<v1::PutResponse> {
        empty()
    }

    async fn delete(&self, _: Request<v1::DeleteRequest>) -> GrpcResult<v1::DeleteResponse> {
        empty()
    }

    async fn compare_and_set(
        &self,
        _: Request<v1::CompareAndSetRequest>,
    ) -> GrpcResult<v1::CompareAndSetResponse> {
        empty()
    }

    async fn batch(&self, _: Request<v1::BatchRequest>) -> GrpcResult<v1::BatchResponse> {
        empty()
    }

    type PipelineStream = futures::stream::Empty<Result<v1::BatchResponse, Status>>;

    async fn pipeline(
        &self,
        _: Request<Streaming<v1::BatchRequest>>,
    ) -> GrpcResult<Self::PipelineStream> {
        Ok(Response::new(futures::stream::empty()))
    }
}
