//! The buffers that a connection borrows while it is busy. An idle one has none, so ten thousand
//! cost little, and busy ones reuse memory that is still in the processor's cache.

use std::cell::RefCell;

use crate::Exchange;

/// The least room to read into.
const READ_BYTES: usize = 128 << 10;
/// A larger buffer is not worth keeping.
const KEPT_BYTES: usize = 4 * READ_BYTES;
const KEPT_PER_THREAD: usize = 64;

thread_local! {
    #[expect(clippy::vec_box, reason = "connections hold and return them boxed")]
    static SPARE: RefCell<Vec<Box<Work>>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub struct Work {
    pub input: Vec<u8>,
    /// How much of `input` has been parsed.
    pub consumed: usize,
    pub exchange: Exchange,
    pub output: Vec<u8>,
}

impl Work {
    #[inline]
    pub fn borrow() -> Box<Self> {
        SPARE.with_borrow_mut(Vec::pop).unwrap_or_default()
    }

    #[inline]
    pub fn give_back(mut self: Box<Self>) {
        if self.input.capacity().max(self.output.capacity()) <= KEPT_BYTES {
            self.input.clear();
            self.consumed = 0;
            SPARE.with_borrow_mut(|spare| {
                spare.extend((spare.len() < KEPT_PER_THREAD).then_some(self))
            });
        }
    }

    #[inline]
    pub fn unparsed(&self) -> &[u8] {
        &self.input[self.consumed..]
    }

    /// Makes room at the end of `input`.
    #[inline]
    pub fn prepare_to_read(&mut self) {
        // Moving the rest only once it is the smaller part keeps a long backlog linear.
        if self.consumed > 0 && self.consumed >= self.unparsed().len() {
            self.input.drain(..std::mem::take(&mut self.consumed));
        }
        if self.input.capacity() - self.input.len() < READ_BYTES / 2 {
            self.input.reserve(READ_BYTES);
        }
    }

    /// Capacity counts too, up to a point: earlier use may have made it resident.
    pub fn held_bytes(&mut self) -> usize {
        let resident = |buffer: &Vec<u8>| buffer.capacity().min(buffer.len() + KEPT_BYTES);
        resident(&self.input) + resident(&self.output) + self.exchange.held_bytes()
    }
}
