//! Marks: tiny files, on every origin, whose names say how far repair has come.
//!
//! * `filled` says that the origin has been given every manifest. An origin without it may be new,
//!   or have been emptied, so it proves nothing by lacking a manifest or a chunk.
//! * `floor-ORDER` says that pieces with lower ids may have been removed as garbage, so no new
//!   manifest may name them. Only the highest counts, so a put that lands late does no harm.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use bytes::Bytes;

use crate::{
    Bucket, Error, Id,
    format::names::{self, Mark},
    origin::{Answers, Listing, Origin},
};

const CONTENT: Bytes = Bytes::from_static(b"TCS1\n");
/// `filled` and the highest floor come first. The rest are floors that have yet to be removed.
const LISTED_MARKS: usize = 16;

fn marks_in(listing: &Listing) -> impl Iterator<Item = Mark> {
    listing.names.iter().filter_map(|(name, _)| Mark::parse(name))
}

fn highest_floor(answers: &Answers<Listing>) -> Id {
    let marks = answers.given.iter().flat_map(|(_, listing)| marks_in(listing));
    marks.filter_map(Mark::floor).max().unwrap_or_default()
}

impl Bucket {
    async fn list_marks(
        &self,
        enough: impl Fn(&[(usize, Listing)]) -> bool,
    ) -> Result<Answers<Listing>, Error> {
        let answers = self.origins.list(names::MARKS, "", LISTED_MARKS, enough).await;
        answers.at_least(self.origins.read_quorum(), || format!("read the marks of {}", self.name))
    }

    /// The positions of the origins that are heard to be filled.
    pub(crate) async fn filled_origins(&self) -> Result<Vec<usize>, Error> {
        let mut answers = self.list_marks(|_| false).await?;
        answers.given.retain(|(_, listing)| marks_in(listing).any(|mark| mark == Mark::Filled));
        Ok(answers.given.into_iter().map(|(position, _)| position).collect())
    }

    /// Whether every origin has been filled. Until then a manifest that lands late could not be
    /// shown to be void, so nothing that hides or replaces one may be removed.
    pub async fn is_filled(&self) -> bool {
        if !self.was_filled.load(Relaxed) {
            let filled = self.filled_origins().await.unwrap_or_default();
            self.was_filled.fetch_or(filled.len() == self.origins.len(), Relaxed);
        }
        self.was_filled.load(Relaxed)
    }

    /// Call it once every manifest has been seen on every origin.
    pub async fn mark_filled(&self) -> Result<(), Error> {
        let put = |origin: Arc<Origin>| async move {
            origin.put(&Mark::Filled.name(), vec![CONTENT]).await
        };
        let answers = self.origins.ask(put, |_| false).await;
        answers.at_least(self.origins.len(), || "mark the origins as filled".to_owned()).map(drop)
    }

    /// The lowest id that a new manifest's piece may have. The origins of a bucket that has never
    /// been written to are marked as filled on the way.
    pub async fn floor(&self) -> Result<Id, Error> {
        let quorum = self.origins.read_quorum();
        let has_marks = |(_, listing): &&(usize, Listing)| !listing.names.is_empty();
        let answers = self.list_marks(|given| given.iter().filter(has_marks).count() >= quorum);
        let answers = answers.await?;
        let is_unmarked = !answers.given.iter().any(|answer| has_marks(&answer));
        if is_unmarked && answers.failures.is_empty() && self.has_no_manifest().await {
            // An origin that misses the mark gets it from the first repair pass.
            let _ = self.mark_filled().await;
        }
        Ok(highest_floor(&answers))
    }

    async fn has_no_manifest(&self) -> bool {
        let spaces = [crate::Space::Objects, crate::Space::Uploads].map(async |space| {
            let answers = self.origins.list(&space.prefix(""), "", 1, |_| false).await;
            let is_empty = answers.given.iter().all(|(_, listing)| listing.names.is_empty());
            is_empty && answers.failures.is_empty()
        });
        futures::future::join_all(spaces).await.into_iter().all(|is_empty| is_empty)
    }

    /// Returns once every origin has a floor that is at least this high.
    pub async fn raise_floor(&self, floor: Id) -> Result<(), Error> {
        let action = || format!("raise the floor of {}", self.name);
        let answers = self.list_marks(|_| false).await?.at_least(self.origins.len(), action)?;
        let highest = Mark::Floor(floor.max(highest_floor(&answers)));
        let raises = self.origins.ask_patiently(async |position, origin| {
            let listing = answers.given.iter().find(|(other, _)| *other == position);
            let mut held = Vec::from_iter(listing.into_iter().flat_map(|(_, l)| marks_in(l)));
            if !held.contains(&highest) {
                origin.put(&highest.name(), vec![CONTENT]).await?;
            }
            held.retain(|&mark| mark != highest && mark != Mark::Filled);
            origin.delete_each(&Vec::from_iter(held.into_iter().map(Mark::name))).await
        });
        raises.await.at_least(self.origins.len(), action).map(drop)
    }
}
