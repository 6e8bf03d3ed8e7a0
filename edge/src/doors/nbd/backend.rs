//! What the NBD door needs of the cohort.

use std::sync::Arc;

use futures::stream::BoxStream;
use tidecache_api::v1::{Attachment, volumes_server::Volumes};
use tidecache_bucket::Budget;
use tidecache_frontend::{Clients, keepers::KeeperClient};
use tonic::Status;

use crate::{keeper::LocalVolumes, reports::Reports, write_back::Buckets};

pub type Attachments = BoxStream<'static, Result<Attachment, Status>>;

pub struct Backend {
    pub buckets: Arc<Buckets>,
    pub clients: Clients,
    /// The volumes of the buckets that this cohort keeps.
    pub local: LocalVolumes,
    /// The way to any other keeper's volumes.
    pub remote: KeeperClient,
    pub receiving: Budget,
    pub reports: Arc<Reports>,
}

impl Backend {
    pub(super) fn service(&self, bucket: &str) -> &dyn Volumes<AttachStream = Attachments> {
        if self.local.0.keeps(bucket) { &self.local } else { &self.remote }
    }
}
