//! The flags of a meta command: each is a letter, and some have a token after it.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use tidecache_api::{command::Expiry, number};

use super::words::{self, Stop, Words};

/// Every letter that some meta command takes. `L` and `P` are hints for proxies, and are ignored.
const KNOWN: &[u8] = b"bcfhklqstuvCDFIJLMNOPRT";
const MAX_OPAQUE_BYTES: usize = 31;

pub struct Flags<'a>(Words<'a>);

impl<'a> Flags<'a> {
    pub fn check(words: Words<'a>) -> Result<Self, Stop> {
        let mut seen = 0u32;
        for word in words {
            let bit = 1
                << KNOWN
                    .iter()
                    .position(|&letter| letter == word[0])
                    .ok_or(Stop::refused("CLIENT_ERROR invalid flag"))?;
            if seen & bit != 0 {
                return Err(Stop::refused("CLIENT_ERROR duplicate flag"));
            }
            seen |= bit;
            if word[0] == b'O' && word.len() > 1 + MAX_OPAQUE_BYTES {
                return Err(Stop::refused("CLIENT_ERROR opaque token too long"));
            }
        }
        Ok(Self(words))
    }

    pub fn token(&self, letter: u8) -> Option<&'a [u8]> {
        self.0.into_iter().find_map(|word| word.strip_prefix(&[letter]))
    }

    pub fn has(&self, letter: u8) -> bool {
        self.token(letter).is_some()
    }

    fn read<T>(&self, letter: u8, parse: fn(&[u8]) -> Option<T>) -> Result<Option<T>, Stop> {
        self.token(letter)
            .map(|token| {
                parse(token).ok_or(Stop::refused("CLIENT_ERROR bad token in command line format"))
            })
            .transpose()
    }

    pub fn number<T: std::str::FromStr>(&self, letter: u8) -> Result<Option<T>, Stop> {
        self.read(letter, number::lenient)
    }

    pub fn expiry(&self, letter: u8) -> Result<Option<Expiry>, Stop> {
        self.read(letter, words::expiry)
    }

    /// The key that `word` stands for.
    pub fn key(&self, word: &'a [u8]) -> Result<Cow<'a, [u8]>, Stop> {
        let word = words::key(word)?;
        match self.has(b'b') {
            true => BASE64_STANDARD
                .decode(word)
                .map(Cow::Owned)
                .map_err(|_| Stop::refused("CLIENT_ERROR error decoding key")),
            false => Ok(word.into()),
        }
    }
}
