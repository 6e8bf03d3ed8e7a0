//! The table of holders at the end of a tenant's entry.
//!
//! ```text
//! … padding | third: seat, hook | second: seat, hook | first: seat | count: u8
//! ```
//!
//! A *hook* is what an eviction queue holds an entry by: two links and a byte of heat. The first
//! holder uses the one at the start of the cell, so an entry that is not shared has 2 bytes more
//! than one outside any tenant's key space, which has no table.

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};
use tidecache_api::tenant::TenantId;

use crate::{
    Heat,
    entry::{self, HELD, HOOK_BYTES, ROW_BYTES},
    ledger::{SEATS, Seat},
};

/// What an index and S3-FIFO's ghost spend on an entry, about. It is part of a tenant's charge.
pub const INDEX_BYTES: usize = 12;

/// Whose eviction orders have an entry, and what each has learnt of it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Holders {
    Own(Heat),
    Tenants(Vec<(TenantId, Heat)>),
}

/// A copy of one holder's row.
#[derive(Clone, Copy)]
pub struct Row {
    pub seat: Seat,
    hook: [u8; HOOK_BYTES],
}

impl Row {
    /// The row for a holder whose queues do not have the entry yet.
    pub fn new(seat: Seat) -> Self {
        Self { seat, hook: [0; HOOK_BYTES] }
    }
}

/// Where the nth holder's seat is. Its hook follows, unless it is the first.
#[inline]
fn row_at(cell: &[u8], n: usize) -> usize {
    cell.len() - 2 - ROW_BYTES * n
}

#[inline]
fn hook_at(cell: &[u8], n: usize) -> usize {
    if n == 0 { 0 } else { row_at(cell, n) + 1 }
}

/// The nth of those whose queues have the entry: with no table, that is only [`Seat::OWN`].
#[inline]
pub fn seat(cell: &[u8], n: usize) -> Seat {
    if entry::get(cell, HELD) == 0 { Seat::OWN } else { Seat(cell[row_at(cell, n)]) }
}

#[inline]
pub fn seats(cell: &[u8]) -> impl Iterator<Item = Seat> {
    (0..entry::holder_count(cell).max(1)).map(|n| seat(cell, n))
}

#[inline]
pub fn position(cell: &[u8], wanted: Seat) -> Option<usize> {
    seats(cell).position(|seat| seat == wanted)
}

/// Where a holder's hook is.
#[inline]
pub fn hook(cell: &[u8], seat: Seat) -> usize {
    if seat == Seat::OWN {
        return 0;
    }
    hook_at(cell, position(cell, seat).expect("a queue has only entries that its tenant holds"))
}

#[inline]
pub fn heat(cell: &[u8], n: usize) -> Heat {
    entry::heat(cell, hook_at(cell, n))
}

/// The nth holder's part of `bytes`. The first few take the remainder, so the parts add up.
#[inline]
pub fn part(bytes: usize, n: usize, count: usize) -> usize {
    if count <= 1 { bytes } else { bytes / count + usize::from(n < bytes % count) }
}

pub fn rows(cell: &[u8]) -> ArrayVec<Row, SEATS> {
    let row = |(n, seat)| {
        let hook = cell[hook_at(cell, n)..][..HOOK_BYTES].try_into().expect("a whole hook");
        Row { seat, hook }
    };
    seats(cell).enumerate().map(row).collect()
}

/// Fills a table that has room for exactly these.
pub fn write(cell: &mut [u8], rows: impl Iterator<Item = Row>) {
    for (n, Row { seat, hook }) in rows.enumerate() {
        let row = row_at(cell, n);
        let at = hook_at(cell, n);
        cell[row] = seat.0;
        cell[at..][..HOOK_BYTES - 1].copy_from_slice(&hook[..HOOK_BYTES - 1]);
        entry::set_heat(cell, at, entry::heat(&hook, 0));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_add_up_and_differ_by_at_most_a_byte() {
        for (bytes, count) in (40..300).flat_map(|bytes| (1..=64).map(move |count| (bytes, count)))
        {
            let parts: Vec<_> = (0..count).map(|n| part(bytes, n, count)).collect();
            assert_eq!(parts.iter().sum::<usize>(), bytes);
            assert!(parts[0] - parts[count - 1] <= 1);
        }
    }
}
