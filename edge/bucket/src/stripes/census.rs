//! Which stripes the origins hold, from their listings alone.

use std::collections::BTreeMap;

use crate::{Bucket, Cursor, Error, Id, format::names};

/// Some stripes, in the order of their pieces' ids.
#[derive(Debug, Default)]
pub struct Census {
    pub stripes: Vec<Counted>,
    pub next: Option<Cursor>,
}

#[derive(Debug, Clone, Copy)]
pub struct Counted {
    pub piece: Id,
    pub number: u32,
    /// A bit for each chunk that is there, and of the same size as the first.
    pub present: u64,
    pub is_whole: bool,
}

impl Bucket {
    /// A stripe at the end of one page may come again on the next, and seem incomplete on both.
    pub async fn census(&self, from: Cursor) -> Result<Census, Error> {
        let answers = self.list_names(names::CHUNKS, &from.0).await?;
        let frontier = answers.frontier();
        let listed = answers.given.iter().flat_map(|(_, listing)| &listing.names);
        let mut stripes = BTreeMap::new();
        for (name, size) in listed.filter(|(name, _)| frontier.is_none_or(|last| **name <= *last)) {
            let Some((piece, number, index, count)) = names::parse_chunk(name) else { continue };
            let (present, _, first_size) =
                stripes.entry((piece, number)).or_insert((0u64, count, size));
            *present |= u64::from(size == *first_size).checked_shl(index.into()).unwrap_or(0);
        }
        let judge = |((piece, number), (present, count, _)): (_, (u64, u8, _))| Counted {
            piece,
            number,
            present,
            is_whole: present.count_ones() == u32::from(count),
        };
        let next = frontier.map(|last| Cursor(last.to_owned()));
        Ok(Census { stripes: stripes.into_iter().map(judge).collect(), next })
    }
}
