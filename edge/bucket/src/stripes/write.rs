//! Striping a piece as its bytes come in.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use parking_lot::Mutex;
use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::{derive, put_chunk};
use crate::{Bucket, Budget, Error, Id, Permit, Piece, Stripe};

/// The stripes of one piece that may be on their way to the origins at once.
const STRIPES_IN_FLIGHT: usize = 6;
/// Once K chunks are stored, the rest get this much longer, and twice that time again.
const STRAGGLER_SLACK: Duration = Duration::from_secs(2);

/// Is shown each stripe that has been stored, with its data chunks.
pub type StripeSink = Arc<dyn Fn(Stripe, Vec<Bytes>) -> BoxFuture<'static, ()> + Send + Sync>;

/// Writes one piece. If it is dropped or fails, it leaves chunks for the caller to remove.
pub struct PieceWriter {
    shared: Arc<Shared>,
    budget: Budget,
    piece: Piece,
    /// At most this many more bytes will come.
    left_bytes: u64,
    filling: Option<(Vec<u8>, Permit)>,
    in_flight: VecDeque<AbortOnDropHandle<Result<Stripe, Error>>>,
}

struct Shared {
    bucket: Arc<Bucket>,
    placement: Mutex<Placement>,
    sink: Option<StripeSink>,
}

/// Which origin takes each chunk. None is used for two indexes, even after it has failed.
struct Placement {
    positions: Vec<usize>,
    spares: VecDeque<usize>,
    failures: Vec<String>,
}

impl Placement {
    /// Where the chunk goes now that this origin has failed it, if there is anywhere left.
    fn replace(&mut self, index: usize, failed: usize, failure: String) -> Result<usize, Error> {
        if self.positions[index] == failed {
            self.failures.push(failure);
            let action = format!("place {} chunks on origins of their own", self.positions.len());
            self.positions[index] = self
                .spares
                .pop_front()
                .ok_or_else(|| Error::origins(action, self.failures.clone()))?;
        }
        Ok(self.positions[index])
    }
}

impl Bucket {
    /// Every position, in an order that follows from the piece, with origins that are down last.
    pub(super) fn shuffled_origins(&self, piece: Id) -> Vec<usize> {
        let mut positions: Vec<_> = (0..self.origins.len()).collect();
        positions.shuffle(&mut SmallRng::seed_from_u64(piece.0 as u64));
        positions.sort_by_cached_key(|&position| self.origins[position].is_down());
        positions
    }

    /// Begins a piece of at most `most_bytes`.
    pub fn write(
        self: &Arc<Self>,
        id: Id,
        most_bytes: u64,
        budget: Budget,
        sink: Option<StripeSink>,
    ) -> PieceWriter {
        let mut positions = self.shuffled_origins(id);
        let spares = positions.split_off(self.code.chunks()).into();
        let placement = Mutex::new(Placement { positions, spares, failures: Vec::new() });
        PieceWriter {
            shared: Arc::new(Shared { bucket: self.clone(), placement, sink }),
            budget,
            piece: Piece::empty(id, self.code),
            left_bytes: most_bytes,
            filling: None,
            in_flight: VecDeque::new(),
        }
    }
}

impl PieceWriter {
    pub async fn push(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        let code = self.shared.bucket.code;
        let stripe_bytes = self.piece.stripe_bytes();
        while !bytes.is_empty() {
            let (buffer, _) = match &mut self.filling {
                Some(filling) => filling,
                None => {
                    self.wait_until_in_flight(STRIPES_IN_FLIGHT - 1).await?;
                    let chunk_bytes =
                        (self.left_bytes.min(stripe_bytes as u64) as usize).div_ceil(code.data());
                    let permit = self.budget.take(chunk_bytes * code.chunks()).await?;
                    self.filling.insert((Vec::with_capacity(chunk_bytes * code.data()), permit))
                }
            };
            let taken;
            (taken, bytes) = bytes.split_at(bytes.len().min(stripe_bytes - buffer.len()));
            buffer.extend_from_slice(taken);
            self.left_bytes = self.left_bytes.saturating_sub(taken.len() as u64);
            if buffer.len() == stripe_bytes {
                self.send();
            }
        }
        Ok(())
    }

    /// Returns once every chunk is stored.
    pub async fn finish(mut self) -> Result<Piece, Error> {
        let is_empty = self.filling.is_none() && self.in_flight.is_empty() && self.piece.size == 0;
        if is_empty {
            self.left_bytes = 1;
            self.push(&[0]).await?;
        }
        self.send();
        self.wait_until_in_flight(0).await?;
        Ok(if is_empty { self.piece.emptied() } else { self.piece })
    }

    fn send(&mut self) {
        let Some((buffer, permit)) = self.filling.take() else { return };
        let shared = self.shared.clone();
        let piece = self.piece.id;
        let number = self.piece.stripe_count() + self.in_flight.len() as u32;
        self.in_flight.push_back(AbortOnDropHandle::new(tokio::spawn(async move {
            let _permit = permit;
            shared.store(piece, number, buffer).await
        })));
    }

    async fn wait_until_in_flight(&mut self, most: usize) -> Result<(), Error> {
        while let Some(oldest) =
            (self.in_flight.len() > most).then(|| self.in_flight.pop_front()).flatten()
        {
            self.piece.append(oldest.await.unwrap_or(Err(Error::Busy))?);
        }
        Ok(())
    }
}

impl Shared {
    async fn store(&self, piece: Id, number: u32, mut buffer: Vec<u8>) -> Result<Stripe, Error> {
        let origins = &self.bucket.origins;
        let code = self.bucket.code;
        let positions = self.placement.lock().positions.clone();
        let places = positions.iter().map(|&position| origins.place(position)).collect();
        let stripe = Stripe { piece, number, bytes: buffer.len(), data: code.data(), places };
        buffer.resize(stripe.chunk_bytes() * code.data(), 0);
        let buffer = Bytes::from(buffer);
        let mut chunks: Vec<_> =
            buffer.chunks(stripe.chunk_bytes()).map(|c| Some(buffer.slice_ref(c))).collect();
        chunks.resize(code.chunks(), None);
        derive(&stripe, &mut chunks, code.data()..code.chunks());
        let mut chunks: Vec<_> = chunks.into_iter().flatten().collect();

        let positions = self.put_all(&stripe, &chunks, positions).await?;
        let places = positions.into_iter().map(|position| origins.place(position)).collect();
        let stripe = Stripe { places, ..stripe };
        if let Some(sink) = &self.sink {
            chunks.truncate(code.data());
            sink(stripe.clone(), chunks).await;
        }
        Ok(stripe)
    }

    /// Stores each chunk, on a spare origin if its own fails or lags. Returns where they went.
    async fn put_all(
        &self,
        stripe: &Stripe,
        chunks: &[Bytes],
        mut positions: Vec<usize>,
    ) -> Result<Vec<usize>, Error> {
        let origins = &self.bucket.origins;
        let put = async |index: usize, position: usize| {
            (
                index,
                position,
                put_chunk(&origins[position], stripe, index, chunks[index].clone()).await,
            )
        };
        let mut puts: FuturesUnordered<_> =
            positions.iter().enumerate().map(|(i, &at)| put(i, at)).collect();
        let mut waiting: Vec<_> = (0..chunks.len()).collect();
        let started = Instant::now();
        let mut deadline = None;
        while let Some(&first) = waiting.first() {
            if chunks.len() - waiting.len() >= stripe.data {
                deadline.get_or_insert_with(|| started + 3 * started.elapsed() + STRAGGLER_SLACK);
            }
            let can_give_up = self.placement.lock().spares.len() >= waiting.len();
            let ended = match deadline.filter(|_| can_give_up) {
                Some(deadline) => {
                    tokio::time::timeout_at(deadline, puts.next()).await.ok().flatten()
                }
                None => puts.next().await,
            };
            let (index, position, result) = ended.unwrap_or_else(|| {
                deadline = Some(Instant::now() + STRAGGLER_SLACK + started.elapsed() / 3);
                (first, positions[first], Err(origins[positions[first]].note_silence()))
            });
            match result {
                // The late end of a call that was given up.
                _ if position != positions[index] => {}
                Ok(()) => waiting.retain(|&other| other != index),
                Err(fault) => {
                    let failure = origins[position].blame(&fault);
                    positions[index] = self.placement.lock().replace(index, position, failure)?;
                    waiting.sort_by_key(|&other| other == index);
                    puts.push(put(index, positions[index]));
                }
            }
        }
        Ok(positions)
    }
}
