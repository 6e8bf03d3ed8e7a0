//! Fetching a stripe's data chunks, through parity where an origin fails or is slow.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::Instant;

use super::{derive, get_chunk};
use crate::{
    Bucket, Error, Stripe,
    format::{chunk::Layout, names},
    origin::{Fault, Origin},
};

/// However usual it is for an origin, a fetch is too slow at this many times what a read from the
/// K nearest would take, plus the slack. Short of that, parity is not worth its extra traffic.
const SLOW_FACTOR: f32 = 4.0;
const SLOW_SLACK_MS: f32 = 250.0;

/// What a fetch gave.
#[derive(Debug)]
pub struct Fetched {
    /// The chunks by index. The wanted ones are all there.
    pub chunks: Vec<Option<Bytes>>,
    pub is_degraded: bool,
    /// A chunk was missing or corrupt on an origin that works.
    pub needs_mending: bool,
}

/// The origins of one stripe's chunks, as they are expected to do.
struct Sources<'a> {
    origins: Vec<Option<&'a Origin>>,
    /// Infinite for an origin that is down.
    latencies_ms: Vec<f32>,
    /// What a read from the K nearest would take.
    nearest_ms: f32,
}

impl Sources<'_> {
    fn slow_ms(&self) -> f32 {
        SLOW_FACTOR * self.nearest_ms + SLOW_SLACK_MS
    }

    fn is_avoided(&self, index: usize) -> bool {
        self.latencies_ms[index] > self.slow_ms()
    }

    fn patience(&self, origin: &Origin) -> Duration {
        Duration::from_secs_f32(origin.health().usual_limit_ms().min(self.slow_ms()) / 1000.0)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Attempt {
    Untried,
    /// The chunk is expected by this time.
    Due(Instant),
    Overdue,
    Ended,
}

pub(super) fn too_few(stripe: &Stripe) -> String {
    format!("read {} of a stripe's {} chunks", stripe.data, stripe.chunk_count())
}

impl Bucket {
    fn sources(&self, stripe: &Stripe) -> Sources<'_> {
        let positions = self.origins.locate(&stripe.places).into_iter();
        let origins: Vec<_> = positions.map(|position| Some(&*self.origins[position?])).collect();
        let latency = |origin: &Option<&Origin>| {
            origin.filter(|origin| !origin.is_down()).map_or(f32::INFINITY, Origin::latency_ms)
        };
        let latencies_ms: Vec<_> = origins.iter().map(latency).collect();
        let nearest_ms =
            *latencies_ms.clone().select_nth_unstable_by(stripe.data - 1, f32::total_cmp).1;
        Sources { origins, latencies_ms, nearest_ms }
    }

    /// How long each data chunk is expected to take. One whose origin is avoided takes as long as
    /// the chunks that stand in for it.
    pub fn latencies_ms(&self, stripe: &Stripe) -> Vec<f32> {
        let sources = self.sources(stripe);
        let expected = |index| match sources.is_avoided(index) {
            true => sources.nearest_ms,
            false => sources.latencies_ms[index],
        };
        // With too many origins down, any chunk is worth a great deal.
        (0..stripe.data).map(|index| expected(index).min(60_000.0)).collect()
    }

    /// Fetches the wanted data chunks in parallel. `held` are chunks that the caller has already.
    pub async fn fetch(
        &self,
        stripe: &Stripe,
        wanted: &[usize],
        held: impl IntoIterator<Item = (usize, Bytes)>,
    ) -> Result<Fetched, Error> {
        let sources = self.sources(stripe);
        let mut chunks = vec![None; stripe.chunk_count()];
        let mut attempts = vec![Attempt::Untried; chunks.len()];
        let mut starts = vec![Instant::now(); chunks.len()];
        for (index, chunk) in held {
            chunks[index] = Some(chunk);
            attempts[index] = Attempt::Ended;
        }
        let mut nearest_first: Vec<_> = (0..chunks.len()).collect();
        nearest_first.sort_by(|&a, &b| sources.latencies_ms[a].total_cmp(&sources.latencies_ms[b]));
        let mut fetches = FuturesUnordered::new();
        let mut failures = Vec::new();
        let mut needs_mending = false;

        while wanted.iter().any(|&index| chunks[index].is_none())
            && chunks.iter().flatten().count() < stripe.data
        {
            let is_coming = |index: usize| {
                chunks[index].is_some() || matches!(attempts[index], Attempt::Due(_))
            };
            let is_untried = |index: &usize| attempts[*index] == Attempt::Untried;
            let direct = wanted
                .iter()
                .copied()
                .find(|index| is_untried(index) && !sources.is_avoided(*index));
            let needs_stand_in = !wanted.iter().all(|&index| is_coming(index))
                && (0..chunks.len()).filter(|&index| is_coming(index)).count() < stripe.data;
            let stand_in =
                nearest_first.iter().copied().find(is_untried).filter(|_| needs_stand_in);
            if let Some(index) = direct.or(stand_in) {
                let Some(origin) = sources.origins[index] else {
                    attempts[index] = Attempt::Ended;
                    failures.push(format!("the origin of chunk {index} is no longer in the spec"));
                    continue;
                };
                starts[index] = Instant::now();
                attempts[index] = Attempt::Due(starts[index] + sources.patience(origin));
                fetches
                    .push(async move { (index, origin, get_chunk(origin, stripe, index).await) });
                continue;
            }

            let due = |(index, attempt): (_, &_)| {
                if let Attempt::Due(at) = *attempt { Some((at, index)) } else { None }
            };
            let ended = match attempts.iter().enumerate().filter_map(due).min() {
                Some((at, index)) => {
                    let Ok(ended) = tokio::time::timeout_at(at, fetches.next()).await else {
                        attempts[index] = Attempt::Overdue;
                        continue;
                    };
                    ended
                }
                None => fetches.next().await,
            };
            let Some((index, origin, result)) = ended else {
                return Err(Error::origins(too_few(stripe), failures));
            };
            attempts[index] = Attempt::Ended;
            match result {
                Ok(chunk) => {
                    origin.note_fetch(starts[index].elapsed());
                    chunks[index] = Some(chunk);
                }
                Err(fault) => {
                    needs_mending |= matches!(fault, Fault::Missing | Fault::Damaged(_));
                    failures.push(origin.blame(&fault));
                }
            }
        }

        for &index in wanted {
            match (attempts[index], sources.origins[index]) {
                // It would have taken at least this long.
                (Attempt::Overdue, Some(origin)) => origin.note_fetch(starts[index].elapsed()),
                (Attempt::Untried, Some(origin)) => origin.note_avoided(),
                _ => {}
            }
        }
        let is_degraded = wanted.iter().any(|&index| chunks[index].is_none());
        if is_degraded {
            derive(stripe, &mut chunks, wanted.iter().copied());
        }
        Ok(Fetched { chunks, is_degraded, needs_mending })
    }

    /// A small part of one data chunk, by ranged requests. `None` if the part is too large for that
    /// to pay, or if anything is amiss: [`Self::fetch`] deals with that.
    pub async fn fetch_part(
        &self,
        stripe: &Stripe,
        index: usize,
        range: Range<usize>,
    ) -> Option<Bytes> {
        let sources = self.sources(stripe);
        let layout = Layout { stripe, index };
        let sectors = layout.sectors_around(&range);
        let origin = sources.origins[index].filter(|origin| {
            4 * sectors.len() <= stripe.chunk_bytes()
                && !sources.is_avoided(index)
                && !origin.health().ignores_range
        })?;
        let name = names::chunk(stripe, index);
        let get = async |start: usize, bytes: usize| {
            origin
                .get(&name, Some(start as u64..(start + bytes) as u64), bytes)
                .await
                .map(|parts| parts.concat())
        };
        let both = futures::future::try_join(
            get(0, layout.header_bytes()),
            get(layout.header_bytes() + sectors.start, sectors.len()),
        );
        let (header, bytes) =
            tokio::time::timeout(sources.patience(origin), both).await.ok()?.ok()?;
        layout.check(&header, sectors.clone(), &bytes).ok()?;
        Some(Bytes::copy_from_slice(&bytes[range.start - sectors.start..][..range.len()]))
    }
}
