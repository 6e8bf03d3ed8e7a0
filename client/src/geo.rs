//! The linearizable store across sites.

use bytes::Bytes;
use tidecache_api::{
    access::{Connection, Dialer},
    v1::{GeoKey, GeoPutRequest, geo_client::GeoClient},
};

use crate::{Access, Error};

/// A connection to one site of a geo store. Cloning it is cheap.
#[derive(Clone)]
pub struct Geo(GeoClient<Connection>);

impl Geo {
    /// Connects to a coordinator of the site's cluster.
    pub async fn connect(endpoint: &str, access: &Access) -> Result<Self, Error> {
        Ok(Self(GeoClient::new(Dialer::new(endpoint, access)?.connect().await?)))
    }

    /// The value of the last write that any site had acknowledged before the call, or of a later
    /// one.
    pub async fn get(&self, key: impl Into<Bytes>) -> Result<Option<Bytes>, Error> {
        let read = self.0.clone().get(GeoKey { key: key.into() }).await?.into_inner();
        Ok(read.found.then_some(read.value))
    }

    pub async fn put(&self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Result<(), Error> {
        Ok(self
            .0
            .clone()
            .put(GeoPutRequest { key: key.into(), value: value.into() })
            .await
            .map(drop)?)
    }

    pub async fn delete(&self, key: impl Into<Bytes>) -> Result<(), Error> {
        Ok(self.0.clone().delete(GeoKey { key: key.into() }).await.map(drop)?)
    }
}
