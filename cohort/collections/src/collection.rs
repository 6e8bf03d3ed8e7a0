//! One command's view of a collection, whether it is packed or large.
//!
//! The packed form is a byte for the kind, a byte for the number of members, and one page. A sorted
//! set's page is in order.

use std::{borrow::Cow, ops::Range};

use crate::{
    Bound, Entry, Kind, Large, MAX_PACKED_BYTES, MAX_PACKED_MEMBERS, Malformed, edit::Edit, page,
    rope::visit_page, score,
};

const HEADER_BYTES: usize = 2;

pub struct Collection<'a> {
    kind: Kind,
    seed: u64,
    body: Body<'a>,
    is_changed: bool,
}

enum Body<'a> {
    Packed(Cow<'a, [u8]>),
    Large(&'a mut Large),
    /// It was packed when the command began.
    Grown(Box<Large>),
}

/// What there is to store after a command.
pub enum Outcome {
    Unchanged,
    Emptied,
    Packed(Vec<u8>),
    /// The large collection has been changed where it is.
    Edited,
    Grown(Box<Large>),
}

impl<'a> Collection<'a> {
    #[inline]
    pub fn empty(kind: Kind, seed: u64) -> Self {
        let headers: &[[u8; HEADER_BYTES]] = &[[1, 0], [2, 0], [3, 0], [4, 0]];
        let body = Body::Packed(Cow::Borrowed(&headers[kind as usize - 1]));
        Self { kind, seed, body, is_changed: false }
    }

    /// `bytes` must come from [`Outcome::Packed`].
    #[inline]
    pub fn packed(bytes: &'a [u8], seed: u64) -> Result<Self, Malformed> {
        let [kind, _, ..] = *bytes else { return Err(Malformed) };
        let kind = Kind::numbered(kind).ok_or(Malformed)?;
        Ok(Self { kind, seed, body: Body::Packed(bytes.into()), is_changed: false })
    }

    #[inline]
    pub fn large(large: &'a mut Large) -> Self {
        Self { kind: large.kind(), seed: 0, body: Body::Large(large), is_changed: false }
    }

    /// A new collection with the members of a [`Self::dump`].
    pub fn load(dump: &[u8], seed: u64) -> Result<Self, Malformed> {
        let (kind, page) = dump.split_first().ok_or(Malformed)?;
        let kind = Kind::numbered(*kind).ok_or(Malformed)?;
        let mut collection = Self::empty(kind, seed);
        for Entry { member, value } in page::entries(kind, page) {
            match kind {
                Kind::List => collection.insert_at(collection.len(), member),
                Kind::SortedSet if score::decode(value).is_nan() => return Err(Malformed),
                _ => _ = collection.put(member, value),
            }
        }
        Ok(collection)
    }

    /// The kind and all the members, unless they take over `most_bytes`.
    pub fn dump(&self, most_bytes: usize) -> Option<Vec<u8>> {
        let mut dump = vec![self.kind as u8];
        self.visit(0..self.len(), false, |entry| {
            entry.push(self.kind, &mut dump);
            dump.len() <= most_bytes
        });
        (dump.len() <= most_bytes).then_some(dump)
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The large collection, or else the page.
    #[inline]
    fn parts(&self) -> Result<&Large, &[u8]> {
        match &self.body {
            Body::Packed(bytes) => Err(&bytes[HEADER_BYTES..]),
            Body::Large(large) => Ok(large),
            Body::Grown(large) => Ok(large),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.body {
            Body::Packed(bytes) => bytes[1].into(),
            Body::Large(large) => large.len(),
            Body::Grown(large) => large.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A member's value or encoded score, which in a set is empty. Not for lists.
    #[inline]
    pub fn get(&self, member: &[u8]) -> Option<&[u8]> {
        match self.parts() {
            Ok(large) => large.get(member),
            Err(page) => page::find(self.kind, page, member).map(|(entry, _)| entry.value),
        }
    }

    /// How many members of a sorted set lie before the bound.
    pub fn rank(&self, bound: Bound) -> usize {
        match self.parts() {
            Ok(large) => large.rank(bound),
            Err(page) => {
                page::entries(self.kind, page).take_while(|&it| bound.is_after_entry(it)).count()
            }
        }
    }

    /// Visits the members in a range of ranks, until `visit` returns false. A hash and a set have
    /// no order, so there the range must be all.
    pub fn visit<'s>(
        &'s self,
        range: Range<usize>,
        is_backwards: bool,
        mut visit: impl FnMut(Entry<'s>) -> bool,
    ) {
        match self.parts() {
            Ok(large) => large.visit(range, is_backwards, &mut visit),
            Err(page) => _ = visit_page(self.kind, page, range, is_backwards, &mut visit),
        }
    }

    /// The member of a list or a sorted set at this rank.
    pub fn at(&self, rank: usize) -> Option<Entry<'_>> {
        let mut found = None;
        self.visit(rank..rank + 1, false, |entry| found.replace(entry).is_some());
        found
    }

    /// About `count` members from a cursor on, and the next cursor, which is 0 at the end.
    pub fn scan(&self, cursor: u32, count: usize) -> (Vec<Entry<'_>>, u32) {
        let large = match self.parts() {
            Ok(large) => large,
            Err(page) => return (page::entries(self.kind, page).collect(), 0),
        };
        let mut found = Vec::new();
        let mut next = Some(cursor);
        while let Some(from) = next.filter(|_| found.len() < count) {
            next = large.table().scan(from, &mut |entry| found.push(entry));
        }
        (found, next.unwrap_or(0))
    }

    /// The member that a random number picks. Not for lists.
    pub fn draw(&self, random: u64) -> Option<Entry<'_>> {
        match self.parts() {
            Ok(large) => large.table().draw(random),
            Err(page) => page::entries(self.kind, page).nth(random as usize % self.len().max(1)),
        }
    }

    /// Adds a member or changes its value, and says whether it is new. Not for lists.
    #[inline]
    pub fn put(&mut self, member: &[u8], value: &[u8]) -> bool {
        // As in Redis, writing a field's own value again counts as a change, for `WATCH`.
        let is_in_set = self.kind == Kind::Set && self.get(member).is_some();
        !is_in_set && !self.edit(Edit::Put(Entry { member, value }))
    }

    /// Says whether the member was there. Not for lists.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let was_there = self.get(member).is_some();
        if was_there {
            self.edit(Edit::Remove(member));
        }
        was_there
    }

    /// Adds to a list. `index` is at most the length.
    #[inline]
    pub fn insert_at(&mut self, index: usize, member: &[u8]) {
        self.edit(Edit::InsertAt(index, member));
    }

    /// Removes a range of ranks from a list or a sorted set.
    pub fn remove_range(&mut self, range: Range<usize>) {
        for _ in range.clone() {
            if self.kind == Kind::List {
                self.edit(Edit::RemoveAt(range.start));
            } else if let Some(member) = self.at(range.start).map(|entry| entry.member.to_vec()) {
                self.edit(Edit::Remove(&member));
            }
        }
    }

    /// Says whether the edit has replaced or removed a member.
    #[inline]
    fn edit(&mut self, edit: Edit) -> bool {
        self.is_changed = true;
        let bytes = match &mut self.body {
            Body::Large(large) => return large.edit(edit),
            Body::Grown(large) => return large.edit(edit),
            Body::Packed(bytes) => bytes,
        };
        if let Cow::Borrowed(stored) = bytes {
            let mut copy =
                Vec::with_capacity(page::allocated(stored.len() + stored.len() / 4 + 32));
            copy.extend_from_slice(stored);
            *bytes = Cow::Owned(copy);
        }
        let was_there = edit_packed(self.kind, bytes.to_mut(), edit);
        if usize::from(bytes[1]) > MAX_PACKED_MEMBERS || bytes.len() > MAX_PACKED_BYTES {
            self.body = Body::Grown(grow(self.kind, self.seed, &bytes[HEADER_BYTES..]));
        }
        was_there
    }

    #[inline]
    pub fn finish(self) -> Outcome {
        match self.body {
            _ if !self.is_changed => Outcome::Unchanged,
            _ if self.is_empty() => Outcome::Emptied,
            Body::Packed(bytes) => Outcome::Packed(bytes.into_owned()),
            Body::Large(_) => Outcome::Edited,
            Body::Grown(large) => Outcome::Grown(large),
        }
    }
}

#[inline]
fn edit_packed(kind: Kind, bytes: &mut Vec<u8>, edit: Edit) -> bool {
    let splice = |bytes: &mut Vec<u8>, span: Range<usize>, entry: Option<Entry>| {
        bytes[1] = bytes[1] + u8::from(entry.is_some()) - u8::from(!span.is_empty());
        page::splice(kind, bytes, span.start + HEADER_BYTES..span.end + HEADER_BYTES, entry);
    };
    let page = &bytes[HEADER_BYTES..];
    let end = page.len()..page.len();
    let span_of = |member| page::find(kind, page, member).map_or(end.clone(), |(_, span)| span);
    let mut has_moved = false;
    let (span, entry) = match edit {
        Edit::Put(entry) if kind == Kind::SortedSet => {
            let old = span_of(entry.member);
            has_moved = !old.is_empty();
            splice(bytes, old, None);
            let page = &bytes[HEADER_BYTES..];
            let place = Bound::At(score::decode(entry.value), entry.member);
            let next = page::spans(kind, page).find(|(other, _)| !place.is_after_entry(*other));
            let at = next.map_or(page.len(), |(_, span)| span.start);
            (at..at, Some(entry))
        }
        Edit::Put(entry) => (span_of(entry.member), Some(entry)),
        Edit::Remove(member) => (span_of(member), None),
        Edit::InsertAt(index, member) => {
            let at = page::span_at(kind, page, index).start;
            (at..at, Some(Entry { member, value: &[] }))
        }
        Edit::RemoveAt(index) => (page::span_at(kind, page, index), None),
    };
    let was_there = has_moved || !span.is_empty();
    splice(bytes, span, entry);
    was_there
}

#[inline(never)]
fn grow(kind: Kind, seed: u64, page: &[u8]) -> Box<Large> {
    let mut large = Box::new(Large::new(kind, seed));
    for (index, entry) in page::entries(kind, page).enumerate() {
        large.edit(match kind {
            Kind::List => Edit::InsertAt(index, entry.member),
            _ => Edit::Put(entry),
        });
    }
    large
}
