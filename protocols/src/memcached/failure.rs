//! The error line that every command shares.

use tidecache_api::reply::{Fault, Reply};

use crate::push_on_one_line;

/// Writes the error for a reply that is not one of its command's results.
pub fn failure(reply: &Reply, out: &mut Vec<u8>) {
    let (kind, reason) = match reply {
        Reply::Failed(Fault::Invalid, reason) => ("CLIENT_ERROR ", *reason),
        Reply::Failed(_, reason) => ("SERVER_ERROR ", *reason),
        Reply::Moved(_) => {
            ("SERVER_ERROR ", "another cohort owns the key; connect to a coordinator")
        }
        _ => ("SERVER_ERROR ", "the cohort's reply does not match the command"),
    };
    out.extend_from_slice(kind.as_bytes());
    push_on_one_line(out, reason.as_bytes());
    out.extend_from_slice(b"\r\n");
}
