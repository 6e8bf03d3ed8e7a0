//! What both front doors do with objects.

mod download;
mod list;
pub mod multipart;
mod upload;

use std::sync::Arc;

use tidecache_bucket::{Key, Manifest, Space};

pub use self::{
    download::Download,
    list::{Listing, MAX_KEYS, Query},
    upload::Upload,
};
use crate::{
    error::{Code, Result},
    home::Condition,
    manifests::Name,
    node::Node,
};

impl Node {
    pub fn object(&self, bucket: &str, key: String) -> Result<Name> {
        tidecache_s3::check_key(&key)?;
        Ok((self.bucket(bucket)?, Key { space: Space::Objects, name: key }))
    }

    pub async fn head(self: &Arc<Self>, name: &Name) -> Result<Arc<Manifest>> {
        let missing =
            || Code::NoSuchKey.because(format_args!("there is no object {:?}", name.1.name));
        self.lookup(name).await?.manifest.ok_or_else(missing)
    }

    pub async fn delete(self: &Arc<Self>, name: &Name, condition: Condition) -> Result<()> {
        self.commit(name, Manifest::tombstone(&name.1.name), condition).await.map(drop)
    }

    /// Commits a manifest that is no tombstone, and returns it with its version.
    async fn publish(
        self: &Arc<Self>,
        name: &Name,
        manifest: Manifest,
        condition: Condition,
    ) -> Result<Arc<Manifest>> {
        let committed = self.commit(name, manifest, condition).await?.manifest;
        committed.ok_or_else(|| Code::InternalError.because("the key's home stored no manifest"))
    }
}
