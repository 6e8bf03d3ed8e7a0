//! The gRPC services: `Geo` for coordinators, and `Site` for other sites.

use std::sync::Arc;

use tidecache_api::{
    GrpcResult,
    internal::{self, Envelope},
    limits::{MAX_GEO_KEY_BYTES, MAX_GEO_VALUE_BYTES},
    v1::{self, GeoDone, GeoKey, GeoValue, geo_server::Geo},
};
use tidecache_geo::{Error, Got, decode, encode};
use tokio::time::Instant;
use tonic::{Request, Response, Status};

use crate::{
    site::{MAX_REQUESTS, Site},
    store::now,
};

pub struct Service(pub Arc<Site>);

impl Site {
    /// A write is `Some`, with no value for a delete.
    async fn run(&self, key: &[u8], write: Option<Option<&[u8]>>) -> Result<Got, Status> {
        let written_bytes = write.flatten().map_or(0, <[u8]>::len);
        for (what, bytes, limits) in [
            ("key", key.len(), 1..=MAX_GEO_KEY_BYTES),
            ("value", written_bytes, 0..=MAX_GEO_VALUE_BYTES),
        ] {
            if !limits.contains(&bytes) {
                return Err(Status::invalid_argument(format!(
                    "the {what} is {bytes} bytes; it must be from {} to {}",
                    limits.start(),
                    limits.end()
                )));
            }
        }
        let busy = |_| {
            Status::resource_exhausted(format!(
                "the site has its limit of {MAX_REQUESTS} requests in progress"
            ))
        };
        let _place = self.requests.try_acquire().map_err(busy)?;
        let began = Instant::now();
        let outcome = match write {
            Some(value) => self.client.put(key, value).await.map(|()| Got::default()),
            None => self.client.get(key).await,
        };
        if let (Ok(got), Some(plan)) = (&outcome, self.client.plans.for_key(key)) {
            let mut meters = self.meters.lock();
            let meter = meters.entry(plan.prefix.clone()).or_default();
            meter.count(
                write.is_some(),
                began.elapsed(),
                got.value.as_ref().map_or(written_bytes, Vec::len),
            );
            meter.one_round_reads += u64::from(got.took_one_round);
        }
        outcome.map_err(|error| match error {
            Error::NoGroup
                if self.wanted_groups().keys().any(|prefix| key.starts_with(prefix.as_bytes())) =>
            {
                Status::unavailable("the key's group has no plan yet")
            }
            Error::NoGroup => Status::not_found(error.to_string()),
            Error::Unavailable => Status::unavailable(error.to_string()),
        })
    }
}

#[tonic::async_trait]
impl Geo for Service {
    async fn get(&self, request: Request<GeoKey>) -> GrpcResult<GeoValue> {
        let value = self.0.run(&request.get_ref().key, None).await?.value;
        Ok(Response::new(GeoValue {
            found: value.is_some(),
            value: value.unwrap_or_default().into(),
        }))
    }

    async fn put(&self, request: Request<v1::GeoPutRequest>) -> GrpcResult<GeoDone> {
        self.0
            .run(&request.get_ref().key, Some(Some(&request.get_ref().value)))
            .await
            .map(|_| Response::new(GeoDone {}))
    }

    async fn delete(&self, request: Request<GeoKey>) -> GrpcResult<GeoDone> {
        self.0.run(&request.get_ref().key, Some(None)).await.map(|_| Response::new(GeoDone {}))
    }

    async fn status(&self, _: Request<v1::GeoStatusRequest>) -> GrpcResult<v1::GeoStatus> {
        Ok(Response::new(self.0.status()))
    }
}

fn opened<T: serde::de::DeserializeOwned>(request: &Request<Envelope>) -> Result<T, Status> {
    decode(&request.get_ref().body).map_err(|error| Status::invalid_argument(error.to_string()))
}

#[tonic::async_trait]
impl internal::site_server::Site for Service {
    async fn call(&self, request: Request<Envelope>) -> GrpcResult<Envelope> {
        let request = opened(&request)?;
        let reply =
            self.0.store().run(|replica, table| replica.handle(table, request, now())).await;
        Ok(Response::new(Envelope {
            body: encode(&reply.ok_or_else(|| Status::unavailable("its database has failed"))?)
                .into(),
        }))
    }

    async fn report(&self, request: Request<Envelope>) -> GrpcResult<Envelope> {
        Ok(Response::new(Envelope { body: encode(&self.0.report(&opened(&request)?)).into() }))
    }
}
