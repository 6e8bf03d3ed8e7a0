//! Which slot of the ring caches a stripe.

use tidecache_api::slot::{SLOT_COUNT, Slot};
use tidecache_bucket::Id;

/// A fresh id above `floor` for a piece whose first stripe is cached in this slot. Given its key's
/// slot, a small object has its manifest and its bytes on one cohort.
pub fn piece_in(slot: Slot, floor: Id) -> Id {
    Id(floor.later().0 / SLOT_COUNT as u128 * SLOT_COUNT as u128 + u128::from(slot))
}

/// The stride is near the ring's golden section, which spreads any number of stripes evenly.
pub fn slot_of_stripe(piece: Id, number: u32) -> Slot {
    ((piece.0 as u32).wrapping_add(number.wrapping_mul(6257)) % SLOT_COUNT as u32) as Slot
}
