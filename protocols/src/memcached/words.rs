//! A request's words and its block of data, as both protocols read them.

use std::borrow::Cow;

use tidecache_api::{command::Expiry, number};

/// memcached's limit, which its clients enforce too.
pub const MAX_KEY_BYTES: usize = 250;
/// A larger expiry time is a Unix time.
const MAX_RELATIVE_SECONDS: u64 = 30 * 24 * 3600;

/// Why a request plans no command.
pub enum Stop {
    /// The request's data has not all arrived.
    Incomplete,
    /// The line to answer with.
    Refused(Cow<'static, str>),
    Flush,
    Quit,
}

impl Stop {
    pub const UNKNOWN: Self = Self::refused("ERROR");
    pub const BAD_FORMAT: Self = Self::refused("CLIENT_ERROR bad command line format");

    pub const fn refused(line: &'static str) -> Self {
        Self::Refused(Cow::Borrowed(line))
    }
}

/// What is left of a line, split at spaces.
#[derive(Clone, Copy)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|&byte| byte != b' ')?..];
        let word;
        (word, self.0) =
            rest.split_at(rest.iter().position(|&byte| byte == b' ').unwrap_or(rest.len()));
        Some(word)
    }
}

pub struct Request<'a> {
    pub words: Words<'a>,
    following: &'a [u8],
    max_value_bytes: usize,
    /// How much of the following input is this request's, whether it is used or not.
    pub data_bytes: usize,
    /// `noreply`: not even an error is sent, since the client would take it for a later reply.
    pub is_quiet: bool,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(words: Words<'a>, following: &'a [u8], max_value_bytes: usize) -> Self {
        Self { words, following, max_value_bytes, data_bytes: 0, is_quiet: false }
    }

    /// Exactly `N` more words, and then perhaps `noreply`.
    #[inline]
    pub fn arguments<const N: usize>(&mut self) -> Result<[&'a [u8]; N], Stop> {
        let arguments = [(); N].map(|()| self.words.next().unwrap_or_default());
        let last = self.words.next();
        if arguments.last().is_some_and(|word| word.is_empty()) || self.words.next().is_some() {
            return Err(Stop::UNKNOWN);
        }
        self.is_quiet = last == Some(b"noreply");
        Ok(arguments)
    }

    /// Reads the length of the data, which from here on is dropped if the request is refused.
    #[inline]
    pub fn announce(&mut self, length: &[u8]) -> Result<(), Stop> {
        let length =
            number::lenient::<i32>(length).filter(|length| (0..=i32::MAX - 2).contains(length));
        self.data_bytes = length.ok_or(Stop::BAD_FORMAT)? as usize + 2;
        Ok(())
    }

    #[inline]
    pub fn data(&self) -> Result<&'a [u8], Stop> {
        if self.data_bytes - 2 > self.max_value_bytes {
            return Err(Stop::refused("SERVER_ERROR object too large for cache"));
        }
        let block = self.following.get(..self.data_bytes).ok_or(Stop::Incomplete)?;
        block.strip_suffix(b"\r\n").ok_or(Stop::refused("CLIENT_ERROR bad data chunk"))
    }
}

#[inline]
pub fn key(word: &[u8]) -> Result<&[u8], Stop> {
    (word.len() <= MAX_KEY_BYTES).then_some(word).ok_or(Stop::BAD_FORMAT)
}

#[inline]
pub fn expiry(word: &[u8]) -> Option<Expiry> {
    Some(u64::try_from(number::lenient::<i64>(word)?).map_or(Expiry::AtMs(0), expiry_in_seconds))
}

#[inline]
pub fn expiry_in_seconds(seconds: u64) -> Expiry {
    match seconds {
        0 => Expiry::Never,
        1..=MAX_RELATIVE_SECONDS => Expiry::AfterMs(seconds * 1000),
        unix_seconds => Expiry::AtMs(unix_seconds.saturating_mul(1000)),
    }
}
