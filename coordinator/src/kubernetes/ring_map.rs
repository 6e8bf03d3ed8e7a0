//! The ring in a ConfigMap, whose `resourceVersion` gives the compare-and-swap.

use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, api::PostParams};
use tidecache_api::ring::Ring;
use tidecache_frontend::net::CONNECT_TIMEOUT;

use crate::{RingStore, StoreError};

const KEY: &str = "ring.json";

pub struct RingMap {
    api: Api<ConfigMap>,
    name: String,
    cluster_id: String,
    /// The ConfigMap as last loaded or saved.
    last: ConfigMap,
}

impl RingMap {
    pub(super) fn new(api: Api<ConfigMap>, name: String, cluster_id: &str) -> Self {
        Self { api, name, cluster_id: cluster_id.to_owned(), last: ConfigMap::default() }
    }
}

/// A range may be held while the ring is saved, so a slow API server counts as a failed one.
async fn promptly(
    call: impl Future<Output = kube::Result<ConfigMap>>,
) -> Result<ConfigMap, StoreError> {
    let result =
        tokio::time::timeout(2 * CONNECT_TIMEOUT, call).await.map_err(std::io::Error::from)?;
    Ok(result.map_err(Box::new)?)
}

impl RingStore for RingMap {
    async fn load(&mut self) -> Result<Option<Ring>, StoreError> {
        self.last = promptly(self.api.get(&self.name)).await?;
        if !tidecache_crds::pods::is_owned_by(&self.last.metadata, &self.cluster_id) {
            return Err(StoreError::OtherCluster);
        }
        let text = self.last.data.as_ref().and_then(|data| data.get(KEY));
        match text.map(|text| Ring::decode(text)).transpose()? {
            Some(ring) if ring.cluster_id() != self.cluster_id => Err(StoreError::OtherCluster),
            ring => Ok(ring),
        }
    }

    async fn save(&mut self, ring: &Ring) -> Result<(), StoreError> {
        let mut next = self.last.clone();
        next.data.get_or_insert_default().insert(KEY.to_owned(), ring.encode());
        self.last = promptly(self.api.replace(&self.name, &PostParams::default(), &next)).await?;
        Ok(())
    }
}
