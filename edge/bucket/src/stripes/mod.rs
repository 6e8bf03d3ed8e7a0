//! Writing, reading, mending and removing the chunks of pieces.

mod census;
mod mend;
mod read;
mod write;

use bytes::Bytes;

pub use self::{
    census::{Census, Counted},
    mend::Mended,
    read::Fetched,
    write::{PieceWriter, StripeSink},
};
use crate::{
    Bucket, Error, Id, Piece, Stripe,
    format::{chunk::Layout, names},
    origin::{Fault, Origin},
};

async fn get_chunk(origin: &Origin, stripe: &Stripe, index: usize) -> Result<Bytes, Fault> {
    let layout = Layout { stripe, index };
    let parts = origin.get(&names::chunk(stripe, index), None, layout.stored_bytes()).await?;
    layout.decode(parts).map_err(Fault::Damaged)
}

async fn put_chunk(
    origin: &Origin,
    stripe: &Stripe,
    index: usize,
    chunk: Bytes,
) -> Result<(), Fault> {
    origin.put(&names::chunk(stripe, index), Layout { stripe, index }.encode(chunk)).await
}

/// Fills in the wanted chunks from the first K that are there.
fn derive(stripe: &Stripe, chunks: &mut [Option<Bytes>], wanted: impl Iterator<Item = usize>) {
    let missing = wanted.filter(|&index| chunks[index].is_none());
    let mut derived: Vec<_> = missing.map(|index| (index, vec![0; stripe.chunk_bytes()])).collect();
    let known =
        chunks.iter().enumerate().filter_map(|(index, chunk)| Some((index, &chunk.as_ref()?[..])));
    let sources: Vec<_> = known.take(stripe.data).collect();
    let mut targets: Vec<_> =
        derived.iter_mut().map(|(index, bytes)| (*index, &mut bytes[..])).collect();
    stripe
        .code()
        .derive(&sources, &mut targets)
        .expect("K chunks of the stripe's length are there");
    for (index, bytes) in derived {
        chunks[index] = Some(bytes.into());
    }
}

impl Bucket {
    /// Removes a piece's chunks from where its manifest says they are.
    pub async fn remove_piece(&self, piece: &Piece) -> Result<(), Error> {
        let mut held = vec![Vec::new(); self.origins.len()];
        for stripe in piece.stripes() {
            for (index, position) in self.origins.locate(&stripe.places).into_iter().enumerate() {
                position.inspect(|&position| held[position].push(names::chunk(&stripe, index)));
            }
        }
        let removals =
            self.origins.ask_patiently(|position, origin| origin.delete_each(&held[position]));
        removals.await.at_least(self.origins.len(), || "remove a piece".to_owned()).map(drop)
    }

    /// Removes whatever any origin holds of a piece that no manifest describes.
    pub async fn remove_stray_piece(&self, id: Id) -> Result<(), Error> {
        self.remove_all(&names::piece(id)).await
    }
}
