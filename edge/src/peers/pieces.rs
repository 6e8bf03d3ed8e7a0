//! Removing pieces, which any cohort may have cached or pinned.

use foldhash::HashSet;
use futures::future::{join_all, try_join_all};
use tidecache_api::internal;
use tidecache_bucket::{Id, Piece};

use super::{Client, unreachable};
use crate::{
    error::{Result, of_storage},
    node::{BucketId, Node},
};

const REMOVALS_AT_ONCE: usize = 8;

impl Node {
    fn others(&self) -> Vec<Client> {
        self.other_members().iter().map(|member| self.peers.client(member)).collect()
    }

    /// Frees what any cohort has cached of pieces that are gone, given each one's stripes.
    pub async fn forget(&self, pieces: &[(Id, u32)]) {
        pieces.iter().for_each(|&(piece, stripes)| self.forget_stripes(piece, stripes));
        let pieces = pieces.iter().map(|(piece, stripes)| (piece.to_string(), *stripes)).collect();
        let request = &internal::ForgetRequest { pieces };
        join_all(
            self.others()
                .into_iter()
                .map(|mut peer| async move { peer.forget(request.clone()).await }),
        )
        .await;
    }

    pub async fn remove_pieces(&self, bucket: BucketId, pieces: &[&Piece]) -> Result<()> {
        self.forget(&Vec::from_iter(pieces.iter().map(|piece| (piece.id, piece.stripe_count()))))
            .await;
        let mut outcome = Ok(());
        for batch in pieces.chunks(REMOVALS_AT_ONCE) {
            let removals =
                join_all(batch.iter().map(|piece| self.store(bucket).remove_piece(piece))).await;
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
