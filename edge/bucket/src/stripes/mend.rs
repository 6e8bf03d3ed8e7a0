//! Rebuilding a stripe's missing and corrupt chunks.

use futures::future::join_all;

use super::{derive, get_chunk, put_chunk};
use crate::{Bucket, Error, Stripe, origin::Fault};

/// What mending a stripe did.
#[derive(Debug)]
pub struct Mended {
    /// The stripe, with the places that its chunks now have. If these differ, its manifest needs them.
    pub stripe: Stripe,
    pub rebuilt_chunks: usize,
    /// The origins that could not be checked or refilled.
    pub failures: Vec<String>,
}

impl Bucket {
    /// Whether the stripe names an origin that is no longer in the list.
    pub fn has_strayed(&self, stripe: &Stripe) -> bool {
        let is_listed =
            |id| (0..self.origins.len()).any(|position| self.origins.place(position).0 == id);
        !stripe.places.iter().all(|place| is_listed(place.0))
    }

    /// Whether a chunk whose bit is not set belongs on an origin that is up.
    pub fn can_refill(&self, stripe: &Stripe, present: u64) -> bool {
        let mut positions = self.origins.locate(&stripe.places).into_iter().enumerate();
        positions.any(|(index, at)| {
            present & 1 << index == 0 && at.is_none_or(|at| !self.origins[at].is_down())
        })
    }

    /// Reads every chunk, and writes again those that are missing or corrupt. A chunk stays with an
    /// origin that is down, and leaves one that is no longer in the list.
    pub async fn mend(&self, stripe: &Stripe) -> Result<Mended, Error> {
        let mut positions = self.origins.locate(&stripe.places);
        for index in 0..positions.len() {
            let mut spares = self.shuffled_origins(stripe.piece).into_iter().map(Some);
            positions[index] =
                positions[index].or_else(|| spares.find(|p| !positions.contains(p))?);
        }
        let homes = || positions.iter().enumerate().filter_map(|(index, &at)| Some((index, at?)));
        let reads =
            join_all(homes().map(|(index, at)| get_chunk(&self.origins[at], stripe, index))).await;

        let mut chunks = vec![None; positions.len()];
        let mut faults = Vec::new();
        for ((index, position), read) in homes().zip(reads) {
            match read {
                Ok(chunk) => chunks[index] = Some(chunk),
                Err(fault) => faults.push((index, &self.origins[position], fault)),
            }
        }
        if chunks.iter().flatten().count() < stripe.data {
            let failures = faults.iter().map(|(_, origin, fault)| origin.blame(fault));
            return Err(Error::origins(super::read::too_few(stripe), failures.collect()));
        }
        derive(stripe, &mut chunks, faults.iter().map(|(index, ..)| *index));
        let writes = faults.iter().map(async |(index, origin, fault)| {
            let written = match (fault, chunks[*index].clone()) {
                (Fault::Failed(_), _) | (_, None) => Err(fault.clone()),
                (_, Some(chunk)) => put_chunk(origin, stripe, *index, chunk).await,
            };
            written.err().map(|fault| (*index, origin.blame(&fault)))
        });
        let (failed, failures): (Vec<_>, Vec<_>) =
            join_all(writes).await.into_iter().flatten().unzip();

        let mut mended = stripe.clone();
        for (index, position) in homes().filter(|(index, _)| !failed.contains(index)) {
            mended.places[index] = self.origins.place(position);
        }
        Ok(Mended { stripe: mended, rebuilt_chunks: faults.len() - failed.len(), failures })
    }
}
