//! What clients and servers say. On the wire and on disk, a version byte comes before postcard.

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_bytes::ByteBuf;

use crate::Plan;

const FORMAT_VERSION: u8 = 1;

/// Orders a key's writes. The default is that of a key that has never been written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tag {
    pub counter: u64,
    /// Drawn for each write.
    pub writer: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    pub prefix: String,
    pub revision: u64,
    /// The fingerprint of the plan's layout. It differs within an epoch only if two sites have both
    /// been the planner.
    pub fingerprint: u64,
    pub disk: u64,
    /// The plan, for a server that has said that it is behind.
    pub plan: Option<Box<Plan>>,
    pub key: ByteBuf,
    pub action: Action,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Action {
    /// The highest final tag.
    Query { with_piece: bool },
    /// Under ABD the piece is the value, and is final at once.
    /// `seen` is a final tag and its holders, without which a server that is in no later quorum
    /// could never collect.
    Store { tag: Tag, piece: ByteBuf, seen: (Tag, u16) },
    /// `holders` has a bit for each server that is known to have its chunk.
    Finalize { tag: Tag, holders: u16, wants: Wants },
    /// Asks the plan before for the highest final tag, and the pieces from it on.
    HandOver,
    /// Asks the plan before for some of the keys that follow this one.
    Keys,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wants {
    Nothing,
    Piece,
    /// The pieces of this version, and those of later ones.
    Pieces,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Answer {
    pub tag: Tag,
    pub holders: u16,
    pub pieces: Vec<(Tag, ByteBuf)>,
    pub keys: Vec<ByteBuf>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Response {
    Done(Answer),
    /// Nothing was done, as there is this later plan.
    Moved(Box<Plan>),
    /// Nothing was done, as the server lacks the plan.
    Behind,
    /// The plan names another disk than the server's, or is not the server's for that epoch.
    Mismatch,
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, vec![FORMAT_VERSION]).expect("it is plain data")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> std::io::Result<T> {
    let invalid = |reason: String| std::io::Error::new(std::io::ErrorKind::InvalidData, reason);
    match bytes.split_first() {
        Some((&FORMAT_VERSION, rest)) => {
            postcard::from_bytes(rest).map_err(|error| invalid(error.to_string()))
        }
        _ => Err(invalid(format!("it is not in format version {FORMAT_VERSION}"))),
    }
}
