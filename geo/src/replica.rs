//! A site's server. Its caller syncs the table before it sends any reply.
//!
//! | Key in the table | Value |
//! |---|---|
//! | `d` | the disk's id |
//! | `p` PREFIX | the group's plan |
//! | `n` EPOCH PREFIX | how many records the group has |
//! | `r` EPOCH KEY | a record |

use std::{io, time::Duration};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_bytes::ByteBuf;
use tidecache_planner::Protocol;

use crate::{
    Action, Plan, Plans, Request, Response, Shortcut, decode, encode,
    message::{Answer, Tag, Wants},
};

const PAGE_KEYS: usize = 256;

/// An ordered map of bytes.
pub trait Table {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>>;
    /// With no value, this removes the key.
    fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> io::Result<()>;
    /// Up to `most` keys, from this one on.
    fn keys(&self, from: &[u8], most: usize) -> io::Result<Vec<Vec<u8>>>;
}

/// Which versions below the newest final one are kept, for reads that are under way.
#[derive(Debug, Clone, Copy)]
pub struct Retention {
    /// Counting that one.
    pub versions: usize,
    pub period: Duration,
}

#[derive(Default, Serialize, Deserialize)]
struct Record {
    /// The highest that is final, and when it became so.
    tag: Tag,
    final_at: Duration,
    holders: u16,
    /// Ascending.
    pieces: Vec<(Tag, ByteBuf)>,
}

pub struct Replica {
    pub disk: u64,
    /// The plans that the table has.
    pub plans: Plans,
    pub shortcut: Option<Shortcut>,
    retention: Retention,
}

fn place(kind: u8, epoch: u64, key: &[u8]) -> Vec<u8> {
    [&[kind][..], &epoch.to_be_bytes(), key].concat()
}

fn load<T: DeserializeOwned>(table: &impl Table, key: &[u8]) -> io::Result<Option<T>> {
    table.get(key)?.map(|bytes| decode(&bytes)).transpose()
}

impl Record {
    fn piece(&self, tag: Tag) -> Vec<(Tag, ByteBuf)> {
        self.pieces.iter().filter(|piece| piece.0 == tag).cloned().collect()
    }

    fn pieces_from(&self, tag: Tag) -> Vec<(Tag, ByteBuf)> {
        self.pieces.iter().filter(|piece| piece.0 >= tag).cloned().collect()
    }

    /// Returns whether it removed any.
    fn keep(&mut self, versions: usize) -> bool {
        let older = self.pieces.partition_point(|piece| piece.0 < self.tag);
        self.pieces.drain(..older.saturating_sub(versions.saturating_sub(1))).count() > 0
    }
}

impl Replica {
    /// An empty table gets `new_disk` as its id.
    pub fn open(table: &mut impl Table, new_disk: u64, retention: Retention) -> io::Result<Self> {
        let disk = load(table, b"d")?.unwrap_or(new_disk);
        let plans = Plans::default();
        table.set(b"d", Some(&encode(&disk)))?;
        for key in table.keys(b"p", PAGE_KEYS)?.iter().filter(|key| key.starts_with(b"p")) {
            load(table, key)?.inspect(|plan| _ = plans.learn(plan));
        }
        Ok(Self { disk, plans, shortcut: None, retention })
    }

    pub fn adopt(&self, table: &mut impl Table, plan: &Plan) -> io::Result<()> {
        if self.plans.learn(plan) {
            table.set(&[b"p", plan.prefix.as_bytes()].concat(), Some(&encode(plan)))
        } else {
            Ok(())
        }
    }

    /// How many of a group's keys this server has.
    pub fn count(&self, table: &impl Table, plan: &Plan) -> io::Result<u64> {
        Ok(load(table, &place(b'n', plan.epoch, plan.prefix.as_bytes()))?.unwrap_or(0))
    }

    pub fn handle(
        &self,
        table: &mut impl Table,
        request: Request,
        now: Duration,
    ) -> io::Result<Response> {
        let Request { prefix, revision, fingerprint, disk, plan, key, action } = request;
        plan.map(|plan| self.adopt(table, &plan)).transpose()?;
        let Some(plan) = self.plans.get(&prefix).filter(|plan| plan.revision() >= revision) else {
            return Ok(Response::Behind);
        };
        let is_of_previous = matches!(action, Action::HandOver | Action::Keys);
        if plan.epoch != revision / 2 || (is_of_previous && plan.previous.is_none()) {
            return Ok(Response::Moved(Box::new((*plan).clone())));
        }
        if disk != self.disk || fingerprint != plan.layout.fingerprint() {
            return Ok(Response::Mismatch);
        }
        let epoch = plan.epoch - u64::from(is_of_previous);
        let at = place(b'r', epoch, &key);
        let found: Option<Record> = load(table, &at)?;
        let is_new = found.is_none();
        let mut record = found.unwrap_or_default();
        let mut answer = Answer::default();
        let before = (record.tag, record.pieces.len());
        let mut finalized = None;
        match action {
            Action::Query { with_piece } => {
                answer.pieces = if with_piece { record.piece(record.tag) } else { Vec::new() }
            }
            Action::HandOver => answer.pieces = record.pieces_from(record.tag),
            Action::Keys => {
                let group = place(b'r', epoch, prefix.as_bytes());
                let keys = table.keys(&at, PAGE_KEYS)?;
                answer.keys = keys
                    .iter()
                    .filter(|key| key.starts_with(&group))
                    .map(|key| key[9..].to_vec().into())
                    .collect();
            }
            Action::Store { tag, piece, seen } => {
                if let Err(index) = record.pieces.binary_search_by_key(&tag, |piece| piece.0)
                    && tag >= record.tag
                {
                    record.pieces.insert(index, (tag, piece));
                }
                finalized =
                    Some(if plan.layout.protocol == Protocol::Abd { (tag, 0) } else { seen });
            }
            Action::Finalize { tag, holders, wants } => {
                answer.pieces = match wants {
                    Wants::Nothing => Vec::new(),
                    Wants::Piece => record.piece(tag),
                    Wants::Pieces => record.pieces_from(tag),
                };
                finalized = (wants == Wants::Nothing
                    || self.shortcut != Some(Shortcut::UnmarkedChunks))
                .then_some((tag, holders));
            }
        }
        if let Some((tag, holders)) = finalized.filter(|(tag, _)| *tag > record.tag) {
            record.tag = tag;
            record.holders = holders;
            record.final_at = now;
        }
        if before != (record.tag, record.pieces.len()) {
            record.keep(if plan.layout.protocol == Protocol::Abd {
                1
            } else {
                self.retention.versions
            });
            table.set(&at, Some(&encode(&record)))?;
            if is_new {
                table.set(
                    &place(b'n', epoch, prefix.as_bytes()),
                    Some(&encode(&(self.count(table, &plan)? + 1))),
                )?;
            }
        }
        Ok(Response::Done(Answer { tag: record.tag, holders: record.holders, ..answer }))
    }

    /// One step of a pass that removes ended epochs and old versions. It begins with no cursor, and
    /// returns the next one.
    pub fn collect(
        &self,
        table: &mut impl Table,
        cursor: Option<Vec<u8>>,
        now: Duration,
    ) -> io::Result<Option<Vec<u8>>> {
        let mut keys = table.keys(cursor.as_deref().unwrap_or(b"n"), PAGE_KEYS + 1)?;
        let next = keys.split_off(keys.len().min(PAGE_KEYS)).pop();
        for at in &keys {
            let Some((&[kind @ (b'n' | b'r'), ref epoch @ ..], key)) = at.split_first_chunk::<9>()
            else {
                continue;
            };
            if self.plans.for_key(key).is_some_and(|plan| {
                u64::from_be_bytes(*epoch) + u64::from(plan.previous.is_some()) < plan.epoch
            }) {
                table.set(at, None)?;
            } else if kind == b'r'
                && let Some(mut record) = load::<Record>(table, at)?
                && now >= record.final_at + self.retention.period
                && record.keep(1)
            {
                table.set(at, Some(&encode(&record)))?;
            }
        }
        Ok(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_in_format_version_1_stays_readable() {
        let record: Record =
            decode(b"\x01\x02\x07\x3c\x00\x05\x02\x01\x09\x01a\x02\x07\x01b").unwrap();
        assert_eq!(
            (record.holders, record.final_at.as_secs(), &record.piece(record.tag)[0].1[..]),
            (5, 60, &b"b"[..])
        );
        assert!(decode::<Record>(b"\x02").is_err());
    }

    #[test]
    fn versions_that_are_not_final_yet_are_never_collected() {
        let tag = |counter| Tag { counter, writer: 0 };
        let kept = |versions| {
            let mut record = Record {
                tag: tag(4),
                pieces: (1..=6).map(|n| (tag(n), ByteBuf::new())).collect(),
                ..Record::default()
            };
            record.keep(versions);
            Vec::from_iter(record.pieces.iter().map(|piece| piece.0.counter))
        };
        assert_eq!([kept(3), kept(1)], [vec![2, 3, 4, 5, 6], vec![4, 5, 6]]);
    }
}
