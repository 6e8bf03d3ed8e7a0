//! How each classic command shows its reply.

use tidecache_api::reply::{Found, Reply};

use super::{
    binary_reply::Tag,
    failure::failure,
    meta_reply::{self, Meta},
};
use crate::push_number;

pub enum Shape {
    /// One key of a `get`. The context is the key.
    Value {
        with_version: bool,
        is_last: bool,
    },
    Line(Outcome),
    Quiet,
    /// The context is the command's line, from its key on.
    Meta(Meta),
    /// The context is the key, if the response shows that.
    Binary(Tag),
    /// A step of the session's walk.
    Flush,
}

/// The kinds of command that answer with one line.
#[derive(Clone, Copy)]
pub enum Outcome {
    Store,
    Swap,
    Delete,
    Count,
    Touch,
}

/// The state between the keys of one `get`.
#[derive(Default)]
pub struct Renderer {
    /// An error has ended the response, so the remaining keys show nothing.
    has_failed: bool,
}

impl Renderer {
    #[inline]
    pub fn render(&mut self, shape: Shape, context: &[u8], reply: &Reply, out: &mut Vec<u8>) {
        match shape {
            Shape::Value { with_version, is_last } => {
                self.value(context, with_version, reply, out);
                if is_last && !std::mem::take(&mut self.has_failed) {
                    out.extend_from_slice(b"END\r\n");
                }
            }
            Shape::Line(outcome) => line(outcome, reply, out),
            Shape::Meta(meta) => meta_reply::render(meta, context, reply, out),
            Shape::Binary(tag) => tag.render(context, reply, out),
            Shape::Quiet | Shape::Flush => {}
        }
    }

    #[inline]
    fn value(&mut self, key: &[u8], with_version: bool, reply: &Reply, out: &mut Vec<u8>) {
        match reply {
            _ if self.has_failed => {}
            Reply::Hit(item) | Reply::Found(Found { item, .. }) => {
                out.reserve(key.len() + item.value.len() + 64);
                out.extend_from_slice(b"VALUE ");
                out.extend_from_slice(key);
                let numbers = [item.flags.into(), item.value.len() as u64, item.version];
                for &number in &numbers[..2 + usize::from(with_version)] {
                    out.push(b' ');
                    push_number(out, number);
                }
                out.extend_from_slice(b"\r\n");
                out.extend_from_slice(item.value);
                out.extend_from_slice(b"\r\n");
            }
            Reply::Miss => {}
            _ => {
                self.has_failed = true;
                failure(reply, out);
            }
        }
    }
}

#[inline]
fn line(outcome: Outcome, reply: &Reply, out: &mut Vec<u8>) {
    out.extend_from_slice(match (outcome, reply) {
        (Outcome::Store | Outcome::Swap, Reply::Stored { .. } | Reply::Found(_)) => b"STORED",
        (Outcome::Store, Reply::Unmet { .. }) => b"NOT_STORED",
        (Outcome::Swap, Reply::Unmet { version: 1.. }) => b"EXISTS",
        (_, Reply::Miss | Reply::Unmet { .. }) => b"NOT_FOUND",
        (Outcome::Delete, Reply::Done) => b"DELETED",
        (Outcome::Touch, Reply::Found(_)) => b"TOUCHED",
        (Outcome::Count, Reply::Found(found)) => found.item.value,
        _ => return failure(reply, out),
    });
    out.extend_from_slice(b"\r\n");
}
