//! Multipart uploads. An upload and each of its parts is a key of its own in [`Space::Uploads`],
//! and the object's manifest takes over the parts' pieces, so completing one copies nothing.

use std::{collections::BTreeMap, sync::Arc};

use futures::{StreamExt, TryStreamExt};
use tidecache_bucket::{Check, Checksum, Id, Key, Manifest, Piece, Space};
use tidecache_s3::{Algorithm, Digests, Hasher};
use tidecache_upstream::{Listing, Query};

use super::Upload;
use crate::{
    error::{Code, Error, Result, of_storage},
    home::{Change, Condition},
    manifests::Name,
    node::{BucketId, Node},
    upkeep::Chore,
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
        // The record is an empty object, whose placeholder tells it from a late copy.
        let empty = Upload::begin(self, upload_name(object.0, id), Some(0), false)?;
        empty.commit(&Hasher::new(None).finish(), record, Condition::Always).await.map(|_| id)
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
        // However long it takes, the upload is not abandoned meanwhile.
        let _pin = self.pins.pin([upload]);
        let etag = Digests::etag_of_parts(chosen.iter().map(|part| part.etag.trim_matches('"')));
        let (record, earlier) = futures::join!(
            self.find_upload(object, upload),
            self.earlier_completion(object, upload, &etag)
        );
        let publish = async {
            let record = record?;
            if !chosen.is_sorted_by(|a, b| a.number < b.number) {
                return Err(Code::InvalidPartOrder.because("the parts must be in ascending order"));
            }
            let parts = Vec::from_iter(chosen.iter().map(|part| part.number));
            let stored = self.lookup_parts(object.0, upload, &parts).await?;
            let manifest = assemble(&record, etag.clone(), chosen, &stored, &expected)?;
            self.publish(object, Change { manifest, condition: expected.condition, parts }).await
        };
        let manifest = match earlier? {
            Some(manifest) => manifest,
            None => match publish.await {
                // The client may have sent the request again while its first try was under way.
                Err(error) if error.code == Code::NoSuchUpload => {
                    self.earlier_completion(object, upload, &etag).await?.ok_or(error)?
                }
                published => published?,
            },
        };
        self.end_upload(object, upload).await.map(|()| manifest)
    }

    /// The object, if it is what completing this upload with these parts has made.
    async fn earlier_completion(
        self: &Arc<Self>,
        object: &Name,
        upload: Id,
        etag: &str,
    ) -> Result<Option<Arc<Manifest>>> {
        let is_this = |old: &Arc<Manifest>| {
            old.etag == etag && old.upload.as_ref().is_some_and(|(id, _)| *id == upload)
        };
        if self.lookup(object).await?.manifest.filter(is_this).is_none() {
            return Ok(None);
        }
        // That try may have reached too few origins, or landed after its parts were removed.
        let settled = self.settle(object, Check::Names).await?;
        let Some(manifest) = settled.found.manifest.filter(is_this) else { return Ok(None) };
        let is_broken =
            self.store(object.0).has_lost_pieces(&manifest).await.map_err(of_storage)?;
        Ok((!is_broken).then_some(manifest))
    }

    async fn lookup_parts(
        self: &Arc<Self>,
        bucket: BucketId,
        upload: Id,
        numbers: &[u32],
    ) -> Result<Vec<Option<Arc<Manifest>>>> {
        let names = numbers.iter().map(|&number| part_name(bucket, upload, number));
        self.lookup_all(names.collect()).await
    }

    /// For the object's home, under the key's lock: the upload is open, and its parts with these
    /// numbers still have these pieces. A cohort of the first release gives no numbers.
    pub async fn check_parts(
        self: &Arc<Self>,
        object: &Name,
        upload: Id,
        numbers: &[u32],
        pieces: &[Piece],
    ) -> Result<()> {
        let parts = self.lookup_parts(object.0, upload, numbers).await?;
        self.find_upload(object, upload).await?;
        let current = parts.iter().flatten().flat_map(|part| &part.pieces).map(|piece| piece.id);
        if numbers.is_empty() || current.eq(pieces.iter().map(|piece| piece.id)) {
            return Ok(());
        }
        Err(Code::InvalidPart.because("a part was uploaded again during the completion"))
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
