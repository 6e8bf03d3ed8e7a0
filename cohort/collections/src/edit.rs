//! One change to a large collection, as it goes to another cohort or waits to be undone.

use crate::{
    Entry, Malformed,
    page::{push_bytes, push_number, take_bytes, take_number},
};

#[derive(Debug, Clone, Copy)]
pub enum Edit<'a> {
    /// These two are for hashes, sets and sorted sets.
    Put(Entry<'a>),
    Remove(&'a [u8]),
    /// These two are for lists.
    InsertAt(usize, &'a [u8]),
    RemoveAt(usize),
}

impl<'a> Edit<'a> {
    pub fn push(self, out: &mut Vec<u8>) {
        match self {
            Self::Put(Entry { member, value }) => {
                out.push(0);
                push_bytes(out, member);
                push_bytes(out, value);
            }
            Self::Remove(member) => {
                out.push(1);
                push_bytes(out, member);
            }
            Self::InsertAt(index, member) => {
                out.push(2);
                push_number(out, index);
                push_bytes(out, member);
            }
            Self::RemoveAt(index) => {
                out.push(3);
                push_number(out, index);
            }
        }
    }

    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        Some(match bytes.split_off_first()? {
            0 => Self::Put(Entry { member: take_bytes(bytes)?, value: take_bytes(bytes)? }),
            1 => Self::Remove(take_bytes(bytes)?),
            2 => Self::InsertAt(take_number(bytes)?, take_bytes(bytes)?),
            3 => Self::RemoveAt(take_number(bytes)?),
            _ => return None,
        })
    }

    pub fn all_in(mut bytes: &'a [u8]) -> impl Iterator<Item = Result<Self, Malformed>> {
        std::iter::from_fn(move || {
            let edit = (!bytes.is_empty()).then(|| Self::take(&mut bytes).ok_or(Malformed))?;
            Some(edit.inspect_err(|_| bytes = &[]))
        })
    }
}
