//! Load over gRPC.

use std::net::SocketAddr;

use anyhow::{Context, bail, ensure};
use tidecache_api::v1::{self, cache_client::CacheClient, operation::Kind, outcome};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::{
    key,
    server::{Connection, Request},
};
use crate::endpoint::{Endpoint, failed};
use tidecache_api::access;

fn get(number: u64) -> v1::GetRequest {
    v1::GetRequest { key: key(number).to_vec().into(), cache_only: false }
}

fn put(number: u64, request: &Request) -> v1::PutRequest {
    v1::PutRequest { key: key(number).to_vec().into(), value: request.value.clone(), ttl_ms: 0 }
}

pub struct Unary(CacheClient<access::Connection>);

impl Unary {
    pub async fn connect(address: SocketAddr) -> anyhow::Result<Self> {
        Endpoint::at(address).cache().await.map(Self)
    }
}

impl Connection for Unary {
    async fn round(&mut self, request: &Request, keys: &[u64]) -> anyhow::Result<u64> {
        match request.is_write {
            true => self.0.put(put(keys[0], request)).await.map(|_| 0),
            false => self.0.get(get(keys[0])).await.map(|read| u64::from(!read.get_ref().found)),
        }
        .map_err(failed)
    }
}

pub struct Pipeline {
    requests: mpsc::Sender<v1::BatchRequest>,
    responses: Streaming<v1::BatchResponse>,
}

impl Pipeline {
    pub async fn connect(address: SocketAddr) -> anyhow::Result<Self> {
        let (requests, stream) = mpsc::channel(1);
        let responses = Unary::connect(address)
            .await?
            .0
            .pipeline(ReceiverStream::new(stream))
            .await
            .map_err(failed)?;
        Ok(Self { requests, responses: responses.into_inner() })
    }
}

impl Connection for Pipeline {
    async fn round(&mut self, request: &Request, keys: &[u64]) -> anyhow::Result<u64> {
        let kind = |&number: &u64| {
            if request.is_write { Kind::Put(put(number, request)) } else { Kind::Get(get(number)) }
        };
        let operations =
            keys.iter().map(|number| v1::Operation { kind: Some(kind(number)) }).collect();
        self.requests.send(v1::BatchRequest { operations }).await?;
        let outcomes =
            self.responses.message().await.map_err(failed)?.context("the server hung up")?.outcomes;
        ensure!(outcomes.len() == keys.len(), "a batch has too few outcomes");
        outcomes.into_iter().try_fold(0, |misses, outcome| match outcome.kind {
            Some(outcome::Kind::Get(read)) => Ok(misses + u64::from(!read.found)),
            Some(outcome::Kind::Put(_)) => Ok(misses),
            other => bail!("the server said {other:?}"),
        })
    }
}
