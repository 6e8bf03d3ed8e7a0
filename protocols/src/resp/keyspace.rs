//! `SCAN`, `DBSIZE` and `FLUSHDB`.

use tidecache_api::{
    command::{Cursor, Task},
    record,
    reply::Reply,
};

use super::{
    error::{Error, integer},
    frame::Args,
    glob, shape,
    table::{Keyword, Verb},
    write::Writer,
};
use crate::{
    Host,
    walk::{Progress, Walker},
};

const DEFAULT_SCAN_COUNT: u32 = 10;

pub struct Sweep {
    pub walker: Walker,
    pattern: Option<Vec<u8>>,
    /// `SCAN` asked for a type that no key has.
    matches_nothing: bool,
}

impl Sweep {
    pub fn begin(verb: Verb, args: Args, host: &impl Host) -> Result<Self, Error> {
        let task = match (verb, args.len(), Keyword::of(args.at(1)).as_str()) {
            (Verb::Scan, ..) => return Self::scan(args, host),
            (Verb::DbSize, ..) => Task::Count,
            (_, 1, _) | (_, 2, "sync" | "async") => Task::Flush,
            _ => return Err(Error::SYNTAX),
        };
        Ok(Self {
            walker: Walker::new(task, Cursor::default(), host),
            pattern: None,
            matches_nothing: false,
        })
    }

    fn scan(args: Args, host: &impl Host) -> Result<Self, Error> {
        let cursor = str::from_utf8(args.at(1))
            .ok()
            .and_then(|text| text.parse().ok())
            .ok_or(Error::fixed("ERR invalid cursor"))?;
        let mut count = DEFAULT_SCAN_COUNT;
        let mut pattern = None;
        let mut matches_nothing = false;
        let mut words = args.from(2);
        while let Some(option) = words.next() {
            let value = words.next().ok_or(Error::SYNTAX)?;
            match Keyword::of(option).as_str() {
                "count" if integer(value)? > 0 => {
                    count = integer(value)?.try_into().unwrap_or(u32::MAX)
                }
                "match" => pattern = Some(glob::checked(value)?.to_vec()),
                "type" => matches_nothing = Keyword::of(value).as_str() != "string",
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(Self {
            walker: Walker::new(Task::List(count), Cursor(cursor), host),
            pattern,
            matches_nothing,
        })
    }

    /// Takes a step's reply, and returns the sweep if it goes on.
    pub fn render(mut self, reply: &Reply, host: &impl Host, out: &mut Writer) -> Option<Self> {
        match (self.walker.task(), self.walker.advance(reply), reply) {
            (Task::List(_), _, &Reply::Walked { next, mut keys, .. }) => {
                let is_wanted = |key: &&[u8]| {
                    !self.matches_nothing
                        && self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, key))
                };
                let keys: Vec<_> =
                    std::iter::from_fn(|| record::take(&mut keys).ok()).filter(is_wanted).collect();
                out.array(2).bulk(next.unwrap_or_default().0.to_string()).array(keys.len());
                keys.into_iter().for_each(|key| _ = out.bulk(key));
            }
            (_, Progress::Unfinished, _) => return Some(self),
            (Task::Count, Progress::Finished { total }, _) => _ = out.integer(total),
            (_, Progress::Finished { .. }, _) => _ = out.ok(),
            (_, Progress::Failed, _) => shape::failure(reply, host, out),
        }
        None
    }
}
