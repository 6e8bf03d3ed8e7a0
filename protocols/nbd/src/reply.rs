//! The replies to options.

use crate::{EXPORT_NAME, Error, GO, LIST};

const REPLY_MAGIC: u64 = 0x3_e889_0455_65a9;
/// NBD allows no longer text.
const MAX_REASON_BYTES: usize = 4096;
/// What follows the reply to `EXPORT_NAME`, unless the client has declined it.
const PADDING: [u8; 124] = [0; 124];
const INFO_EXPORT: [u8; 2] = [0, 0];
const INFO_BLOCK_SIZE: [u8; 2] = [0, 3];

#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Kind {
    Ack = 1,
    Server = 2,
    Info = 3,
    Unsupported = 1 << 31 | 1,
    Policy = 1 << 31 | 2,
    Invalid = 1 << 31 | 3,
    TlsRequired = 1 << 31 | 5,
    Unknown = 1 << 31 | 6,
}

/// Why the server refuses, with a reason for the client to show.
#[derive(Debug)]
pub enum Refusal {
    /// The client lacks the right.
    Forbidden(String),
    /// The export does not exist, or cannot be reached now.
    Unavailable(String),
}

impl Refusal {
    fn parts(&self) -> (Kind, &str) {
        match self {
            Self::Forbidden(reason) => (Kind::Policy, reason),
            Self::Unavailable(reason) => (Kind::Unknown, reason),
        }
    }
}

/// What a client is told of an export.
#[derive(Debug, Clone, Copy)]
pub struct Export {
    pub size: u64,
    /// NBD's transmission flags, which say what requests it takes.
    pub flags: u16,
    pub preferred_request_bytes: u32,
    pub max_request_bytes: u32,
}

/// A client's question about one export, which it may also be choosing.
#[derive(Debug)]
pub struct Lookup {
    option: u32,
    name: Vec<u8>,
    wants_padding: bool,
}

impl Lookup {
    pub(crate) fn new(option: u32, name: &[u8], wants_padding: bool) -> Self {
        Self { option, name: name.to_vec(), wants_padding }
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// Returns whether the client has chosen the export, which ends the handshake.
    #[must_use]
    pub fn grant(self, export: Export, out: &mut Vec<u8>) -> bool {
        let size = export.size.to_be_bytes();
        let flags = export.flags.to_be_bytes();
        if self.option == EXPORT_NAME {
            out.extend(size.iter().chain(&flags));
            out.extend_from_slice(if self.wants_padding { &PADDING } else { &[] });
            return true;
        }
        let sizes =
            [1, export.preferred_request_bytes, export.max_request_bytes].map(u32::to_be_bytes);
        push_reply(out, self.option, Kind::Info, &[&INFO_EXPORT, &size, &flags]);
        push_reply(out, self.option, Kind::Info, &[&INFO_BLOCK_SIZE, sizes.as_flattened()]);
        push_reply(out, self.option, Kind::Ack, &[]);
        self.option == GO
    }

    pub fn refuse(self, refusal: &Refusal, out: &mut Vec<u8>) -> Result<(), Error> {
        let (kind, reason) = refusal.parts();
        refuse(out, self.option, kind, reason)
    }
}

/// A client's request for the names of all exports.
#[derive(Debug)]
pub struct Listing(pub(crate) ());

impl Listing {
    pub fn grant(self, names: &[String], out: &mut Vec<u8>) {
        for name in names {
            let length = (name.len() as u32).to_be_bytes();
            push_reply(out, LIST, Kind::Server, &[&length, name.as_bytes()]);
        }
        push_reply(out, LIST, Kind::Ack, &[]);
    }

    pub fn refuse(self, refusal: &Refusal, out: &mut Vec<u8>) -> Result<(), Error> {
        let (kind, reason) = refusal.parts();
        refuse(out, LIST, kind, reason)
    }
}

pub(crate) fn refuse(
    out: &mut Vec<u8>,
    option: u32,
    kind: Kind,
    reason: &str,
) -> Result<(), Error> {
    let reason = &reason[..reason.floor_char_boundary(MAX_REASON_BYTES)];
    if option == EXPORT_NAME {
        return Err(Error::Refused(reason.to_owned()));
    }
    push_reply(out, option, kind, &[reason.as_bytes()]);
    Ok(())
}

/// Appends one reply, whose data is these parts together.
pub(crate) fn push_reply(out: &mut Vec<u8>, option: u32, kind: Kind, data: &[&[u8]]) {
    let length = data.iter().map(|part| part.len() as u32).sum();
    out.extend(REPLY_MAGIC.to_be_bytes());
    out.extend([option, kind as u32, length].map(u32::to_be_bytes).as_flattened());
    data.iter().for_each(|part| out.extend_from_slice(part));
}
