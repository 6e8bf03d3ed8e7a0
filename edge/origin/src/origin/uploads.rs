//! Multipart uploads. An upload completes only once, so a completion can always be repeated.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tidecache_s3::Digests;

use super::{Origin, write::Write};
use crate::{Code, Expect, Headers, Info, Query, Result, Upload};

impl Origin {
    /// Returns the upload's id. An attempt whose answer was lost may leave an empty upload behind.
    pub async fn create_upload(&self, key: &str, headers: &Headers) -> Result<String> {
        self.retrier().for_write().run(|| self.store.create_upload(key, headers)).await
    }

    /// Takes each part's number and ETag, and returns the object's. A condition is treated as in
    /// [`Self::put`].
    pub async fn complete_upload(
        &self,
        key: &str,
        upload: &str,
        parts: &[(u32, String)],
        expect: &Expect,
    ) -> Result<String> {
        self.write(key, Write::Complete { upload, parts }, expect).await
    }

    pub async fn abort_upload(&self, key: &str, upload: &str) -> Result<()> {
        let may_have_happened = AtomicBool::new(false);
        let attempt = || async {
            match self.store.abort_upload(key, upload).await {
                Err(error)
                    if error.code == Code::NoSuchUpload && may_have_happened.load(Relaxed) =>
                {
                    Ok(())
                }
                outcome => outcome.inspect_err(|error| {
                    may_have_happened.fetch_or(error.may_have_happened(), Relaxed);
                }),
            }
        };
        self.repeat(attempt).await
    }

    /// Up to `most` parts after a number, and whether there are more.
    pub async fn list_parts(
        &self,
        key: &str,
        upload: &str,
        after: u32,
        most: usize,
    ) -> Result<(Vec<(u32, Info)>, bool)> {
        self.retrier().for_read().run(|| self.store.list_parts(key, upload, after, most)).await
    }

    /// The uploads that come after a key and an id, and whether there are more.
    pub async fn list_uploads(
        &self,
        query: &Query<'_>,
        after_id: &str,
    ) -> Result<(Vec<Upload>, bool)> {
        self.retrier().for_read().run(|| self.store.list_uploads(query, after_id)).await
    }

    /// Whether the object is made of these parts, and their upload has ended. The ETag alone could
    /// be that of an earlier upload of the same bytes.
    pub(super) async fn has_completed(
        &self,
        key: &str,
        upload: &str,
        parts: &[(u32, String)],
        object: &Info,
    ) -> Result<bool> {
        let etags = parts.iter().map(|(_, etag)| etag.trim_matches('"'));
        if object.etag != Digests::etag_of_parts(etags) {
            return Ok(false);
        }
        match self.list_parts(key, upload, 0, 1).await {
            Err(error) if error.code == Code::NoSuchUpload => Ok(true),
            listed => listed.map(|(parts, _)| parts.is_empty()),
        }
    }
}
