//! The layout of an entry in its cell.
//!
//! ```text
//! newer: u32 | older: u32 | header: u128 | [flags: u32, marks: u8] | key | value | padding | [holders]
//! ```
//!
//! That is 24 bytes beside the key and value. Flags and marks are there only if they are not
//! zero, and the table of [`crate::holders`] only in a tenant's key space. The value's length
//! follows from the cell's size and the padding.

use tidecache_api::reply::Item;

use crate::{Heat, handle::Handle};

const HEADER_END: usize = 24;
const EXTENSION_BYTES: usize = 5;
/// Two links and a byte of heat, by which one eviction queue holds an entry.
pub const HOOK_BYTES: usize = 9;
/// A row of the table of holders: a seat and a hook.
pub const ROW_BYTES: usize = HOOK_BYTES + 1;

/// A run of bits in the header.
#[derive(Clone, Copy)]
pub struct Field {
    shift: u32,
    bits: u32,
}

impl Field {
    const fn then(self, bits: u32) -> Self {
        Self { shift: self.shift + self.bits, bits }
    }

    pub const fn max(self) -> u64 {
        (1 << self.bits) - 1
    }
}

/// Comes first, so that it ends the hook that the cell's links begin.
const HEAT: Field = Field { shift: 0, bits: 4 };
/// A version is at least the microsecond of the write, so 52 bits last until the year 2112.
pub const VERSION: Field = HEAT.then(52);
const PADDING: Field = VERSION.then(12);
/// Unix milliseconds, up to the year 2527; 0 for never.
pub const EXPIRES_AT: Field = PADDING.then(44);
/// The key's length is at its maximum in a hole.
const KEY_LENGTH: Field = EXPIRES_AT.then(13);
const EXTENDED: Field = KEY_LENGTH.then(1);
/// The entry has a table of holders.
pub const HELD: Field = EXTENDED.then(1);
/// [`Item::USED`], which is too common a mark for the extension.
pub const USED: Field = HELD.then(1);

/// A mark that never leaves the store: the value is the number of the real one, which is large.
pub const INDIRECT: u8 = 64;

#[inline]
fn header(cell: &[u8]) -> u128 {
    u128::from_le_bytes(cell[8..HEADER_END].try_into().expect("16 bytes"))
}

#[inline]
pub fn get(cell: &[u8], field: Field) -> u64 {
    (header(cell) >> field.shift) as u64 & field.max()
}

/// Sets a field, to its maximum if `value` is more.
#[inline]
pub fn set(cell: &mut [u8], field: Field, value: u64) {
    let header = with(header(cell), field, value);
    cell[8..HEADER_END].copy_from_slice(&header.to_le_bytes());
}

#[inline]
fn with(header: u128, field: Field, value: u64) -> u128 {
    header & !(u128::from(field.max()) << field.shift)
        | u128::from(value.min(field.max())) << field.shift
}

/// A neighbour in the eviction queue.
#[derive(Clone, Copy)]
pub enum Link {
    Newer = 0,
    Older = 4,
}

/// `hook` is where in the cell the holder's links begin.
#[inline]
pub fn link(cell: &[u8], hook: usize, link: Link) -> Handle {
    Handle(u32::from_le_bytes(cell[hook + link as usize..][..4].try_into().expect("4 bytes")))
}

#[inline]
pub fn set_link(cell: &mut [u8], hook: usize, link: Link, handle: Handle) {
    cell[hook + link as usize..][..4].copy_from_slice(&handle.0.to_le_bytes());
}

#[inline]
pub fn heat(cell: &[u8], hook: usize) -> Heat {
    Heat(cell[hook + 8] & HEAT.max() as u8)
}

#[inline]
pub fn set_heat(cell: &mut [u8], hook: usize, heat: Heat) {
    let mask = HEAT.max() as u8;
    cell[hook + 8] = cell[hook + 8] & !mask | heat.0 & mask;
}

pub fn make_hole(cell: &mut [u8]) {
    set(cell, KEY_LENGTH, KEY_LENGTH.max());
}

pub fn is_hole(cell: &[u8]) -> bool {
    get(cell, KEY_LENGTH) == KEY_LENGTH.max()
}

#[inline]
pub fn is_indirect(cell: &[u8]) -> bool {
    get(cell, EXTENDED) == 1 && cell[HEADER_END + 4] & INDIRECT != 0
}

#[inline]
pub fn is_large_collection(cell: &[u8]) -> bool {
    get(cell, EXTENDED) == 1 && cell[HEADER_END + 4] & Item::LARGE != 0
}

#[inline]
pub fn database(cell: &[u8]) -> u8 {
    let is_marked = get(cell, EXTENDED) == 1 && cell[HEADER_END + 4] & Item::IN_DATABASE != 0;
    if is_marked { cell[HEADER_END] } else { 0 }
}

#[inline]
fn is_extended(item: &Item) -> bool {
    item.flags != 0 || item.marks & !Item::USED != 0
}

#[inline]
fn key_start(extended: bool) -> usize {
    HEADER_END + usize::from(extended) * EXTENSION_BYTES
}

/// The size of a table of this many holders.
#[inline]
pub const fn table_bytes(count: usize) -> usize {
    if count == 0 { 0 } else { 2 + ROW_BYTES * (count - 1) }
}

/// How many holders the entry's table has.
#[inline]
pub fn holder_count(cell: &[u8]) -> usize {
    if get(cell, HELD) == 0 { 0 } else { cell[cell.len() - 1].into() }
}

/// The bytes that the entry needs in a cell, with so many in its table of holders.
#[inline]
pub fn size(key: &[u8], item: &Item, holders: usize) -> usize {
    key_start(is_extended(item)) + key.len() + item.value.len() + table_bytes(holders)
}

#[inline]
pub fn value_end(cell: &[u8]) -> usize {
    cell.len() - table_bytes(holder_count(cell)) - get(cell, PADDING) as usize
}

/// Divides what follows the value into padding and a table of at least one holder.
pub fn set_ends(cell: &mut [u8], value_end: usize, holders: usize) {
    set(cell, PADDING, (cell.len() - value_end - table_bytes(holders)) as u64);
    cell[cell.len() - 1] = holders as u8;
}

/// Writes the entry, leaving the cell's hooks and seats as they are.
#[inline]
pub fn write(cell: &mut [u8], key: &[u8], item: &Item, holders: usize) {
    let extended = is_extended(item);
    let fields = [
        (VERSION, item.version),
        (PADDING, (cell.len() - size(key, item, holders)) as u64),
        (EXPIRES_AT, item.expires_at_ms),
        (KEY_LENGTH, key.len() as u64),
        (EXTENDED, extended.into()),
        (HELD, (holders > 0).into()),
        (USED, item.has(Item::USED).into()),
    ];
    let header =
        fields.iter().fold(header(cell), |header, &(field, value)| with(header, field, value));
    cell[8..HEADER_END].copy_from_slice(&header.to_le_bytes());
    if extended {
        cell[HEADER_END..][..4].copy_from_slice(&item.flags.to_le_bytes());
        cell[HEADER_END + 4] = item.marks & !Item::USED;
    }
    if holders > 0 {
        cell[cell.len() - 1] = holders as u8;
    }
    let (key_bytes, rest) = cell[key_start(extended)..].split_at_mut(key.len());
    key_bytes.copy_from_slice(key);
    rest[..item.value.len()].copy_from_slice(item.value);
}

#[inline]
pub fn key(cell: &[u8]) -> &[u8] {
    &cell[key_start(get(cell, EXTENDED) == 1)..][..get(cell, KEY_LENGTH) as usize]
}

/// The number that stands in the place of a large value or a large collection.
#[inline]
pub fn number(cell: &[u8]) -> Option<usize> {
    let start = key_start(true) + get(cell, KEY_LENGTH) as usize;
    cell.get(start..)?.first_chunk().map(|number| usize::from_le_bytes(*number))
}

/// The item as the cell holds it: if it is [`INDIRECT`], the value is a large value's number.
#[inline(always)]
pub fn item(cell: &[u8]) -> Item<'_> {
    let extended = get(cell, EXTENDED) == 1;
    let (flags, marks) = match cell[HEADER_END..] {
        [a, b, c, d, marks, ..] if extended => (u32::from_le_bytes([a, b, c, d]), marks),
        _ => (0, 0),
    };
    let start = key_start(extended) + get(cell, KEY_LENGTH) as usize;
    Item {
        value: &cell[start..value_end(cell)],
        version: get(cell, VERSION),
        expires_at_ms: get(cell, EXPIRES_AT),
        flags,
        marks: marks | (get(cell, USED) as u8 * Item::USED),
    }
}

#[inline]
pub fn has_expired(cell: &[u8], now_ms: u64) -> bool {
    (1..=now_ms).contains(&get(cell, EXPIRES_AT))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_survives_at_its_largest() {
        let key = [b'k'; tidecache_api::limits::MAX_KEY_BYTES];
        let written = Item {
            value: b"value",
            version: VERSION.max(),
            expires_at_ms: EXPIRES_AT.max(),
            flags: u32::MAX,
            marks: u8::MAX,
        };
        for holders in [0, 1, 127] {
            let mut cell = vec![0; size(&key, &written, holders) + PADDING.max() as usize];
            set_heat(&mut cell, 0, Heat(9));
            write(&mut cell, &key, &written, holders);
            assert_eq!((super::key(&cell), item(&cell)), (&key[..], written));
            assert_eq!(
                (heat(&cell, 0), holder_count(&cell), is_hole(&cell)),
                (Heat(9), holders, false)
            );
        }
    }
}
