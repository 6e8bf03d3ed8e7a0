//! A range of a sorted set, in each of the ways that a command can give it.

use std::ops::Range;

use tidecache_api::number;
use tidecache_collections::{Bound, Collection};
use tidecache_protocols::resp::{
    Keyword, Verb,
    error::{Error, integer},
};

use super::{Words, ranks};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Member,
}

#[derive(Clone, Copy)]
enum End<'a> {
    First,
    Last,
    At(Bound<'a>),
}

enum Ends<'a> {
    Ranks(i64, i64),
    Between(End<'a>, End<'a>),
}

pub struct Selection<'a> {
    ends: Ends<'a>,
    pub is_backwards: bool,
    /// How many to pass over, and how many to take.
    limit: Option<(i64, i64)>,
    pub with_scores: bool,
}

fn end(by: By, word: &[u8], is_upper: bool) -> Result<End<'_>, Error> {
    let (is_open, rest) = word.strip_prefix(b"(").map_or((false, word), |rest| (true, rest));
    let is_after = is_open != is_upper;
    if by == By::Score {
        let score = number::float(rest).ok_or(Error::fixed("ERR min or max is not a float"))?;
        return Ok(End::At(if is_after {
            Bound::AfterScore(score)
        } else {
            Bound::BeforeScore(score)
        }));
    }
    match word {
        b"-" => Ok(End::First),
        b"+" => Ok(End::Last),
        [b'(' | b'[', member @ ..] if is_after => Ok(End::At(Bound::AfterMember(member))),
        [b'(' | b'[', member @ ..] => Ok(End::At(Bound::BeforeMember(member))),
        _ => Err(Error::fixed("ERR min or max not valid string range item")),
    }
}

impl<'a> Selection<'a> {
    pub fn between(by: By, low: &'a [u8], high: &'a [u8]) -> Result<Self, Error> {
        let ends = match by {
            By::Rank => Ends::Ranks(integer(low)?, integer(high)?),
            _ => Ends::Between(end(by, low, false)?, end(by, high, true)?),
        };
        Ok(Self { ends, is_backwards: false, limit: None, with_scores: false })
    }

    /// Reads `ZRANGE` or one of its older forms.
    pub fn of(verb: Verb, words: Words<'a>) -> Result<Self, Error> {
        let mut by = match verb {
            Verb::ZRangeByScore | Verb::ZRevRangeByScore => By::Score,
            Verb::ZRangeByLex | Verb::ZRevRangeByLex => By::Member,
            _ => By::Rank,
        };
        let mut is_backwards =
            matches!(verb, Verb::ZRevRange | Verb::ZRevRangeByScore | Verb::ZRevRangeByLex);
        let mut limit = None;
        let mut with_scores = false;
        let mut options = &words[2..];
        while let Some(option) = options.split_off_first() {
            match (Keyword::of(option).as_str(), verb, options) {
                ("withscores", ..) => with_scores = true,
                ("limit", _, [skipped, taken, rest @ ..]) => {
                    limit = Some((integer(skipped)?, integer(taken)?));
                    options = rest;
                }
                ("rev", Verb::ZRange, _) if !is_backwards => is_backwards = true,
                ("byscore", Verb::ZRange, _) if by == By::Rank => by = By::Score,
                ("bylex", Verb::ZRange, _) if by == By::Rank => by = By::Member,
                _ => return Err(Error::SYNTAX),
            }
        }
        if by == By::Rank && limit.take().is_some_and(|(_, taken)| taken != -1) {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Member && with_scores {
            return Err(Error::fixed(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let low = usize::from(is_backwards && by != By::Rank);
        Ok(Self {
            is_backwards,
            limit,
            with_scores,
            ..Self::between(by, words[low], words[1 - low])?
        })
    }

    /// The ranks, counted from the lowest member whichever way the range is read.
    pub fn in_set(&self, set: &Collection) -> Range<usize> {
        let mirror = |range: Range<usize>| match self.is_backwards {
            true => set.len() - range.end..set.len() - range.start,
            false => range,
        };
        let rank = |end| match end {
            End::First => 0,
            End::Last => set.len(),
            End::At(bound) => set.rank(bound),
        };
        let range = match self.ends {
            Ends::Ranks(first, last) => return mirror(ranks(first, last, set.len())),
            Ends::Between(low, high) => {
                let start = rank(low);
                mirror(start..rank(high).max(start))
            }
        };
        // A negative offset passes over all, and a negative count takes all.
        let (skipped, taken) = self.limit.unwrap_or((0, -1));
        let start = range.start.saturating_add(skipped as usize).min(range.end);
        mirror(start..start.saturating_add(taken as usize).min(range.end))
    }
}
