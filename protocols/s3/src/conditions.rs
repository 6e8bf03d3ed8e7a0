//! Conditional and ranged reads, as RFC 9110 has them.

use std::{ops::Range, time::SystemTime};

use httpdate::HttpDate;

use crate::{Code, Error, Request};

/// What a reader's conditions say of an object.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Proceed,
    NotModified,
    Failed,
}

#[derive(Debug, Default)]
pub struct Conditions<'a> {
    pub matching: Option<&'a str>,
    pub not_matching: Option<&'a str>,
    modified_since: Option<HttpDate>,
    unmodified_since: Option<HttpDate>,
}

impl<'a> Conditions<'a> {
    /// Reads the `If-*` headers. A date that cannot be read is no condition.
    pub fn of(request: &'a Request) -> Self {
        Self::named(
            request,
            ["if-match", "if-none-match", "if-modified-since", "if-unmodified-since"],
        )
    }

    pub fn on_copy_source(request: &'a Request) -> Self {
        let names = [
            "x-amz-copy-source-if-match",
            "x-amz-copy-source-if-none-match",
            "x-amz-copy-source-if-modified-since",
            "x-amz-copy-source-if-unmodified-since",
        ];
        Self::named(request, names)
    }

    fn named(request: &'a Request, names: [&str; 4]) -> Self {
        let [matching, not_matching, dates @ ..] = names.map(|name| request.header(name));
        let [modified_since, unmodified_since] = dates.map(|date| date?.parse().ok());
        Self { matching, not_matching, modified_since, unmodified_since }
    }

    /// Whether a list of entity tags, with or without their quotes, has this one.
    pub fn lists(tags: &str, etag: &str) -> bool {
        tags.split(',').map(str::trim).any(|tag| tag == "*" || tag.trim_matches('"') == etag)
    }

    pub fn judge(&self, etag: &str, modified: SystemTime) -> Verdict {
        let is_newer_than = |date| HttpDate::from(modified) > date;
        let has_changed = self.matching.map(|tags| !Self::lists(tags, etag));
        let is_known = self.not_matching.map(|tags| Self::lists(&tags.replace("W/", ""), etag));
        if has_changed.or(self.unmodified_since.map(is_newer_than)) == Some(true) {
            Verdict::Failed
        } else if is_known.or(self.modified_since.map(|date| !is_newer_than(date))) == Some(true) {
            Verdict::NotModified
        } else {
            Verdict::Proceed
        }
    }
}

/// One range of bytes, before the object's size is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Span {
    /// Both ends are included.
    Between(u64, u64),
    Last(u64),
}

impl Span {
    /// `None` for anything but one range of bytes: the whole object is the answer to that.
    pub fn parse(header: &str) -> Option<Self> {
        let number = |text: &str| {
            let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
            is_number.then(|| text.parse().unwrap_or(u64::MAX))
        };
        match header.strip_prefix("bytes=")?.trim().split_once('-')? {
            ("", count) => number(count).map(Self::Last),
            (first, "") => Some(Self::Between(number(first)?, u64::MAX)),
            (first, last) => {
                let first = number(first)?;
                let last = number(last)?;
                (first <= last).then_some(Self::Between(first, last))
            }
        }
    }

    /// The request's `Range`, unless `If-Range` names another version.
    pub fn of(request: &Request, etag: &str, modified: SystemTime) -> Option<Self> {
        let is_current = |version: &str| {
            version.trim_matches('"') == etag
                || version.parse().is_ok_and(|d: HttpDate| d == modified.into())
        };
        Self::parse(request.header("range")?)
            .filter(|_| request.header("if-range").is_none_or(is_current))
    }

    pub fn within(self, size: u64) -> Result<Range<u64>, Error> {
        let range = match self {
            Self::Between(first, last) => first..last.saturating_add(1).min(size),
            Self::Last(count) => size.saturating_sub(count)..size,
        };
        let outside = || {
            Code::InvalidRange
                .because(format_args!("the range is outside the object's {size} bytes"))
        };
        Some(range).filter(|range| !range.is_empty()).ok_or_else(outside)
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    #[test]
    fn ranges_are_clipped_refused_or_ignored_as_s3_does() {
        let of_ten = |header| Span::parse(header).map(|span| span.within(10).ok());
        assert_eq!(
            ["bytes=2-4", "bytes=8-", "bytes=-3"].map(of_ten),
            [2..5, 8..10, 7..10].map(|r| Some(Some(r)))
        );
        assert_eq!(
            ["bytes=-99", "bytes=0-99999999999999999999999"].map(of_ten),
            [0, 0].map(|n| Some(Some(n..10)))
        );
        assert_eq!(["bytes=10-", "bytes=-0"].map(of_ten), [Some(None), Some(None)]);
        assert_eq!(
            ["bytes=4-2", "bytes=0-1,3-4", "lines=1-2", "bytes=-"].map(of_ten),
            [None, None, None, None]
        );
    }

    #[test]
    fn a_tag_outranks_a_date_and_dates_count_in_seconds() {
        let at = |ms| UNIX_EPOCH + Duration::from_millis(ms);
        let judge = |conditions: Conditions| conditions.judge("e", at(5500));
        let early = Some(at(4000).into());
        let same = Some(at(5000).into());
        let none = Conditions::default;
        assert_eq!(judge(Conditions { unmodified_since: early, ..none() }), Verdict::Failed);
        assert_eq!(
            judge(Conditions { matching: Some("\"x\", \"e\""), unmodified_since: early, ..none() }),
            Verdict::Proceed
        );
        assert_eq!(judge(Conditions { modified_since: same, ..none() }), Verdict::NotModified);
        assert_eq!(
            judge(Conditions { not_matching: Some("x"), modified_since: same, ..none() }),
            Verdict::Proceed
        );
        assert_eq!(
            judge(Conditions { not_matching: Some("W/\"e\""), ..none() }),
            Verdict::NotModified
        );
    }
}
