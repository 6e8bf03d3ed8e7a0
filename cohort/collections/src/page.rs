//! A page: entries end to end. Each is a member and perhaps a value, both behind their lengths.

use std::ops::Range;

use crate::Kind;

/// A member, with its value in a hash or its encoded score in a sorted set.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Entry<'a> {
    pub member: &'a [u8],
    pub value: &'a [u8],
}

/// Appends a number in groups of seven bits, lowest first.
#[inline]
pub fn push_number(out: &mut Vec<u8>, mut number: usize) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    let mut number = 0;
    for shift in (0..usize::BITS).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[inline]
pub fn push_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    push_number(out, bytes.len());
    out.extend_from_slice(bytes);
}

#[inline]
pub fn take_bytes<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take_number(bytes)?;
    bytes.split_off(..length)
}

impl Entry<'_> {
    /// The bytes that it takes in a page.
    #[inline]
    pub(crate) fn size(self, kind: Kind) -> usize {
        let size = |bytes: &[u8]| bytes.len() + 1 + (bytes.len() | 1).ilog2() as usize / 7;
        size(self.member) + if kind.has_values() { size(self.value) } else { 0 }
    }

    #[inline]
    pub(crate) fn push(self, kind: Kind, out: &mut Vec<u8>) {
        push_bytes(out, self.member);
        if kind.has_values() {
            push_bytes(out, self.value);
        }
    }
}

/// The page's entries, each with the bytes that it takes.
#[inline]
pub fn spans(kind: Kind, page: &[u8]) -> impl Iterator<Item = (Entry<'_>, Range<usize>)> {
    let mut rest = page;
    std::iter::from_fn(move || {
        let start = page.len() - rest.len();
        let member = take_bytes(&mut rest)?;
        let value = if kind.has_values() { take_bytes(&mut rest)? } else { &[] };
        Some((Entry { member, value }, start..page.len() - rest.len()))
    })
}

#[inline]
pub fn entries(kind: Kind, page: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    spans(kind, page).map(|(entry, _)| entry)
}

#[inline]
pub fn find<'a>(kind: Kind, page: &'a [u8], member: &[u8]) -> Option<(Entry<'a>, Range<usize>)> {
    // Members of one collection often differ only at their ends.
    spans(kind, page).find(|(it, _)| it.member.last() == member.last() && it.member == member)
}

/// The bytes of the entry at `index`. Past the last, that is the empty span at the page's end.
#[inline]
pub fn span_at(kind: Kind, page: &[u8], index: usize) -> Range<usize> {
    spans(kind, page).nth(index).map_or(page.len()..page.len(), |(_, span)| span)
}

/// What the allocator gives for a request: it has four sizes to each doubling, 16 or more apart.
#[inline]
pub fn allocated(bytes: usize) -> usize {
    bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(16))
}

/// Puts an entry, or nothing, in the place of a span. The capacity stays what is really allocated.
#[inline]
pub fn splice(kind: Kind, page: &mut Vec<u8>, span: Range<usize>, entry: Option<Entry>) {
    let size = entry.map_or(0, |entry| entry.size(kind));
    let old_length = page.len();
    let length = old_length - span.len() + size;
    if length > page.capacity() {
        page.reserve_exact(allocated(length) - old_length);
    }
    page.resize(length.max(old_length), 0);
    page.copy_within(span.end..old_length, span.start + size);
    page.truncate(length);
    if let Some(Entry { member, value }) = entry {
        let rest = write_bytes(&mut page[span.start..], member);
        if kind.has_values() {
            write_bytes(rest, value);
        }
    }
    if length < page.capacity() / 2 {
        fit(page);
    }
}

#[inline]
fn write_bytes<'a>(out: &'a mut [u8], bytes: &[u8]) -> &'a mut [u8] {
    let mut length = bytes.len();
    let mut at = 0;
    while length >= 0x80 {
        out[at] = length as u8 | 0x80;
        length >>= 7;
        at += 1;
    }
    out[at] = length as u8;
    let (filled, rest) = out[at + 1..].split_at_mut(bytes.len());
    filled.copy_from_slice(bytes);
    rest
}

/// Moves the page to the smallest allocation that holds it. `shrink_to` might keep the old one.
pub fn fit(page: &mut Vec<u8>) {
    if page.capacity() != allocated(page.len()) {
        *page = copy(page);
    }
}

pub fn copy(bytes: &[u8]) -> Vec<u8> {
    let mut page = Vec::with_capacity(allocated(bytes.len()));
    page.extend_from_slice(bytes);
    page
}
