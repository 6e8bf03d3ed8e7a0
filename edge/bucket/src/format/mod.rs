//! Version 1 of what is stored on origins. Pure.

pub mod chunk;
pub mod manifest;
pub mod names;
pub mod piece;

use std::{
    fmt,
    str::FromStr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};
use tidecache_erasure::Code;

const MAX_DATA_CHUNKS: usize = 32;
const MAX_PARITY_CHUNKS: usize = 16;

/// The code, if the format allows it.
pub fn code(data: usize, parity: usize) -> Option<Code> {
    let is_allowed = data <= MAX_DATA_CHUNKS && (1..=MAX_PARITY_CHUNKS).contains(&parity);
    Code::new(data, parity).ok().filter(|_| is_allowed)
}

fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, bytes) as u32
}

/// Names a piece, an upload or a version: 64 bits of microseconds since 1970, and 64 random ones.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(into = "String", try_from = "String")]
pub struct Id(pub u128);

impl Id {
    pub fn fresh() -> Self {
        Self::at(Self::first_at(tidecache_machine::now()).micros())
    }

    /// The lowest id with this time.
    pub fn first_at(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() << 64)
    }

    /// A fresh id that follows this one even if the clock has gone back.
    pub fn later(self) -> Self {
        Self::fresh().max(Self::at(self.micros().saturating_add(1)))
    }

    /// The next id with the same time.
    pub fn revised(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    fn at(micros: u64) -> Self {
        Self(u128::from(micros) << 64 | u128::from(tidecache_machine::random()))
    }

    fn micros(self) -> u64 {
        (self.0 >> 64) as u64
    }

    pub fn time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(self.micros())
    }

    pub fn age(self) -> Duration {
        tidecache_machine::now().duration_since(self.time()).unwrap_or_default()
    }
}

impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:032x}", self.0)
    }
}

impl FromStr for Id {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| "an id is 32 hexadecimal digits")?;
        Ok(Self(u128::from_be_bytes(bytes)))
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for Id {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}
