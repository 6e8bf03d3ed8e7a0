//! Completing a multipart upload. The object's manifest takes over the parts' pieces, so nothing is copied.

use std::sync::Arc;

use tidecache_bucket::{Check, Checksum, Id, Manifest};
use tidecache_s3::{Algorithm, Digests};

use super::StripedBucket;
use crate::{
    bucket::{ChosenPart, Completion},
    error::{Code, Result, of_storage},
    striped::{change::Change, names::Name, parts::Striped},
};

const MIN_PART_BYTES: u64 = 5 << 20;

impl StripedBucket {
    pub(super) async fn complete(
        &self,
        object: &Name,
        upload: Id,
        completion: &Completion,
    ) -> Result<Arc<Manifest>> {
        let Striped { catalog, pieces, .. } = &*self.striped;
        let chosen = &completion.parts;
        // However long it takes, the upload is not abandoned meanwhile.
        let _pin = pieces.pins.pin([upload]);
        let etag = Digests::etag_of_parts(chosen.iter().map(|part| part.etag.trim_matches('"')));
        let (record, earlier) = futures::join!(
            catalog.find_upload(object, upload),
            self.earlier_completion(object, upload, &etag)
        );
        let publish = async {
            let record = record?;
            if !chosen.is_sorted_by(|a, b| a.number < b.number) {
                return Err(Code::InvalidPartOrder.because("the parts must be in ascending order"));
            }
            let parts = Vec::from_iter(chosen.iter().map(|part| part.number));
            let stored = catalog.lookup_parts(object.0, upload, &parts).await?;
            let manifest = assemble(&record, etag.clone(), &stored, completion)?;
            let condition = completion.condition.clone();
            catalog.publish(object, Change { manifest, condition, parts }).await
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
        catalog.end_upload(object, upload).await.map(|()| manifest)
    }

    /// The object, if it is what completing this upload with these parts has made.
    async fn earlier_completion(
        &self,
        object: &Name,
        upload: Id,
        etag: &str,
    ) -> Result<Option<Arc<Manifest>>> {
        let is_this = |old: &Arc<Manifest>| {
            old.etag == etag && old.upload.as_ref().is_some_and(|(id, _)| *id == upload)
        };
        if self.striped.catalog.lookup(object).await?.manifest.filter(is_this).is_none() {
            return Ok(None);
        }
        // That try may have reached too few origins, or landed after its parts were removed.
        let settled = self.striped.catalog.settle(object, Check::Names).await?;
        let Some(manifest) = settled.found.manifest.filter(is_this) else { return Ok(None) };
        let is_broken = self.store().has_lost_pieces(&manifest).await.map_err(of_storage)?;
        Ok((!is_broken).then_some(manifest))
    }
}

/// The object's manifest, if the parts are what the client says they are.
fn assemble(
    record: &Manifest,
    etag: String,
    stored: &[Option<Arc<Manifest>>],
    Completion { parts: chosen, size, checksum: claimed, .. }: &Completion,
) -> Result<Manifest> {
    fn sum(part: &Manifest) -> &str {
        part.checksum.as_ref().map_or("", |checksum| &checksum.value)
    }
    let mut parts = Vec::new();
    for (ChosenPart { number, etag, checksum }, part) in chosen.iter().zip(stored) {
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
    let implied = claimed.as_ref().map(|(algorithm, _)| Checksum {
        algorithm: algorithm.name().to_owned(),
        composite: !algorithm.combines(),
        value: String::new(),
    });
    let mut checksum = record.checksum.clone().or(implied);
    if let Some(Checksum { algorithm, composite, value }) = &mut checksum {
        let sums: Vec<_> = parts.iter().map(|part| (sum(part), part.size())).collect();
        *value = Algorithm::named(algorithm)?.of_parts(*composite, &sums);
        let without_count = |value: &str| value.split('-').next().map(str::to_owned);
        if claimed
            .as_ref()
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
    if let Some(size) = size.clone()?.filter(|&size| size != manifest.size()) {
        return Err(Code::InvalidRequest
            .because(format_args!("the parts have {} bytes, not {size}", manifest.size())));
    }
    Ok(manifest)
}
