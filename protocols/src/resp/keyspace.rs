//! `SCAN`, `KEYS`, `DBSIZE` and the flushes.

use tidecache_api::{
    command::{Cursor, Task},
    hop::Scope,
    record,
    reply::Reply,
};

use super::{
    error::{self, Error, integer},
    frame::Args,
    shape::{self, TYPE_NAMES},
    table::{Keyword, Verb},
    write::Writer,
};
use crate::{
    Host, glob,
    walk::{Progress, Walker},
};

const DEFAULT_SCAN_COUNT: u32 = 10;
const MAX_KEYS_REPLY_BYTES: usize = 16 << 20;

pub struct Sweep {
    pub walker: Walker,
    verb: Verb,
    pattern: Option<Vec<u8>>,
    /// The type that `SCAN` has asked for, by its place among the [`TYPE_NAMES`].
    kind: Option<u8>,
    /// The keys that match so far, in RESP, and their number.
    found: Vec<u8>,
    count: usize,
}

impl Sweep {
    pub fn begin(verb: Verb, args: Args, host: &impl Host) -> Result<Self, Error> {
        let new = |task, from| Self {
            walker: Walker::new(task, from, host),
            verb,
            pattern: None,
            kind: None,
            found: Vec::new(),
            count: 0,
        };
        let start = Cursor::default();
        match (verb, args.len(), Keyword::of(args.at(1)).as_str()) {
            (Verb::Scan, ..) => Self::scan(args, new),
            (Verb::Keys, ..) => {
                let pattern = Some(error::pattern(args.at(1))?.to_vec());
                Ok(Self { pattern, ..new(Task::List(u32::MAX), start) })
            }
            (Verb::DbSize, ..) => Ok(new(Task::Count, start)),
            (_, 1, _) | (_, 2, "sync" | "async") => Ok(new(Task::Flush, start)),
            _ => Err(Error::SYNTAX),
        }
    }

    fn scan(args: Args, new: impl Fn(Task, Cursor) -> Self) -> Result<Self, Error> {
        let cursor = str::from_utf8(args.at(1))
            .ok()
            .and_then(|text| text.parse().ok())
            .ok_or(Error::fixed("ERR invalid cursor"))?;
        let mut count = DEFAULT_SCAN_COUNT;
        let mut pattern = None;
        let mut kind = None;
        let mut words = args.from(2);
        while let Some(option) = words.next() {
            let value = words.next().ok_or(Error::SYNTAX)?;
            match Keyword::of(option).as_str() {
                "count" if integer(value)? > 0 => {
                    count = integer(value)?.try_into().unwrap_or(u32::MAX)
                }
                "match" => pattern = Some(error::pattern(value)?.to_vec()),
                "type" => {
                    let known =
                        TYPE_NAMES.iter().position(|name| *name == Keyword::of(value).as_str());
                    kind = Some(known.unwrap_or(TYPE_NAMES.len()) as u8);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(Self { pattern, kind, ..new(Task::List(count), Cursor(cursor)) })
    }

    /// `scope`, with what the walk adds to it.
    pub fn narrow(&self, scope: Scope) -> Scope {
        Scope { flushes_all: self.verb == Verb::FlushAll, lists_kind: self.kind, ..scope }
    }

    pub fn held_bytes(&self) -> usize {
        self.found.capacity()
    }

    /// Takes a step's reply, and returns the sweep if it goes on.
    pub fn render(mut self, reply: &Reply, host: &impl Host, out: &mut Writer) -> Option<Self> {
        let mut cursor = 0;
        if let Reply::Walked { next, mut keys, .. } = *reply {
            cursor = next.unwrap_or_default().0;
            while let Ok(key) = record::take(&mut keys) {
                if self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, key)) {
                    Writer { out: &mut self.found, resp3: out.resp3 }.bulk(key);
                    self.count += 1;
                }
            }
        }
        match (self.verb, self.walker.advance(reply)) {
            (_, Progress::Failed) => shape::failure(reply, host, out),
            (Verb::Scan, _) => {
                _ = out.array(2).bulk(cursor.to_string()).array(self.count).raw(&self.found)
            }
            _ if self.found.len() > MAX_KEYS_REPLY_BYTES => {
                let limit = MAX_KEYS_REPLY_BYTES >> 20;
                out.error(format!("ERR the reply to KEYS has a limit of {limit} MiB; use SCAN"));
            }
            (_, Progress::Unfinished) => return Some(self),
            (Verb::Keys, _) => _ = out.array(self.count).raw(&self.found),
            (Verb::DbSize, Progress::Finished { total }) => _ = out.integer(total),
            _ => _ = out.ok(),
        }
        None
    }
}
