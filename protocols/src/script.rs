//! The output that a session owes, in order: text it knows, and gaps for replies it awaits.

use std::collections::VecDeque;

use tidecache_api::command::{Action, Command};

use crate::{MAX_PARSED_BYTES, MAX_PARSED_COMMANDS};

/// An idle connection keeps no more than this of either buffer.
const KEPT_BYTES: usize = 1024;

/// `S` says how to render a reply.
pub struct Script<S> {
    /// For each gap, the text before it and then its context; after the last, more text.
    bytes: Vec<u8>,
    gaps: VecDeque<Gap<S>>,
    written: usize,
}

struct Gap<S> {
    text_end: u32,
    context_end: u32,
    shape: S,
}

impl<S> Default for Script<S> {
    fn default() -> Self {
        Self { bytes: Vec::new(), gaps: VecDeque::new(), written: 0 }
    }
}

impl<S> Script<S> {
    /// Where to append output that needs no reply.
    #[inline]
    pub fn text(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// Takes back up to `most` copies of `line` from the end of the text, and says how many.
    pub fn retract(&mut self, line: &[u8], most: usize) -> usize {
        let start = self.gaps.back().map_or(0, |gap| gap.context_end as usize);
        let count =
            self.bytes[start..].rchunks(line.len()).take(most).take_while(|it| *it == line).count();
        self.bytes.truncate(self.bytes.len() - count * line.len());
        count
    }

    /// Leaves a gap for a reply. `context` is whatever rendering it will need, such as the key.
    #[inline]
    pub fn expect(&mut self, shape: S, context: &[u8]) {
        let text_end = self.bytes.len() as u32;
        self.bytes.extend_from_slice(context);
        self.gaps.push_back(Gap { text_end, context_end: self.bytes.len() as u32, shape });
    }

    /// Writes the text before the next gap, and returns the gap's shape and context.
    #[inline]
    pub fn next(&mut self, out: &mut Vec<u8>) -> Option<(S, &[u8])> {
        let Gap { text_end, context_end, shape } = self.gaps.pop_front()?;
        let text_end = text_end as usize;
        let context_end = context_end as usize;
        if text_end > self.written {
            out.extend_from_slice(&self.bytes[self.written..text_end]);
        }
        self.written = context_end;
        Some((shape, &self.bytes[text_end..context_end]))
    }

    /// Writes the text after the last gap, and starts afresh.
    #[inline]
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.bytes[self.written..]);
        self.bytes.clear();
        self.written = 0;
        if self.held_bytes() > 2 * KEPT_BYTES {
            *self = Self::default();
        }
    }

    pub fn gaps(&self) -> usize {
        self.gaps.len()
    }

    /// Whether it is time to stop parsing, after `consumed` bytes of input.
    #[inline]
    pub fn is_full(&self, consumed: usize) -> bool {
        self.gaps.len() >= MAX_PARSED_COMMANDS || self.bytes.len().max(consumed) >= MAX_PARSED_BYTES
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.bytes.capacity() + self.gaps.capacity() * size_of::<Gap<S>>()
    }
}

/// Where a request puts its commands, and the output that goes with them.
pub struct Plan<'a, S> {
    pub script: &'a mut Script<S>,
    pub commands: &'a mut dyn FnMut(&Command),
}

impl<S> Plan<'_, S> {
    #[inline]
    pub fn run(&mut self, key: &[u8], action: Action, shape: S) {
        self.run_with(key, action, shape, &[]);
    }

    #[inline]
    pub fn run_with(&mut self, key: &[u8], action: Action, shape: S, context: &[u8]) {
        (self.commands)(&Command { key, action });
        self.script.expect(shape, context);
    }
}
