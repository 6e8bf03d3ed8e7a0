//! The error line that every command shares.

use tidecache_api::reply::{Fault, Reply};

use crate::push_on_one_line;

/// What is wrong with a reply that is not one of its command's results.
pub fn reason_of<'a>(reply: &Reply<'a>) -> &'a str {
    match reply {
        Reply::Failed(_, reason) => reason,
        Reply::WrongType => "the key has a Redis collection, not a value",
        Reply::Moved(_) => "another cohort owns the key; connect to a coordinator",
        _ => "the cohort's reply does not match the command",
    }
}

/// Writes the error for such a reply.
pub fn failure(reply: &Reply, out: &mut Vec<u8>) {
    let is_invalid = matches!(reply, Reply::Failed(Fault::Invalid, _));
    out.extend_from_slice(if is_invalid { b"CLIENT_ERROR " } else { b"SERVER_ERROR " });
    push_on_one_line(out, reason_of(reply).as_bytes());
    out.extend_from_slice(b"\r\n");
}
