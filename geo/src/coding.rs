//! A value as pieces: its length, or all ones for a delete; its bytes; and zeros to fill k chunks.

use serde_bytes::ByteBuf;
use tidecache_erasure::Code;
use tidecache_planner::Protocol;

use crate::Layout;

const DELETED: u32 = u32::MAX;

impl Layout {
    fn code(&self) -> Option<Code> {
        Code::new(self.k, self.servers.len() - self.k)
            .ok()
            .filter(|_| self.protocol == Protocol::Cas)
    }

    /// One piece for each server.
    pub(crate) fn split(&self, value: Option<&[u8]>) -> Vec<ByteBuf> {
        let mut whole = [
            &value.map_or(DELETED, |value| value.len() as u32).to_be_bytes(),
            value.unwrap_or_default(),
        ]
        .concat();
        let Some(code) = self.code() else { return vec![whole.into(); self.servers.len()] };
        let size = whole.len().div_ceil(self.k);
        whole.resize(size * self.servers.len(), 0);
        let (data, parity) = whole.split_at_mut(size * self.k);
        let sources = Vec::from_iter(data.chunks(size).enumerate());
        let mut targets = Vec::from_iter((self.k..).zip(parity.chunks_mut(size)));
        code.derive(&sources, &mut targets).expect("the chunks are those of the code");
        whole.chunks(size).map(ByteBuf::from).collect()
    }

    /// `None` if they are too few, or no value's. Each is with its server's place.
    pub(crate) fn join(&self, pieces: &[(usize, &[u8])]) -> Option<Option<Vec<u8>>> {
        let mut whole = pieces.first()?.1.to_vec();
        let pieces = pieces.get(..self.k)?;
        if let Some(code) = self.code() {
            let size = Some(whole.len())
                .filter(|&size| size > 0 && pieces.iter().all(|(_, piece)| piece.len() == size))?;
            whole.resize(size * self.k, 0);
            let mut missing = Vec::new();
            for (index, chunk) in whole.chunks_mut(size).enumerate() {
                match pieces.iter().find(|(place, _)| *place == index) {
                    Some((_, piece)) => chunk.copy_from_slice(piece),
                    None => missing.push((index, chunk)),
                }
            }
            code.derive(pieces, &mut missing).ok()?;
        }
        match whole.split_first_chunk().map(|(length, rest)| (u32::from_be_bytes(*length), rest))? {
            (DELETED, _) => Some(None),
            (length, rest) => rest.get(..length as usize).map(|value| Some(value.to_vec())),
        }
    }
}
