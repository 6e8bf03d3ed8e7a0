//! The server's side of NBD's fixed newstyle handshake, with no sockets and no storage.
//!
//! A server sends the [`GREETING`], and gives the client's bytes to a [`Handshake`]. That answers
//! most options itself. The others come out as an [`Event`], since they need TLS or the volumes.
//!
//! This crate depends on no other crate of the project. Read this file first.

mod reply;

pub use self::reply::{Export, Listing, Lookup, Refusal};
use self::reply::{Kind, push_reply};

/// Two magic numbers, and flags that offer the fixed newstyle and a reply without padding.
pub const GREETING: &[u8] = b"NBDMAGICIHAVEOPT\x00\x03";
/// The most data of one option. It has room for the longest name that NBD allows, 4,096 bytes.
pub const MAX_OPTION_BYTES: usize = 8192;

const FLAGS_BYTES: usize = 4;
const CLIENT_NO_ZEROES: u32 = 2;
/// An option's head is this magic, its number and its data's length.
const OPTION_MAGIC: &[u8] = b"IHAVEOPT";
const HEAD_BYTES: usize = 16;

const EXPORT_NAME: u32 = 1;
const ABORT: u32 = 2;
const LIST: u32 = 3;
const START_TLS: u32 = 5;
const INFO: u32 = 6;
const GO: u32 = 7;

/// Why the handshake cannot go on. The server sends what output it has, and hangs up.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the client does not speak NBD")]
    NotNbd,
    #[error("an option is {0} bytes; the limit is {MAX_OPTION_BYTES} bytes")]
    OptionTooLong(usize),
    #[error("the client gave up")]
    Aborted,
    /// The oldest way to choose an export has no reply for a refusal.
    #[error("the export was refused: {0}")]
    Refused(String),
}

/// What the server must do before it reads on.
#[derive(Debug)]
pub enum Event {
    /// Send the output, and then accept TLS on the connection.
    StartTls,
    /// Name the exports, or refuse.
    List(Listing),
    /// Describe one export, or refuse.
    Lookup(Lookup),
}

/// The part of the input that is being received.
#[derive(Clone, Copy)]
enum Part {
    Flags,
    Head,
    Data { option: u32, bytes: usize },
}

/// One connection's state, from the greeting until it has chosen an export.
pub struct Handshake {
    part: Part,
    /// What has come of that part. It grows with the input, never with a declared length.
    received: Vec<u8>,
    needs_tls: bool,
    wants_padding: bool,
}

impl Handshake {
    /// With `needs_tls`, every option is refused until the client has asked for TLS.
    pub fn new(needs_tls: bool) -> Self {
        Self { part: Part::Flags, received: Vec::new(), needs_tls, wants_padding: true }
    }

    /// The most bytes that the next call takes, which is never 0. A server that reads no more
    /// than this leaves in the socket whatever belongs to TLS or to the first request.
    pub fn wanted_bytes(&self) -> usize {
        let whole = match self.part {
            Part::Flags => FLAGS_BYTES,
            Part::Head => HEAD_BYTES,
            Part::Data { bytes, .. } => bytes,
        };
        whole - self.received.len()
    }

    /// Takes up to [`Self::wanted_bytes`] from the front of `input`, and appends any reply to `out`.
    pub fn handle_input(
        &mut self,
        input: &mut &[u8],
        out: &mut Vec<u8>,
    ) -> Result<Option<Event>, Error> {
        let (taken, rest) = input.split_at(self.wanted_bytes().min(input.len()));
        self.received.extend_from_slice(taken);
        *input = rest;
        if self.wanted_bytes() > 0 {
            return Ok(None);
        }
        let received = std::mem::take(&mut self.received);
        match std::mem::replace(&mut self.part, Part::Head) {
            Part::Flags => {
                self.wants_padding = number_in(&received) & CLIENT_NO_ZEROES == 0;
                Ok(None)
            }
            Part::Head => {
                let numbers = received.strip_prefix(OPTION_MAGIC).ok_or(Error::NotNbd)?;
                let option = number_in(numbers);
                match number_in(&numbers[4..]) as usize {
                    0 => self.handle_option(option, &[], out),
                    bytes @ ..=MAX_OPTION_BYTES => {
                        self.part = Part::Data { option, bytes };
                        Ok(None)
                    }
                    bytes => Err(Error::OptionTooLong(bytes)),
                }
            }
            Part::Data { option, .. } => self.handle_option(option, &received, out),
        }
    }

    fn handle_option(
        &mut self,
        option: u32,
        data: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<Option<Event>, Error> {
        let lookup = |name: &[u8]| Event::Lookup(Lookup::new(option, name, self.wants_padding));
        let (kind, reason) = match option {
            ABORT => {
                push_reply(out, option, Kind::Ack, &[]);
                return Err(Error::Aborted);
            }
            START_TLS if self.needs_tls => {
                self.needs_tls = false;
                push_reply(out, option, Kind::Ack, &[]);
                return Ok(Some(Event::StartTls));
            }
            _ if self.needs_tls => (Kind::TlsRequired, "this cluster speaks only TLS"),
            EXPORT_NAME => return Ok(Some(lookup(data))),
            INFO | GO => match name_in(data) {
                Some(name) => return Ok(Some(lookup(name))),
                None => (Kind::Invalid, "the option is shorter than its name"),
            },
            LIST => return Ok(Some(Event::List(Listing(())))),
            _ => (Kind::Unsupported, ""),
        };
        reply::refuse(out, option, kind, reason).map(|()| None)
    }
}

/// The number in the first four bytes, or 0 if there are fewer.
fn number_in(bytes: &[u8]) -> u32 {
    bytes.first_chunk().copied().map_or(0, u32::from_be_bytes)
}

/// The export's name in an `INFO` or `GO` option, where it follows its length.
fn name_in(data: &[u8]) -> Option<&[u8]> {
    data.get(4..)?.get(..number_in(data) as usize)
}
