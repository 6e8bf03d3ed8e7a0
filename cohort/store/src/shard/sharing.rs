//! Changes to an entry after which its other holders keep their places in their queues.

use std::io;

use tidecache_api::reply::Item;

use super::{Shard, Spot};
use crate::{
    eviction::Newcomer,
    handle::Handle,
    holders::{self, Row},
    index::{Cell, Index},
    ledger::Seat,
};

pub enum Change<'a> {
    /// The others' charges fall: the paper's deflation.
    Join(Seat, Newcomer),
    /// A holder leaves, so the others' charges rise. Somebody else must hold the entry.
    Leave(Seat),
    /// A key gets an item of another size.
    Rewrite(&'a [u8], &'a Item<'a>),
}

impl Shard {
    /// Returns where the entry now is. If it fails, nothing has changed.
    pub fn rebuild(
        &mut self,
        Spot { place, hash, handle }: Spot,
        change: Change,
    ) -> io::Result<Handle> {
        let entries = &mut self.entries;
        let mut rows = holders::rows(entries.arena.cell(handle));
        let new = match change {
            Change::Join(..) => entries.cell_for(handle, rows.len() + 1)?,
            Change::Leave(_) => entries.cell_for(handle, rows.len() - 1)?,
            Change::Rewrite(key, item) => entries.create(key, item, rows.len())?,
        };
        let weight_before = entries.weight(handle);
        self.count_entry(place, handle, -1);
        let Self { entries, accounts, .. } = self;
        accounts.uncount(entries, handle);
        if let Change::Leave(seat) = change {
            accounts.order(seat).queues.unlink(&mut entries.arena, handle);
            rows.retain(|row| row.seat != seat);
        }
        let joiner = if let Change::Join(seat, _) = change { Some(Row::new(seat)) } else { None };
        match change {
            Change::Rewrite(..) => entries.free(handle),
            _ => entries.recast(handle, new, rows.len() + usize::from(joiner.is_some())),
        }
        holders::write(entries.arena.cell_mut(new), rows.iter().copied().chain(joiner));
        for row in rows.iter().filter(|_| new != handle) {
            accounts.order(row.seat).queues.follow(&mut entries.arena, new);
        }
        if let Change::Join(seat, newcomer) = change {
            accounts.order(seat).admit(entries, new, newcomer);
        }
        accounts.count(entries, new);

        let weight = entries.weight(new);
        let expires_at_ms = entries.item(new).expires_at_ms;
        self.count_entry(place, new, 1);
        // It may have moved behind the sweep.
        self.expect_expiry(expires_at_ms);
        self.change_contents(place, |contents, tables| {
            if new != handle {
                contents.index.repoint(tables, Cell::new(hash, handle.0), new.0);
            }
            contents.weight = contents.weight + weight - weight_before;
        });
        Ok(new)
    }
}
