//! Pinning pieces, and removing those that any cohort may have cached or pinned.

use std::sync::Arc;

use foldhash::HashSet;
use futures::future::{join_all, try_join_all};
use tidecache_api::internal;
use tidecache_bucket::{Id, Manifest, Piece};

use super::{
    messages::{self, Client},
    pins::Pins,
    stores::Stores,
};
use crate::{
    cache::{BucketId, Cache},
    error::{Result, of_storage, unreachable},
    peers::Peers,
};

const REMOVALS_AT_ONCE: usize = 8;

pub struct Pieces {
    /// The pieces and uploads that transfers and commits on this cohort depend on.
    pub pins: Pins,
    /// The pieces that are being uploaded through this cohort.
    pub uploading: Pins,
    stores: Arc<Stores>,
    peers: Arc<Peers>,
    cache: Arc<Cache>,
}

/// The pieces that none of these manifests has.
pub fn not_in<'a>(
    pieces: impl IntoIterator<Item = &'a Piece>,
    manifests: &[Arc<Manifest>],
) -> Vec<&'a Piece> {
    let kept = manifests.iter().flat_map(|manifest| &manifest.pieces);
    let kept: foldhash::HashSet<_> = kept.map(|piece| piece.id).collect();
    pieces.into_iter().filter(|piece| !kept.contains(&piece.id)).collect()
}

impl Pieces {
    pub fn new(stores: &Arc<Stores>, peers: &Arc<Peers>, cache: &Arc<Cache>) -> Self {
        Self {
            pins: Pins::default(),
            uploading: Pins::default(),
            stores: stores.clone(),
            peers: peers.clone(),
            cache: cache.clone(),
        }
    }

    /// Frees what this cohort has cached of a piece that is gone.
    pub fn forget_here(&self, piece: Id, stripes: u32) {
        self.cache.forget_piece(piece, stripes);
    }

    fn others(&self) -> Vec<Client> {
        self.peers
            .other_members()
            .iter()
            .map(|member| messages::client(&self.peers, member))
            .collect()
    }

    /// Frees what any cohort has cached of pieces that are gone, given each one's stripes.
    pub async fn forget(&self, pieces: &[(Id, u32)]) {
        pieces.iter().for_each(|&(piece, stripes)| self.forget_here(piece, stripes));
        let pieces = pieces.iter().map(|(piece, stripes)| (piece.to_string(), *stripes)).collect();
        let request = &internal::ForgetRequest { pieces };
        join_all(
            self.others()
                .into_iter()
                .map(|mut peer| async move { peer.forget(request.clone()).await }),
        )
        .await;
    }

    pub async fn remove(&self, bucket: BucketId, pieces: &[&Piece]) -> Result<()> {
        self.forget(&Vec::from_iter(pieces.iter().map(|piece| (piece.id, piece.stripe_count()))))
            .await;
        let mut outcome = Ok(());
        for batch in pieces.chunks(REMOVALS_AT_ONCE) {
            let removals =
                join_all(batch.iter().map(|piece| self.stores.get(bucket).remove_piece(piece)))
                    .await;
            outcome = removals.into_iter().fold(outcome, std::result::Result::and);
        }
        outcome.map_err(of_storage)
    }

    /// What is pinned on any member of the ring. It spares downloads; no write depends on it.
    pub async fn in_use(&self) -> Result<HashSet<Id>> {
        let asked = self
            .others()
            .into_iter()
            .map(|mut peer| async move { peer.in_use(internal::Done {}).await });
        let answers = try_join_all(asked).await.map_err(|status| unreachable(&status))?;
        let theirs = answers
            .iter()
            .flat_map(|answer| &answer.get_ref().ids)
            .filter_map(|id| id.parse().ok());
        Ok(theirs.chain(self.pins.all()).collect())
    }
}
