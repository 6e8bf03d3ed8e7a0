//! How each kind of command shows its reply.

use tidecache_api::{
    record,
    reply::{Fault, Found, Item, Reply},
    slot::Slot,
};

use super::{cluster, error::Error, keyed::Clock, values::Values, write::Writer};
use crate::{Host, script::Script};

pub enum Shape {
    /// The value, or null.
    Value,
    /// One key of an `MGET` that has this many.
    Element {
        keys: u32,
    },
    /// `OK`, or null if a condition did not hold.
    Ok,
    /// 1 if it was done, or else 0.
    Flag,
    /// A sum, or a value's length.
    Number,
    Type,
    Expiry(Clock),
    /// The error in the context, or null: Redis looks for the key before it checks the time.
    ErrorIfFound,
    /// One key of several that share a reply.
    Tally(Tally),
    /// A transaction, the script of its commands, and how many of those are still owed a `QUEUED`.
    Group(Box<Script<Shape>>, u32),
    /// A transaction of one command, whose reply is in RESP already.
    Alone,
    /// A step of the session's walk.
    Walk,
    /// The reply is in RESP already.
    Resp,
    /// One key of a `WATCH`, by its place among the session's, and its part in the reply.
    Watch(u32, Tally),
    /// A watched key's check, which shows nothing.
    Hidden,
}

pub const QUEUED: &[u8] = b"+QUEUED\r\n";
pub const EXEC_ABORT: &str = "EXECABORT Transaction discarded because of previous errors.";

/// What `TYPE` calls a string, and then each kind of collection.
pub const TYPE_NAMES: [&str; 5] = ["string", "hash", "set", "zset", "list"];

/// Sends a client on to the owner of a slot.
pub trait Redirect {
    fn redirection(&self, slot: Slot) -> String;
}

impl<H: Host> Redirect for H {
    fn redirection(&self, slot: Slot) -> String {
        cluster::redirection(slot, self)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tally {
    More,
    EndWithCount,
    EndWithOk,
}

/// The state between the replies of one request.
#[derive(Default)]
pub struct Renderer {
    count: u64,
    /// The first error among them.
    error: Vec<u8>,
    pub values: Values,
}

impl Renderer {
    #[inline]
    pub fn render(
        &mut self,
        shape: Shape,
        context: &[u8],
        reply: &Reply,
        host: &impl Redirect,
        out: &mut Writer,
    ) {
        _ = match (shape, reply) {
            (Shape::Value, Reply::Hit(item) | Reply::Found(Found { item, .. })) => {
                out.bulk(item.value)
            }
            (Shape::Ok, Reply::Stored { .. }) => out.ok(),
            (Shape::Resp, Reply::Resp(bytes)) => out.raw(bytes),
            (Shape::Element { keys }, reply) => return self.values.render(keys, reply, host, out),
            (Shape::Value | Shape::ErrorIfFound, Reply::Miss)
            | (Shape::Ok, Reply::Unmet { .. }) => out.null(),
            (shape, reply) => return self.render_rarer(shape, context, reply, host, out),
        };
    }

    #[inline(never)]
    fn render_rarer(
        &mut self,
        shape: Shape,
        context: &[u8],
        reply: &Reply,
        host: &impl Redirect,
        out: &mut Writer,
    ) {
        _ = match (shape, reply) {
            (Shape::Flag, Reply::Stored { .. } | Reply::Done) => out.integer(1),
            (Shape::Flag | Shape::Number, Reply::Miss | Reply::Unmet { .. }) => out.integer(0),
            (Shape::Number, Reply::Number(number)) => out.integer(*number),
            (Shape::Number, Reply::Found(found)) if found.item.has(Item::COLLECTION) => {
                return failure(&Reply::WrongType, host, out);
            }
            (Shape::Type, Reply::Found(found)) if found.item.has(Item::COLLECTION) => {
                out.simple(TYPE_NAMES[found.length as usize % TYPE_NAMES.len()])
            }
            (Shape::Hidden, _) => return,
            // Redis sends a client on when it queues a command, and some follow no later `MOVED`.
            (Shape::Group(_, queued @ 1..), Reply::Moved(_)) => {
                (0..queued).for_each(|_| failure(reply, host, out));
                out.error(EXEC_ABORT)
            }
            (Shape::Group(script, queued @ 1..), _) => {
                (0..queued).for_each(|_| _ = out.raw(QUEUED));
                return self.render_rarer(Shape::Group(script, 0), context, reply, host, out);
            }
            (Shape::Group(..), Reply::Aborted) => out.null_array(),
            (Shape::Number, Reply::Found(found)) => out.integer(found.length),
            (Shape::Type, Reply::Found(_)) => out.simple("string"),
            (Shape::Type, Reply::Miss) => out.simple("none"),
            (Shape::Expiry(_), Reply::Miss) => out.integer(-2),
            (Shape::Expiry(_), Reply::Found(found)) if found.item.expires_at_ms == 0 => {
                out.integer(-1)
            }
            (Shape::Expiry(clock), Reply::Found(found)) => {
                let ms = found.item.expires_at_ms.saturating_sub(if clock.is_absolute {
                    0
                } else {
                    found.now_ms
                });
                out.integer((ms as i64 + clock.unit_ms / 2) / clock.unit_ms)
            }
            (Shape::ErrorIfFound, Reply::Found(found)) if found.item.has(Item::COLLECTION) => {
                return failure(&Reply::WrongType, host, out);
            }
            (Shape::ErrorIfFound, Reply::Found(_)) => out.error(context),
            (Shape::Tally(tally) | Shape::Watch(_, tally), reply) => {
                return self.tally(tally, reply, host, out);
            }
            (Shape::Alone, &Reply::Many(mut replies)) => {
                let only = record::next(&mut replies).unwrap_or(Reply::Held);
                return self.render(Shape::Resp, context, &only, host, out);
            }
            (Shape::Group(mut script, _), &Reply::Many(mut replies)) => {
                out.raw(context);
                while let Some((shape, context)) = script.next(out.out) {
                    self.render(
                        shape,
                        context,
                        &record::next(&mut replies).unwrap_or(Reply::Held),
                        host,
                        out,
                    );
                }
                return script.finish(out.out);
            }
            (_, reply) => return failure(reply, host, out),
        };
    }

    fn tally(&mut self, tally: Tally, reply: &Reply, host: &impl Redirect, out: &mut Writer) {
        match reply {
            Reply::Stored { .. } | Reply::Done | Reply::Found(_) => self.count += 1,
            Reply::Miss => {}
            _ if self.error.is_empty() => {
                failure(reply, host, &mut Writer { out: &mut self.error, resp3: out.resp3 })
            }
            _ => {}
        }
        if tally != Tally::More {
            match std::mem::take(self) {
                Self { error, .. } if !error.is_empty() => out.raw(&error),
                _ if tally == Tally::EndWithOk => out.ok(),
                Self { count, .. } => out.integer(count),
            };
        }
    }
}

/// Writes the error for a reply that is not one of its command's results.
pub fn failure(reply: &Reply, host: &impl Redirect, out: &mut Writer) {
    out.error(match reply {
        Reply::Moved(slot) => host.redirection(*slot),
        Reply::WrongType => Error::WRONG_TYPE.0.into_owned(),
        Reply::Failed(Fault::Denied, reason) => format!("NOPERM {reason}"),
        Reply::Failed(Fault::NoRoom, reason) => format!("OOM {reason}"),
        Reply::Failed(_, reason) => format!("ERR {reason}"),
        _ => "ERR the cohort's reply does not match the command".to_owned(),
    });
}
