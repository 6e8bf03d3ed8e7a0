//! Multipart uploads. An upload and each of its parts is a key of its own in [`Space::Uploads`],
//! and the object's manifest takes over the parts' pieces, so completing one copies nothing.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use futures::{StreamExt, TryStreamExt};
use tidecache_bucket::{Check, Checksum, Id, Key, Manifest, Space};
use tidecache_s3::{Algorithm, Digests};
use tidecache_upstream::{Listing, Query};

use crate::{
    error::{Code, Error, Result},
    home::Condition,
    manifests::Name,
    node::{BucketId, Node},
    upkeep::{Chore, FIRST_DELAY},
};

pub const MAX_PARTS: u32 = 10_000;
const MIN_PART_BYTES: u64 = 5 << 20;
const LOOKUPS_AT_ONCE: usize = 64;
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

pub fn no_such_upload() -> Error {
    Code::NoSuchUpload
        .because("there is no such upload for this key; it may have been completed or aborted")
}

/// A part that a client names when it completes an upload.
pub struct Chosen {
    pub number: u32,
    pub etag: String,
    pub checksum: Option<String>,
}

/// What a client says of the whole object.
pub struct Expected<'a> {
    pub size: Option<u64>,
    pub checksum: Option<(Algorithm, &'a str)>,
    pub condition: Condition,
}

impl Node {
    pub async fn create_upload(
        self: &Arc<Self>,
        object: &Name,
        headers: BTreeMap<String, String>,
        checksum: Option<Checksum>,
    ) -> Result<Id> {
        let id = Id::fresh();
        let upload = Some((id, object.1.name.clone()));
        let record = Manifest { headers, checksum, upload, ..Manifest::default() };
        self.publish(&upload_name(object.0, id), record, Condition::Always).await.map(|_| id)
    }

    pub async fn find_upload(self: &Arc<Self>, object: &Name, upload: Id) -> Result<Arc<Manifest>> {
        let record = self.lookup(&upload_name(object.0, upload)).await?.manifest;
        let is_for_it = |record: &Arc<Manifest>| {
            record.upload.as_ref().is_some_and(|(_, key)| *key == object.1.name)
        };
        record.filter(is_for_it).ok_or_else(no_such_upload)
    }

    /// The manifests of some keys, in order.
    pub async fn lookup_all(
        self: &Arc<Self>,
        names: Vec<Name>,
    ) -> Result<Vec<Option<Arc<Manifest>>>> {
        let lookups = futures::stream::iter(names)
            .map(|name| async move { Ok(self.lookup(&name).await?.manifest) });
        lookups.buffered(LOOKUPS_AT_ONCE).try_collect().await
    }

    /// The manifests in [`Space::Uploads`] on one page, and where the next starts.
    pub async fn list_records(
        self: &Arc<Self>,
        bucket: BucketId,
        prefix: &str,
        after: &str,
        most: usize,
    ) -> Result<(Vec<Arc<Manifest>>, Option<String>)> {
        let query = Query { prefix, delimiter: "", after, most };
        let Listing { objects, next, .. } =
            self.list_manifests(bucket, Space::Uploads, &query).await?;
        let names =
            objects.into_iter().map(|(name, ..)| (bucket, Key { space: Space::Uploads, name }));
        Ok((self.lookup_all(names.collect()).await?.into_iter().flatten().collect(), next))
    }

    pub async fn complete_upload(
        self: &Arc<Self>,
        object: &Name,
        upload: Id,
        chosen: &[Chosen],
        expected: Expected<'_>,
    ) -> Result<Arc<Manifest>> {
        let (_pin, began) = (self.pins.pin([upload]), Instant::now());
        let (record, current) = tokio::join!(self.find_upload(object, upload), self.lookup(object));
        let etag = Digests::etag_of_parts(chosen.iter().map(|part| part.etag.trim_matches('"')));
        let is_this = |old: &Arc<Manifest>| {
            old.etag == etag && old.upload.as_ref().is_some_and(|(id, _)| *id == upload)
        };
        let completed = match current?.manifest.filter(is_this) {
            // The client is trying again, and its first try may have reached too few origins.
            Some(_) => self.settle(object, Check::Names).await?.0.manifest.filter(is_this),
            None => None,
        };
        let manifest = match completed {
            Some(manifest) => manifest,
            None => {
                let record = record?;
                if !chosen.is_sorted_by(|a, b| a.number < b.number) {
                    return Err(
                        Code::InvalidPartOrder.because("the parts must be in ascending order")
                    );
                }
                let names = chosen.iter().map(|part| part_name(object.0, upload, part.number));
                let manifest = assemble(
                    &record,
                    etag.clone(),
                    chosen,
                    &self.lookup_all(names.collect()).await?,
                    &expected,
                )?;
                // An abort could have removed the parts by now.
                self.check_pins_are_seen(began.elapsed() > FIRST_DELAY / 2)?;
                self.publish(object, manifest, expected.condition).await?
            }
        };
        self.end_upload(object, upload).await.map(|()| manifest)
    }

    /// Its parts go a little later, but for any that the object has taken.
    pub async fn end_upload(self: &Arc<Self>, object: &Name, upload: Id) -> Result<()> {
        self.delete_manifest(&upload_name(object.0, upload), Condition::Always).await?;
        self.put_off(Chore::Parts { object: object.clone(), upload });
        Ok(())
    }
}

/// The object's manifest, if the parts are what the client says they are.
fn assemble(
    record: &Manifest,
    etag: String,
    chosen: &[Chosen],
    stored: &[Option<Arc<Manifest>>],
    expected: &Expected,
) -> Result<Manifest> {
    fn sum(part: &Manifest) -> &str {
        part.checksum.as_ref().map_or("", |checksum| &checksum.value)
    }
    let mut parts = Vec::new();
    for (Chosen { number, etag, checksum }, part) in chosen.iter().zip(stored) {
        let is_same = |part: &&Manifest| {
            part.etag == etag.trim_matches('"')
                && checksum.as_ref().is_none_or(|value| value == sum(part))
        };
        let invalid = || {
            Code::InvalidPart
                .because(format_args!("there is no part {number} with that ETag and checksum"))
        };
        let part = part.as_deref().filter(is_same).ok_or_else(invalid)?;
        if part.size() < MIN_PART_BYTES && parts.len() + 1 < chosen.len() {
            return Err(Code::EntityTooSmall
                .because(format_args!("part {number} is under 5 MiB, and not the last")));
        }
        parts.push(part);
    }
    // Without one from the start, a checksum of the whole can still be checked if all parts have it.
    let implied = expected.checksum.map(|(algorithm, _)| Checksum {
        algorithm: algorithm.name().to_owned(),
        composite: !algorithm.combines(),
        value: String::new(),
    });
    let mut checksum = record.checksum.clone().or(implied);
    if let Some(Checksum { algorithm, composite, value }) = &mut checksum {
        let sums: Vec<_> = parts.iter().map(|part| (sum(part), part.size())).collect();
        *value = Algorithm::named(algorithm)?.of_parts(*composite, &sums);
        let without_count = |value: &str| value.split('-').next().map(str::to_owned);
        if expected
            .checksum
            .is_some_and(|(_, claimed)| without_count(claimed) != without_count(value))
        {
            return Err(Code::BadDigest
                .because(format_args!("the parts do not match the object's {algorithm}")));
        }
    }
    let manifest = Manifest {
        etag,
        checksum,
        pieces: parts.iter().flat_map(|part| part.pieces.clone()).collect(),
        ..record.clone()
    };
    if let Some(size) = expected.size.filter(|&size| size != manifest.size()) {
        return Err(Code::InvalidRequest
            .because(format_args!("the parts have {} bytes, not {size}", manifest.size())));
    }
    Ok(manifest)
}
