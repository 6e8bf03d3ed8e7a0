//! The opcodes and the responses of memcached's binary protocol.

use tidecache_api::{
    number,
    reply::{Fault, Found, Reply},
};

use super::failure::reason_of;

const RESPONSE_MAGIC: u8 = 0x81;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Get,
    GetAndTouch,
    Touch,
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Delete,
    Increment,
    Decrement,
    Quit,
    Flush,
    Noop,
    Version,
    Stat,
    Mechanisms,
    SignIn,
    Unknown,
}

/// A status that is not success, and its text.
#[derive(Clone, Copy)]
pub struct Status<'a>(pub u16, pub &'a str);

impl Status<'_> {
    pub const NOT_FOUND: Self = Self(0x01, "Not found");
    const EXISTS: Self = Self(0x02, "Data exists for key.");
    pub const TOO_LARGE: Self = Self(0x03, "Too large.");
    pub const INVALID: Self = Self(0x04, "Invalid arguments");
    const NOT_STORED: Self = Self(0x05, "Not stored.");
    const NOT_A_NUMBER: Self = Self(0x06, "Non-numeric server-side value for incr or decr");
    pub const AUTH_FAILURE: Self = Self(0x20, "Auth failure.");
    pub const UNKNOWN: Self = Self(0x81, "Unknown command");
    const OUT_OF_MEMORY: u16 = 0x82;
    const TEMPORARY_FAILURE: u16 = 0x86;
}

/// What a client matches a response to its request by.
#[derive(Clone, Copy)]
pub struct Tag {
    pub opcode: u8,
    pub opaque: [u8; 4],
}

impl Tag {
    pub fn kind(self) -> Kind {
        match self.opcode {
            0x00 | 0x09 | 0x0c | 0x0d => Kind::Get,
            0x1d | 0x1e | 0x23 | 0x24 => Kind::GetAndTouch,
            0x1c => Kind::Touch,
            0x01 | 0x11 => Kind::Set,
            0x02 | 0x12 => Kind::Add,
            0x03 | 0x13 => Kind::Replace,
            0x04 | 0x14 => Kind::Delete,
            0x05 | 0x15 => Kind::Increment,
            0x06 | 0x16 => Kind::Decrement,
            0x07 | 0x17 => Kind::Quit,
            0x08 | 0x18 => Kind::Flush,
            0x0e | 0x19 => Kind::Append,
            0x0f | 0x1a => Kind::Prepend,
            0x0a => Kind::Noop,
            0x0b => Kind::Version,
            0x10 => Kind::Stat,
            0x20 => Kind::Mechanisms,
            0x21 => Kind::SignIn,
            _ => Kind::Unknown,
        }
    }

    /// A quiet read says nothing of a miss, and any other quiet request nothing of its success.
    fn is_quiet(self) -> bool {
        matches!(self.opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)
    }

    pub fn shows_key(self) -> bool {
        matches!(self.opcode, 0x0c | 0x0d | 0x23 | 0x24)
    }

    /// `parts` are the extras, the key and the value.
    fn respond(self, status: u16, cas: u64, parts: [&[u8]; 3], out: &mut Vec<u8>) {
        out.extend([RESPONSE_MAGIC, self.opcode]);
        out.extend((parts[1].len() as u16).to_be_bytes());
        out.extend([parts[0].len() as u8, 0]);
        out.extend(status.to_be_bytes());
        out.extend((parts.iter().map(|part| part.len()).sum::<usize>() as u32).to_be_bytes());
        out.extend(self.opaque);
        out.extend(cas.to_be_bytes());
        parts.iter().for_each(|part| out.extend_from_slice(part));
    }

    pub fn succeed(self, key: &[u8], value: &[u8], out: &mut Vec<u8>) {
        if !self.is_quiet() {
            self.respond(0, 0, [&[], key, value], out);
        }
    }

    pub fn fail(self, Status(status, text): Status, out: &mut Vec<u8>) {
        self.respond(status, 0, [&[], &[], text.as_bytes()], out);
    }

    /// `key` is empty unless the response shows it.
    pub fn render(self, key: &[u8], reply: &Reply, out: &mut Vec<u8>) {
        let kind = self.kind();
        let is_read = matches!(kind, Kind::Get | Kind::GetAndTouch | Kind::Touch);
        let is_count = matches!(kind, Kind::Increment | Kind::Decrement);
        let status = match *reply {
            Reply::Hit(item) | Reply::Found(Found { item, .. }) if is_read => {
                return self.respond(
                    0,
                    item.version,
                    [&item.flags.to_be_bytes(), key, item.value],
                    out,
                );
            }
            Reply::Miss if is_read && self.is_quiet() => return,
            Reply::Miss if self.shows_key() => {
                return self.respond(Status::NOT_FOUND.0, 0, [&[], key, &[]], out);
            }
            Reply::Stored { .. } | Reply::Found(_) | Reply::Done if self.is_quiet() => return,
            Reply::Stored { version, .. } => return self.respond(0, version, [&[]; 3], out),
            Reply::Found(Found { item, .. }) => {
                let count = number::lenient::<u64>(item.value).unwrap_or_default().to_be_bytes();
                return self.respond(
                    0,
                    item.version,
                    [&[], &[], if is_count { &count } else { &[] }],
                    out,
                );
            }
            Reply::Done => return self.succeed(&[], &[], out),
            Reply::Unmet { version: 1.. } => Status::EXISTS,
            Reply::Unmet { .. } if matches!(kind, Kind::Append | Kind::Prepend) => {
                Status::NOT_STORED
            }
            Reply::Miss | Reply::Unmet { .. } => Status::NOT_FOUND,
            Reply::Failed(Fault::Invalid, _) if is_count => Status::NOT_A_NUMBER,
            Reply::Failed(Fault::Invalid, reason) => Status(Status::INVALID.0, reason),
            Reply::Failed(Fault::NoRoom, reason) => Status(Status::OUT_OF_MEMORY, reason),
            _ => Status(Status::TEMPORARY_FAILURE, reason_of(reply)),
        };
        self.fail(status, out);
    }
}
