//! A client's commands on their way to the cohorts, and the replies on their way back.

use bytes::Bytes;
use tidecache_api::{
    command::{Action, Command},
    hop::{BATCH_BYTES, Scope},
    record::{self, Malformed},
    reply::{Fault, Reply},
    slot::Slot,
    tenant::TenantId,
    transaction::Phase,
};

/// Commands in the order the client sent them. They may be answered in any order, and their
/// replies are taken in order. Both are kept as the hop encodes them.
#[derive(Default)]
pub struct Exchange {
    /// The tenant that all the commands are from.
    pub tenant: TenantId,
    pub scope: Scope,
    commands: Vec<u8>,
    steps: Vec<Step>,
    frames: Vec<Frame>,
    /// How many replies have been taken.
    taken: usize,
    has_rarer: bool,
}

struct Step {
    slot: Slot,
    is_read: bool,
    kind: StepKind,
    command: Span,
    /// A place in `frames`, and the reply's body in it.
    reply: Option<(u32, Span)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum StepKind {
    Plain,
    Spread,
    /// A transaction's step, other than its end.
    Undoable,
}

#[derive(Clone, Copy)]
struct Span(u32, u32);

impl Span {
    fn of(self, bytes: &[u8]) -> &[u8] {
        &bytes[self.0 as usize..self.1 as usize]
    }
}

/// Reply records that came together.
struct Frame {
    bytes: Bytes,
    last_step: usize,
}

/// A command that has no reply yet.
#[derive(Clone, Copy)]
pub struct Waiting<'a> {
    pub step: usize,
    pub slot: Slot,
    pub is_read: bool,
    /// The whole record, length included.
    pub record: &'a [u8],
}

/// A reply, and the buffer that it borrows from.
pub struct Answer<'a> {
    pub reply: Reply<'a>,
    pub buffer: &'a Bytes,
}

impl Exchange {
    pub fn of(tenant: TenantId) -> Self {
        Self { tenant, ..Self::default() }
    }

    /// Adds a command.
    #[inline]
    pub fn push(&mut self, command: &Command) {
        let start = self.commands.len() as u32;
        record::push(&mut self.commands, command);
        self.has_rarer |= !matches!(command.action, Action::Get | Action::Fetch | Action::Put(_));
        self.steps.push(Step {
            slot: command.slot(),
            is_read: command.action.is_read(),
            kind: match command.action {
                Action::Spread { .. } => StepKind::Spread,
                Action::Step(it) if matches!(it.phase, Phase::Lock { .. } | Phase::Run(_)) => {
                    StepKind::Undoable
                }
                _ => StepKind::Plain,
            },
            command: Span(start, self.commands.len() as u32),
            reply: None,
        });
    }

    /// Adds a step that has failed without reaching a cohort.
    pub fn push_failure(&mut self, fault: Fault, message: &str) {
        self.steps.push(Step {
            slot: 0,
            is_read: true,
            kind: StepKind::Plain,
            command: Span(0, 0),
            reply: None,
        });
        self.answer(self.steps.len() - 1, &Reply::Failed(fault, message));
    }

    /// Whether it has only plain reads and writes of database 0.
    #[inline]
    pub fn is_plain(&self) -> bool {
        !self.has_rarer && self.scope.database == 0
    }

    /// The size of the commands.
    pub fn command_bytes(&self) -> usize {
        self.commands.len()
    }

    /// Whether the next reply can be taken, or there is none to come.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.steps.get(self.taken).is_none_or(|step| step.reply.is_some())
    }

    /// Whether every reply has been taken.
    #[inline]
    pub fn is_done(&self) -> bool {
        self.taken == self.steps.len()
    }

    /// Offers `run` the remaining commands, if none has been answered out of turn. It returns how
    /// many it ran and dealt with the replies of, and so does this.
    #[inline]
    pub fn run_in_place(&mut self, run: impl FnOnce(&[u8]) -> usize) -> usize {
        let is_untouched = self.frames.iter().all(|frame| frame.last_step < self.taken);
        let next = self.steps.get(self.taken).filter(|_| is_untouched);
        let ran = next.map_or(0, |next| run(&self.commands[next.command.0 as usize..]));
        self.taken += ran;
        ran
    }

    /// The memory that it holds.
    pub fn held_bytes(&mut self) -> usize {
        self.commands.capacity() + self.steps.capacity() * size_of::<Step>() + self.release_taken()
    }

    /// Takes the next reply, if it is there.
    #[inline]
    pub fn take(&mut self) -> Option<Answer<'_>> {
        let (frame, span) = self.steps.get(self.taken)?.reply?;
        self.taken += 1;
        let buffer = &self.frames[frame as usize].bytes;
        let garbled = Reply::Failed(Fault::Unavailable, "the cohort's reply is malformed");
        Some(Answer { reply: record::decode(span.of(buffer)).unwrap_or(garbled), buffer })
    }

    /// Empties it for reuse, and gives back any unusually large buffer.
    pub fn clear(&mut self) {
        self.commands.clear();
        self.commands.shrink_to(BATCH_BYTES);
        self.steps.clear();
        self.frames.clear();
        self.taken = 0;
        self.has_rarer = false;
    }

    /// The commands that have no reply, in order.
    #[inline]
    pub fn waiting(&self) -> impl Iterator<Item = Waiting<'_>> {
        (self.taken..self.steps.len())
            .filter(|&step| self.steps[step].reply.is_none())
            .map(|step| self.step(step))
    }

    /// The next step, if it is a transaction over several slots. That is the only one of its batch.
    #[inline]
    pub fn waiting_spread(&self) -> Option<usize> {
        self.steps.get(self.taken).filter(|step| step.kind == StepKind::Spread).map(|_| self.taken)
    }

    /// Whether the step is a write that is better given up than waited for: its transaction holds
    /// other slots meanwhile, and can be undone.
    #[inline]
    pub fn is_undoable(&self, step: usize) -> bool {
        self.steps[step].kind == StepKind::Undoable
    }

    /// One of the commands.
    #[inline]
    pub fn step(&self, step: usize) -> Waiting<'_> {
        let Step { slot, is_read, command, .. } = self.steps[step];
        Waiting { step, slot, is_read, record: command.of(&self.commands) }
    }

    /// Frees the replies that have been taken, and returns the size of those still held.
    pub fn release_taken(&mut self) -> usize {
        for frame in self.frames.iter_mut().filter(|frame| frame.last_step < self.taken) {
            frame.bytes = Bytes::new();
        }
        self.frames.iter().map(|frame| frame.bytes.len()).sum()
    }

    /// Gives the reply records in `replies` to `steps`, in order, until either runs out or `keep`
    /// declines an encoded reply. Returns how many steps it answered.
    #[inline]
    pub fn accept(
        &mut self,
        steps: &[usize],
        replies: Bytes,
        mut keep: impl FnMut(usize, &[u8]) -> bool,
    ) -> Result<usize, Malformed> {
        let frame = self.frames.len();
        self.frames.push(Frame { bytes: replies, last_step: steps.last().copied().unwrap_or(0) });
        let all = &self.frames[frame].bytes[..];
        let mut rest = all;
        let mut answered = 0;
        while !rest.is_empty()
            && let Some(&step) = steps.get(answered)
        {
            let body = record::take(&mut rest)?;
            if !keep(step, body) {
                break;
            }
            let end = all.len() - rest.len();
            self.steps[step].reply =
                Some((frame as u32, Span((end - body.len()) as u32, end as u32)));
            answered += 1;
        }
        self.frames[frame].last_step = steps[..answered].last().copied().unwrap_or(0);
        Ok(answered)
    }

    /// Forgets the replies that have yet to be taken, so that their commands are run again.
    pub fn forget_replies(&mut self) {
        self.steps[self.taken..].iter_mut().for_each(|step| step.reply = None);
        self.frames.clear();
    }

    /// Sets or replaces one step's reply.
    pub fn answer(&mut self, step: usize, reply: &Reply) {
        let mut encoded = Vec::new();
        record::push(&mut encoded, reply);
        self.accept(&[step], encoded.into(), |_, _| true).expect("a record just written is whole");
    }

    /// A step's command, unless it failed without one.
    pub fn command(&self, step: usize) -> Option<Command<'_>> {
        record::next(&mut self.steps[step].command.of(&self.commands)).ok()
    }

    /// A step's reply, if it has one that is still to be taken.
    pub fn reply(&self, step: usize) -> Option<Reply<'_>> {
        let (frame, span) = self.steps[step].reply.filter(|_| step >= self.taken)?;
        record::decode(span.of(&self.frames[frame as usize].bytes)).ok()
    }

    /// Has `backend` work until the next reply is there, and takes it.
    ///
    /// # Panics
    ///
    /// If every reply has been taken.
    pub async fn next(&mut self, backend: &impl crate::Backend) -> Answer<'_> {
        while !self.is_ready() {
            backend.advance(self).await;
        }
        self.take().expect("no more replies are taken than commands were pushed")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_taken_in_order_and_then_freed() {
        let mut exchange = Exchange::default();
        [b"a", b"b"]
            .iter()
            .for_each(|key| exchange.push(&Command { key: *key, action: Action::Get }));

        exchange.answer(1, &Reply::Done);
        assert!(exchange.take().is_none());
        assert_eq!(exchange.waiting().map(|waiting| waiting.step).collect::<Vec<_>>(), [0]);

        exchange.answer(0, &Reply::Miss);
        assert_eq!(exchange.take().unwrap().reply, Reply::Miss);
        assert!(exchange.release_taken() > 0);
        assert_eq!(exchange.take().unwrap().reply, Reply::Done);
        assert_eq!(exchange.release_taken(), 0);
    }
}
