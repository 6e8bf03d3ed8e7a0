//! memcached's authentication for text clients: a `set` of any key, whose value is the username, a
//! space, and the password.

use super::words::Words;
use crate::{MAX_STRANGER_BYTES, SignIn};

pub const UNAUTHENTICATED: &[u8] = b"CLIENT_ERROR unauthenticated\r\n";
const WRONG: &[u8] = b"CLIENT_ERROR authentication failure\r\n";

/// How much of `rest` the credentials took, `None` until all of it is there, or the refusal.
pub fn attempt(
    line: &[u8],
    rest: &[u8],
    sign_in: &dyn SignIn,
) -> Result<Option<usize>, &'static [u8]> {
    let mut words = Words(line);
    let length = words.next().filter(|&name| name == b"set").and_then(|_| words.nth(3));
    let length = length.and_then(|word| str::from_utf8(word).ok()?.parse::<usize>().ok());
    let length = length.filter(|&length| length <= MAX_STRANGER_BYTES).ok_or(UNAUTHENTICATED)?;
    let Some(block) = rest.get(..length + 2) else { return Ok(None) };
    let mut parts = block[..length].splitn(2, |&byte| byte == b' ');
    let is_right = sign_in.admits(parts.next(), parts.next().ok_or(UNAUTHENTICATED)?);
    is_right.then_some(Some(block.len())).ok_or(WRONG)
}
