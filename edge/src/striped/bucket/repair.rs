//! A repair pass: rebuilds what is missing or corrupt, and removes what nothing refers to.
//!
//! A piece is stray only if it was below the bucket's floor and unpinned when the pass began, and
//! then no manifest on any origin named it. Uploads are read before objects, so a piece that passes
//! from one to the other is seen at least once.

use std::{collections::BTreeMap, fmt::Display, sync::OnceLock, time::Duration};

use foldhash::HashMap;
use futures::StreamExt;
use parking_lot::Mutex;
use tidecache_api::v1::RepairResponse;
use tidecache_bucket::{Check, Counted, Cursor, Id, Key, Listed, Manifest, Piece, Space, Stripe};

use super::live_pieces::LivePieces;
use crate::{
    bucket::Condition,
    cache::BucketId,
    error::{Code, Error, Result, of_storage},
    striped::{
        catalog::Fence,
        change::Change,
        names::{Name, UPLOAD_PREFIX, name_in},
        parts::Striped,
    },
};

const KEYS_AT_ONCE: usize = 8;
const STRIPES_AT_ONCE: usize = 2;
const MAX_PROBLEMS: usize = 20;
/// With more incomplete stripes than this, every stripe is read.
const MAX_SUSPECTS: usize = 200_000;
/// Further uploads wait for a later pass to be aborted.
const MAX_UPLOADS: usize = 10_000;

struct Pass<'a> {
    striped: &'a Striped,
    bucket: BucketId,
    check: Check,
    abandon_after: Duration,
    /// Which chunks the incomplete stripes have. `None` suspects every stripe.
    suspects: Option<HashMap<(Id, u32), u64>>,
    findings: Mutex<Findings>,
}

struct Findings {
    outcome: RepairResponse,
    kept: LivePieces,
    /// Every manifest on every origin has been taken into account.
    is_complete: bool,
    uploads: BTreeMap<Id, Upload>,
}

struct Upload {
    key: String,
    newest_record: Id,
    is_open: bool,
}

/// Aborts the uploads that have had no new part for `abandon_after`. Only one pass may run at a time.
pub async fn run(
    striped: &Striped,
    bucket: BucketId,
    check: Check,
    abandon_after: Duration,
) -> RepairResponse {
    let findings = Mutex::new(Findings {
        outcome: RepairResponse::default(),
        kept: LivePieces::new(),
        is_complete: true,
        uploads: BTreeMap::new(),
    });
    let mut pass = Pass { striped, bucket, check, abandon_after, suspects: None, findings };
    if let Err(error) = pass.run().await {
        pass.note(error);
    }
    pass.findings.into_inner().outcome
}

impl Pass<'_> {
    async fn run(&mut self) -> Result<()> {
        let store = self.striped.stores.get(self.bucket);
        store.prepare().await;
        // Without a fence nothing is swept, and all else is still repaired.
        let fence = self.striped.catalog.fence(self.bucket).await;
        if self.check == Check::Names {
            self.suspects = self.find_suspects().await?;
        }
        self.visit_all(Space::Uploads).await?;
        self.visit_all(Space::Objects).await?;
        if !self.findings.get_mut().is_complete {
            return Err(Code::ServiceUnavailable
                .because("garbage stays until every manifest can be read on every origin"));
        }
        store.mark_filled().await.map_err(of_storage)?;
        self.end_abandoned_uploads().await?;
        let unfenced = |error: Error| error.code.because(format_args!("garbage stays: {error}"));
        self.sweep(fence.map_err(unfenced)?).await
    }

    fn note(&self, problem: impl Display) {
        let problem = problem.to_string();
        let outcome = &mut self.findings.lock().outcome;
        if !outcome.problems.contains(&problem) {
            outcome.problems.push(problem);
            outcome.has_more_problems = outcome.problems.len() > MAX_PROBLEMS;
            outcome.problems.truncate(MAX_PROBLEMS);
        }
    }

    async fn find_suspects(&self) -> Result<Option<HashMap<(Id, u32), u64>>> {
        let mut suspects = HashMap::default();
        let mut cursor = Some(Cursor::default());
        while let Some(from) = cursor {
            let census =
                self.striped.stores.get(self.bucket).census(from).await.map_err(of_storage)?;
            for stripe in census.stripes.iter().filter(|stripe| !stripe.is_whole) {
                *suspects.entry((stripe.piece, stripe.number)).or_default() |= stripe.present;
            }
            if suspects.len() > MAX_SUSPECTS {
                return Ok(None);
            }
            cursor = census.next;
        }
        Ok(Some(suspects))
    }

    async fn visit_all(&self, space: Space) -> Result<()> {
        let mut cursor = Some(Cursor::default());
        while let Some(from) = cursor {
            let page = self
                .striped
                .stores
                .get(self.bucket)
                .list(space, "", from)
                .await
                .map_err(of_storage)?;
            page.failures.iter().for_each(|failure| self.note(failure));
            self.findings.lock().is_complete &= page.failures.is_empty();
            let visits = futures::stream::iter(page.entries).for_each_concurrent(
                KEYS_AT_ONCE,
                |listed| async move {
                    if let Err(error) = self.visit(space, &listed).await {
                        self.findings.lock().is_complete = false;
                        self.note(error);
                    }
                },
            );
            visits.await;
            cursor = page.next;
        }
        Ok(())
    }

    async fn visit(&self, space: Space, listed: &Listed) -> Result<()> {
        let name = (self.bucket, Key { space, name: listed.key.clone() });
        let manifest = if listed.is_settled && self.check == Check::Names {
            self.striped
                .stores
                .get(self.bucket)
                .read_listed(space, listed)
                .await
                .map_err(of_storage)?
        } else {
            let settled = self.striped.catalog.settle(&name, self.check).await?;
            let mut findings = self.findings.lock();
            findings.outcome.copied_manifests += settled.copies_written as u64;
            findings.is_complete &= settled.is_whole;
            settled.retained.into_iter().for_each(|piece| findings.kept.insert(piece));
            settled.found.manifest
        };
        let Some(manifest) = manifest else { return Ok(()) };
        self.findings.lock().record(space, &manifest);
        self.mend(&name, &manifest).await;
        Ok(())
    }

    async fn mend(&self, name: &Name, manifest: &Manifest) {
        let mut pieces = Vec::new();
        let fault = OnceLock::new();
        for piece in &manifest.pieces {
            let stripes = futures::stream::iter(0..piece.stripe_count())
                .map(|number| self.mend_stripe(piece.stripe(number), &fault));
            let append = |mut piece: Piece, stripe| async move {
                piece.append(stripe);
                piece
            };
            let mended = stripes.buffered(STRIPES_AT_ONCE).fold(piece.cleared(), append).await;
            pieces.push(if piece.size == 0 { mended.emptied() } else { mended });
        }
        match (fault.get(), name.1.space, &manifest.upload) {
            (None, ..) => {}
            (Some(fault), Space::Uploads, Some((_, key))) => {
                self.note(format_args!("an upload to {key:?}: {fault}"))
            }
            (Some(fault), ..) => {
                self.findings.lock().outcome.unreadable_objects += 1;
                self.note(format_args!("{:?}: {fault}", manifest.key));
            }
        }
        if pieces != manifest.pieces {
            let revised = Manifest { pieces, ..manifest.clone() };
            let change = Change::new(revised, Condition::Revises(manifest.version));
            match self.striped.catalog.commit(name, change).await {
                Err(error) if error.code != Code::PreconditionFailed => self.note(error),
                _ => {}
            }
        }
    }

    /// Returns the stripe with the places that its chunks now have. `fault` gets the first failure.
    async fn mend_stripe(&self, stripe: Stripe, fault: &OnceLock<String>) -> Stripe {
        let store = self.striped.stores.get(self.bucket);
        let is_suspect = self.suspects.as_ref().is_none_or(|suspects| {
            suspects
                .get(&(stripe.piece, stripe.number))
                .is_some_and(|&present| store.can_refill(&stripe, present))
        });
        if !is_suspect && !store.has_strayed(&stripe) {
            return stripe;
        }
        let mended = async {
            let _permit = self.striped.budgets.fetching.take(stripe.coded_bytes()).await?;
            store.mend(&stripe).await
        };
        match mended.await {
            Ok(mended) => {
                mended.failures.iter().for_each(|failure| self.note(failure));
                self.findings.lock().outcome.rebuilt_chunks += mended.rebuilt_chunks as u64;
                mended.stripe
            }
            Err(error) => {
                fault.get_or_init(|| error.to_string());
                stripe
            }
        }
    }

    async fn end_abandoned_uploads(&mut self) -> Result<()> {
        let in_use = self.striped.pieces.in_use().await?;
        for (id, Upload { key, newest_record, is_open }) in
            std::mem::take(&mut self.findings.get_mut().uploads)
        {
            let object = name_in(self.bucket, &key);
            if is_open && newest_record.age() > self.abandon_after && !in_use.contains(&id) {
                self.striped.catalog.end_upload(&object, id).await?;
                self.findings.get_mut().outcome.aborted_uploads += 1;
            } else if !is_open
                && self
                    .striped
                    .catalog
                    .find_upload(&object, id)
                    .await
                    .is_err_and(|e| e.code == Code::NoSuchUpload)
            {
                // Ending it again makes sure that it stays ended, and removes its parts.
                self.striped.catalog.end_upload(&object, id).await?;
            }
        }
        Ok(())
    }

    async fn sweep(&mut self, Fence { floor, pinned }: Fence) -> Result<()> {
        let store = self.striped.stores.get(self.bucket);
        let findings = self.findings.get_mut();
        pinned.into_iter().for_each(|piece| findings.kept.insert(piece));
        let mut cursor = Some(Cursor::default());
        while let Some(from) = cursor {
            let census = store.census(from).await.map_err(of_storage)?;
            for stripes in census.stripes.chunk_by(|a, b| a.piece == b.piece) {
                let Counted { piece, number, .. } = stripes[stripes.len() - 1];
                if piece < floor && !findings.kept.may_hold(piece) {
                    self.striped.pieces.forget(&[(piece, number.saturating_add(1))]).await;
                    store.remove_stray_piece(piece).await.map_err(of_storage)?;
                    findings.outcome.removed_pieces += 1;
                }
            }
            cursor = census.next;
        }
        Ok(())
    }
}

impl Findings {
    fn record(&mut self, space: Space, manifest: &Manifest) {
        manifest.pieces.iter().for_each(|piece| self.kept.insert(piece.id));
        match (space, &manifest.upload) {
            (Space::Objects, _) => self.outcome.objects += 1,
            (Space::Uploads, Some((id, key)))
                if self.uploads.len() < MAX_UPLOADS || self.uploads.contains_key(id) =>
            {
                let new =
                    || Upload { key: key.clone(), newest_record: manifest.version, is_open: false };
                let upload = self.uploads.entry(*id).or_insert_with(new);
                upload.newest_record = upload.newest_record.max(manifest.version);
                upload.is_open |= manifest.key.starts_with(UPLOAD_PREFIX);
            }
            (Space::Uploads, _) => {}
        }
    }
}
