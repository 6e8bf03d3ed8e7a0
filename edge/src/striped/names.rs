//! The names under which objects, uploads and parts have their manifests.

use tidecache_bucket::{Id, Key, Space};

use crate::cache::BucketId;

pub type Name = (BucketId, Key);

pub fn name_in(bucket: BucketId, key: &str) -> Name {
    (bucket, Key { space: Space::Objects, name: key.to_owned() })
}

/// How the keys of uploads start, and those of parts.
pub const UPLOAD_PREFIX: &str = "u";
const PART_PREFIX: &str = "p";

pub fn upload_name(bucket: BucketId, upload: Id) -> Name {
    (bucket, Key { space: Space::Uploads, name: format!("{UPLOAD_PREFIX}{upload}") })
}

pub fn parts_prefix(upload: Id) -> String {
    format!("{PART_PREFIX}{upload}/")
}

pub fn part_name(bucket: BucketId, upload: Id, number: u32) -> Name {
    (bucket, Key { space: Space::Uploads, name: format!("{}{number:05}", parts_prefix(upload)) })
}
