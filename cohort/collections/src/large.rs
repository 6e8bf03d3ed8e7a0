//! A collection that is too large to pack, and the changes that others have yet to hear of.
//!
//! Copying one whole for each write would take time in proportion to its size. So it keeps its
//! [`Edit`]s for whoever follows it: a replica, the target of a move, or a transaction that may be
//! undone.

use std::ops::Range;

use crate::{
    Bound, Entry, Kind, Malformed,
    edit::Edit,
    rope::{Place, Rope},
    score,
    table::Table,
};

/// A hash or a set has only the table, a list only the rope, and a sorted set both.
pub struct Large {
    kind: Kind,
    table: Table,
    rope: Rope,
    replica: Replica,
    copy: Option<Copy>,
    /// The edits that reverse those since [`Self::begin_undo`], oldest first.
    undo: Option<Vec<u8>>,
}

enum Replica {
    /// There is none, or it has been sent every change.
    InStep,
    /// It has the entry of this version, and lacks these edits.
    Behind(u64, Vec<u8>),
    /// It has never been sent this collection.
    Without,
}

/// A copy to the target of a move.
struct Copy {
    attempt: u64,
    /// The version in the last patch.
    version: u64,
    /// The hash cursor or the index from which members are still to be sent.
    cursor: Option<usize>,
    edits: Vec<u8>,
}

/// Edits on their way to another cohort: a byte for the kind, the base, and then the edits.
pub struct Patch<'a> {
    pub kind: Kind,
    /// The version of the entry that they apply to, or 0 if they begin a new collection.
    pub base: u64,
    edits: &'a [u8],
}

impl<'a> Patch<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let ([kind, base @ ..], edits) = bytes.split_first_chunk::<9>().ok_or(Malformed)?;
        let kind = Kind::numbered(*kind).ok_or(Malformed)?;
        Ok(Self { kind, base: u64::from_le_bytes(*base), edits })
    }

    fn encode(kind: Kind, base: u64, edits: &[u8]) -> Vec<u8> {
        [&[kind as u8][..], &base.to_le_bytes(), edits].concat()
    }
}

impl Large {
    /// All cohorts of a cluster must use one seed, so that a scan can go on after a move.
    pub fn new(kind: Kind, seed: u64) -> Self {
        let table = Table::new(kind, seed);
        Self {
            kind,
            table,
            rope: Rope::new(kind),
            replica: Replica::InStep,
            copy: None,
            undo: None,
        }
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.table.len().max(self.rope.len())
    }

    /// The memory that it takes, without the edits that wait.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.table.bytes() + self.rope.bytes()
    }

    #[inline]
    pub(crate) fn get(&self, member: &[u8]) -> Option<&[u8]> {
        self.table.get(member)
    }

    /// The page in which a member is looked up, for a caller that prefetches it. Neither the vector
    /// nor its bytes have been read.
    #[inline]
    pub fn page_of(&self, member: &[u8]) -> &Vec<u8> {
        self.table.bucket_of(member)
    }

    pub(crate) fn rank(&self, bound: Bound) -> usize {
        self.rope.rank(bound)
    }

    pub(crate) fn table(&self) -> &Table {
        &self.table
    }

    pub(crate) fn visit<'a>(
        &'a self,
        range: Range<usize>,
        is_backwards: bool,
        visit: &mut dyn FnMut(Entry<'a>) -> bool,
    ) {
        if matches!(self.kind, Kind::SortedSet | Kind::List) {
            return self.rope.visit(range, is_backwards, visit);
        }
        let mut goes_on = true;
        let mut cursor = Some(0);
        while let Some(from) = cursor.filter(|_| goes_on) {
            cursor = self.table.scan(from, &mut |entry| goes_on = goes_on && visit(entry));
        }
    }

    /// The edit must suit the kind, and its index the length. Says whether it has replaced or
    /// removed a member.
    #[inline]
    pub(crate) fn edit(&mut self, edit: Edit) -> bool {
        if self.undo.is_some() || self.copy.is_some() || matches!(self.replica, Replica::Behind(..))
        {
            self.record(edit);
        }
        match edit {
            Edit::Put(Entry { member, value }) => self.set(member, Some(value)),
            Edit::Remove(member) => self.set(member, None),
            Edit::InsertAt(index, member) => {
                self.rope.insert(Place::Index(index), Entry { member, value: &[] });
                false
            }
            Edit::RemoveAt(index) => {
                self.rope.remove(Place::Index(index));
                true
            }
        }
    }

    #[inline]
    fn set(&mut self, member: &[u8], value: Option<&[u8]>) -> bool {
        if self.kind == Kind::SortedSet {
            let place = |value| Place::Sorted(score::decode(value), member);
            if let Some(old) = self.table.get(member) {
                self.rope.remove(place(old));
            }
            if let Some(value) = value {
                self.rope.insert(place(value), Entry { member, value });
            }
        }
        self.table.set(member, value)
    }

    #[inline(never)]
    fn record(&mut self, edit: Edit) {
        if let Replica::Behind(_, edits) = &mut self.replica {
            edit.push(edits);
        }
        if let Some(copy) = &mut self.copy {
            // The target has only the start of a list. It gets the rest as that is by then.
            match (edit, &mut copy.cursor) {
                (Edit::InsertAt(index, _) | Edit::RemoveAt(index), Some(sent))
                    if index >= *sent => {}
                (Edit::InsertAt(..), Some(sent)) => {
                    *sent += 1;
                    edit.push(&mut copy.edits);
                }
                (Edit::RemoveAt(_), Some(sent)) => {
                    *sent -= 1;
                    edit.push(&mut copy.edits);
                }
                _ => edit.push(&mut copy.edits),
            }
        }
        let Some(undo) = &mut self.undo else { return };
        match edit {
            Edit::Put(Entry { member, .. }) | Edit::Remove(member) => {
                match self.table.get(member) {
                    Some(value) => Edit::Put(Entry { member, value }).push(undo),
                    None => Edit::Remove(member).push(undo),
                }
            }
            Edit::InsertAt(index, _) => Edit::RemoveAt(index).push(undo),
            Edit::RemoveAt(index) => self.rope.visit(index..index + 1, false, &mut |entry| {
                Edit::InsertAt(index, entry.member).push(undo);
                false
            }),
        }
    }

    /// Applies another cohort's edits. After an error the collection is of no use.
    pub fn apply(&mut self, patch: &Patch) -> Result<(), Malformed> {
        self.replica = Replica::InStep;
        self.copy = None;
        for edit in Edit::all_in(patch.edits) {
            let edit = edit?;
            let suits = match edit {
                Edit::Put(Entry { value, .. }) if self.kind == Kind::SortedSet => {
                    !score::decode(value).is_nan()
                }
                Edit::Put(_) | Edit::Remove(_) => self.kind != Kind::List,
                Edit::InsertAt(index, _) => self.kind == Kind::List && index <= self.len(),
                Edit::RemoveAt(index) => self.kind == Kind::List && index < self.len(),
            };
            (suits && patch.kind == self.kind).then_some(()).ok_or(Malformed)?;
            self.edit(edit);
        }
        Ok(())
    }

    /// Keeps the edits from now on for a replica that has the entry of this version.
    #[inline]
    pub fn follow_for_replica(&mut self, version: u64) {
        if let Replica::InStep = self.replica {
            self.replica = Replica::Behind(version, Vec::new());
        }
    }

    /// Stops keeping edits for a replica.
    #[inline]
    pub fn forget_replica(&mut self) {
        self.replica = Replica::InStep;
    }

    /// Says that no other cohort has this collection, as when it is new.
    pub fn forget_followers(&mut self, has_replica: bool) {
        self.replica = if has_replica { Replica::Without } else { Replica::InStep };
        self.copy = None;
    }

    /// What a replica lacks of the entry of this version, unless that is over `most_bytes`.
    pub fn patch_for_replica(&mut self, version: u64, most_bytes: usize) -> Option<Vec<u8>> {
        let patch = match std::mem::replace(&mut self.replica, Replica::InStep) {
            Replica::InStep => Patch::encode(self.kind, version, &[]),
            Replica::Behind(base, edits) => Patch::encode(self.kind, base, &edits),
            Replica::Without => {
                let mut patch = Patch::encode(self.kind, 0, &[]);
                self.add_members(0, most_bytes, &mut patch).is_none().then_some(patch)?
            }
        };
        (patch.len() <= most_bytes).then_some(patch)
    }

    /// The next patch of a move: the edits since the last, and then about `most_bytes` of members
    /// that the target lacks. Says too whether the target then has them all.
    pub fn patch_for_move(
        &mut self,
        attempt: u64,
        version: u64,
        most_bytes: usize,
    ) -> (Vec<u8>, bool) {
        let fresh = Copy { attempt, version: 0, cursor: Some(0), edits: Vec::new() };
        let copy = self.copy.take().filter(|copy| copy.attempt == attempt).unwrap_or(fresh);
        let mut patch = Patch::encode(self.kind, copy.version, &copy.edits);
        let end = patch.len().saturating_add(most_bytes);
        let cursor = copy.cursor.and_then(|cursor| self.add_members(cursor, end, &mut patch));
        self.copy = Some(Copy { attempt, version, cursor, edits: Vec::new() });
        (patch, cursor.is_none())
    }

    /// Stops keeping edits for a move.
    #[inline]
    pub fn end_move(&mut self) {
        self.copy = None;
    }

    /// The size of the edits that wait for a move.
    pub fn move_backlog_bytes(&self) -> usize {
        self.copy.as_ref().map_or(0, |copy| copy.edits.len())
    }

    /// Adds at least one step's members, until `out` has `end` bytes. Returns where to go on.
    fn add_members(&self, mut cursor: usize, end: usize, out: &mut Vec<u8>) -> Option<usize> {
        if self.kind == Kind::List {
            self.rope.visit(cursor..self.len(), false, &mut |entry| {
                Edit::InsertAt(cursor, entry.member).push(out);
                cursor += 1;
                out.len() < end
            });
            return (cursor < self.len()).then_some(cursor);
        }
        loop {
            cursor = self.table.scan(cursor as u32, &mut |it| Edit::Put(it).push(out))? as usize;
            if out.len() >= end {
                return Some(cursor);
            }
        }
    }

    pub fn begin_undo(&mut self) {
        self.undo = Some(Vec::new());
    }

    /// Reverses the edits since [`Self::begin_undo`].
    pub fn undo(&mut self) {
        let edits = self.undo.take().unwrap_or_default();
        let edits = Vec::from_iter(Edit::all_in(&edits).flatten());
        edits.into_iter().rev().for_each(|edit| _ = self.edit(edit));
    }

    pub fn forget_undo(&mut self) {
        self.undo = None;
    }
}
