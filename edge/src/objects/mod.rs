//! What both front doors do with objects.

mod download;
mod front;
mod list;
pub mod multipart;
mod upload;
mod writer;

use std::sync::Arc;

use tidecache_bucket::Manifest;

pub use self::{
    download::{Download, Pending, in_parts},
    front::{Backing, Front, Object, is_worth_repeating, name_in},
    list::MAX_KEYS,
    upload::Upload,
    writer::{Write, Writer, Written},
};
use crate::{
    error::{Code, Result},
    home::{Change, Condition},
    manifests::Name,
    node::Node,
};

impl Node {
    async fn delete_manifest(self: &Arc<Self>, name: &Name, condition: Condition) -> Result<()> {
        let tombstone = Manifest::tombstone(&name.1.name);
        self.commit(name, Change::new(tombstone, condition)).await.map(drop)
    }

    /// Commits a manifest that is no tombstone, and returns it with its version.
    async fn publish(self: &Arc<Self>, name: &Name, change: Change) -> Result<Arc<Manifest>> {
        let committed = self.commit(name, change).await?.manifest;
        committed.ok_or_else(|| Code::InternalError.because("the key's home stored no manifest"))
    }
}
