//! Errors that leave the connection open. Where Redis has words for one, they are its words.

use std::borrow::Cow;

use tidecache_api::{
    limits,
    number::{self, NOT_AN_INTEGER},
};

use super::frame::Args;
use crate::glob::MAX_PATTERN_BYTES;

/// The text of an error reply, starting with its code.
pub struct Error(pub Cow<'static, str>);

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const CROSS_SLOT: Self =
        Self::fixed("CROSSSLOT Keys in request don't hash to the same slot");

    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    /// An error of the general kind, `ERR`.
    pub fn saying(reason: impl std::fmt::Display) -> Self {
        Self(format!("ERR {reason}").into())
    }

    pub fn arity(command: &str) -> Self {
        Self::saying(format_args!("wrong number of arguments for '{command}' command"))
    }

    pub(super) fn unknown_command(args: Args) -> Self {
        let mut shown = String::new();
        for argument in args.from(1) {
            let Some(room @ 1..) = 128usize.checked_sub(shown.len()) else { break };
            shown += &format!("'{}' ", excerpt(&argument[..argument.len().min(room)]));
        }
        Self::saying(format_args!(
            "unknown command '{}', with args beginning with: {shown}",
            excerpt(args.at(0))
        ))
    }

    pub(super) fn unknown_subcommand(args: Args) -> Self {
        Self::no_subcommand(args.at(0), args.at(1))
    }

    pub fn no_subcommand(command: &[u8], subcommand: &[u8]) -> Self {
        let [command, subcommand] = [command, subcommand].map(excerpt);
        Self::saying(format_args!(
            "unknown subcommand '{subcommand}' of {}, or wrong number of arguments",
            command.to_uppercase()
        ))
    }
}

/// The start of a client's word, to quote back.
pub fn excerpt(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(128)])
}

#[inline]
pub fn integer(word: &[u8]) -> Result<i64, Error> {
    number::integer(word).ok_or_else(|| Error::saying(NOT_AN_INTEGER))
}

pub fn float(word: &[u8]) -> Result<f64, Error> {
    number::float(word).ok_or(Error::fixed("ERR value is not a valid float"))
}

pub fn pattern(word: &[u8]) -> Result<&[u8], Error> {
    let too_long = || {
        Error::saying(format_args!("the pattern is over the limit of {MAX_PATTERN_BYTES} bytes"))
    };
    (word.len() <= MAX_PATTERN_BYTES).then_some(word).ok_or_else(too_long)
}

#[inline]
pub(super) fn check_key(key: &[u8]) -> Result<(), Error> {
    limits::check_entry(key.len(), 0).map_err(Error::saying)
}
