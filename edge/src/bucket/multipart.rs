//! The part of a bucket's interface that is for multipart uploads.

use std::time::SystemTime;

use tidecache_bucket::Checksum;
use tidecache_origin::{Headers, Query};
use tidecache_s3::Algorithm;

use super::write::{Condition, Writer};
use crate::error::Result;

pub const MAX_PARTS: u32 = 10_000;

/// What a request says in a header that not every bucket uses. If the header is not valid, only a
/// bucket that uses it refuses the request.
pub type IfUsed<T> = Result<T>;

#[tonic::async_trait]
pub trait Multipart: Send + Sync {
    /// Returns the upload's id, and the kind of checksum that the object will have. That is the one
    /// that was asked for, if the bucket stores checksums.
    async fn create_upload(
        &self,
        key: &str,
        headers: Headers,
        checksum: IfUsed<Option<Checksum>>,
    ) -> Result<(String, Option<Checksum>)>;

    /// Also returns the checksum that the upload wants of each part.
    async fn write_part(
        &self,
        key: &str,
        upload: &str,
        part: NewPart,
    ) -> Result<(Box<dyn Writer>, Option<Algorithm>)>;

    async fn complete_upload(
        &self,
        key: &str,
        upload: &str,
        completion: Completion,
    ) -> Result<Completed>;

    async fn abort_upload(&self, key: &str, upload: &str) -> Result<()>;

    /// Up to `most` of the parts whose numbers are above `after`.
    async fn list_parts(
        &self,
        key: &str,
        upload: &str,
        after: u32,
        most: usize,
    ) -> Result<PartsPage>;

    /// The uploads that come after the key in `query.after` and, for that key, after an id.
    async fn list_uploads(&self, query: &Query<'_>, after_id: &str) -> Result<UploadsPage>;
}

/// What a part says before its data.
pub struct NewPart {
    pub number: u32,
    pub size: Option<u64>,
    /// Whether the bytes may enter the cache on their way.
    pub caches: IfUsed<bool>,
}

/// A part that a client names when it completes an upload.
pub struct ChosenPart {
    pub number: u32,
    pub etag: String,
    pub checksum: Option<String>,
}

/// What a client says of the whole object when it completes an upload.
pub struct Completion {
    pub parts: Vec<ChosenPart>,
    pub size: IfUsed<Option<u64>>,
    pub checksum: Option<(Algorithm, String)>,
    pub condition: Condition,
}

pub struct Completed {
    pub etag: String,
    pub checksum: Option<Checksum>,
}

pub struct Part {
    pub number: Option<u32>,
    pub modified: SystemTime,
    pub etag: String,
    pub size: u64,
    pub checksum: Option<Checksum>,
}

pub struct PartsPage {
    pub parts: Vec<Part>,
    pub has_more: bool,
    /// The number after which the next page starts.
    pub next: Option<u32>,
    /// The kind of checksum that the upload was created with.
    pub checksum: Option<Checksum>,
}

pub struct UploadsPage {
    /// Each entry is a key with its upload's id and start, or a common prefix with neither.
    pub entries: Vec<(String, Option<(String, SystemTime)>)>,
    pub has_more: bool,
}
