//! memcached's binary protocol, which is refused in its own format.
//!
//! A binary request has no line end, so the text parser would wait for one while its client waits
//! for an answer.

/// The first byte of a request, which no text command begins with.
pub const REQUEST_MAGIC: u8 = 0x80;
const RESPONSE_MAGIC: u8 = 0x81;
const HEADER_BYTES: usize = 24;
const NOT_SUPPORTED: u16 = 0x83;
const REASON: &[u8] = b"the binary protocol is not supported; use the text or meta protocol";

/// The answer to the request at the start of `input`, once its header has arrived.
pub fn refusal(input: &[u8]) -> Option<Vec<u8>> {
    let request = input.first_chunk::<HEADER_BYTES>()?;
    let mut header = [0; HEADER_BYTES];
    header[0] = RESPONSE_MAGIC;
    // A client matches an answer to its request by the opcode, and by the "opaque" at 12.
    header[1] = request[1];
    header[6..8].copy_from_slice(&NOT_SUPPORTED.to_be_bytes());
    header[8..12].copy_from_slice(&(REASON.len() as u32).to_be_bytes());
    header[12..16].copy_from_slice(&request[12..16]);
    Some([&header, REASON].concat())
}
