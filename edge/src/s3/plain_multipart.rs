//! Multipart uploads to a bucket that is cached as it is. They are the origin's own, under any policy.

use std::sync::Arc;

use http::StatusCode;
use tidecache_origin::{Change, Target};

use super::{
    Call,
    multipart::chosen_parts,
    reply::{self, Reply},
};
use crate::{
    error::Result,
    objects::Writer,
    plain::{Plain, PlainWriter},
};

impl Call {
    pub(super) fn origins_upload_id(&self) -> &str {
        self.request.parameter("uploadId").unwrap_or_default()
    }

    fn check_writable(&self) -> Result<()> {
        self.node.front(&self.request.bucket)?.check_writable(&self.request.key)
    }

    pub(super) async fn create_plain_upload(self, plain: &Plain) -> Result<Reply> {
        self.check_writable()?;
        let headers = tidecache_s3::metadata_of(&self.request)?;
        let id = plain.watch(plain.origin.create_upload(&self.request.key, &headers)).await?;
        Ok(self.upload_begun(id))
    }

    pub(super) async fn plain_part(&self, plain: &Arc<Plain>, size: Option<u64>) -> Result<Writer> {
        self.check_writable()?;
        let number = self.part_number()?;
        let target = Target::Part { upload: self.origins_upload_id().to_owned(), number };
        Ok(Writer::Plain(
            PlainWriter::begin(&self.node, plain, &self.request.key, size, target, false)
                .await?
                .into(),
        ))
    }

    pub(super) async fn complete_plain_upload(mut self, plain: Arc<Plain>) -> Result<Reply> {
        self.check_writable()?;
        // Each part's own checksum has been verified. The origin is not given them.
        let condition = self.condition()?;
        let _ = self.take_object_checksum()?;
        let (document, _permit) = self.document("CompleteMultipartUpload").await?;
        let parts: Vec<_> =
            chosen_parts(&document)?.into_iter().map(|part| (part.number, part.etag)).collect();
        reply::eventually(async move {
            let key = &self.request.key;
            self.node.flush_before(self.node.front(&plain.name)?, key).await?;
            let expect = plain.expectation(key, condition, |_| Change::Complete).await?;
            let etag = plain
                .watch(plain.origin.complete_upload(key, self.origins_upload_id(), &parts, &expect))
                .await;
            self.node.announce_change(&plain, key).await;
            Ok(self.upload_completed(&etag?, None))
        })
        .await
    }

    pub(super) async fn abort_plain_upload(self, plain: &Plain) -> Result<Reply> {
        plain.watch(plain.origin.abort_upload(&self.request.key, self.origins_upload_id())).await?;
        Ok(reply::empty(StatusCode::NO_CONTENT))
    }
}
