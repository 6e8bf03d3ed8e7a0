//! The reply to an `MGET`, which is held back until every key has been read.
//!
//! A failed read must not look like a miss, and many libraries hand an error inside an array to
//! the application as if it were a value. So one failure makes the whole reply an error.

use tidecache_api::reply::{Found, Reply};

use super::{
    shape::{Redirect, failure},
    write::Writer,
};

/// A longer reply is sent as it comes, so a later failure can only be an error in its key's place.
const MAX_HELD_BYTES: usize = 8 << 20;
/// Enough for most replies, which then need one allocation.
const FIRST_HELD_BYTES: usize = 4096;

#[derive(Default)]
pub struct Values {
    /// How many keys of the present `MGET` have been answered.
    answered: u32,
    stage: Stage,
    held: Vec<u8>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Holding,
    /// The start of the array has been sent.
    Streaming,
    /// An error has been sent in place of the array.
    Failed,
}

impl Values {
    /// Takes the reply for the next key of an `MGET` that has `keys` of them.
    #[inline]
    pub fn render(&mut self, keys: u32, reply: &Reply, host: &impl Redirect, out: &mut Writer) {
        match reply {
            _ if self.stage == Stage::Failed => {}
            Reply::Hit(item) | Reply::Found(Found { item, .. }) => {
                _ = self.writer(keys, item.value.len(), out).bulk(item.value)
            }
            Reply::Miss | Reply::WrongType => _ = self.writer(keys, 0, out).null(),
            _ => {
                if self.stage == Stage::Holding {
                    self.stage = Stage::Failed;
                }
                failure(reply, host, out);
            }
        }
        self.answered += 1;
        if self.answered == keys {
            if self.stage == Stage::Holding {
                out.array(keys as usize).raw(&self.held);
            }
            self.held.clear();
            self.answered = 0;
            self.stage = Stage::Holding;
        }
    }

    /// Where to write an element whose value has `value_bytes`.
    #[inline]
    fn writer<'a>(&'a mut self, keys: u32, value_bytes: usize, out: &'a mut Writer) -> Writer<'a> {
        if self.stage == Stage::Holding && self.held.len() + value_bytes > MAX_HELD_BYTES {
            out.array(keys as usize).raw(&std::mem::take(&mut self.held));
            self.stage = Stage::Streaming;
        }
        if self.stage == Stage::Streaming {
            return Writer { out: out.out, resp3: out.resp3 };
        }
        if self.held.is_empty() {
            self.held.reserve(FIRST_HELD_BYTES);
        }
        Writer { out: &mut self.held, resp3: out.resp3 }
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.held.capacity()
    }

    /// Frees the buffer, between requests, so that an idle connection has none.
    #[inline]
    pub fn shrink(&mut self) {
        self.held = Vec::new();
    }
}
