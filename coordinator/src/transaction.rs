//! A coordinator's decisions in a transaction over several slots, with no I/O and no clock.
//! [`tidecache_api::transaction`] has the rules. A coordinator's tasks and the fault simulator both
//! drive this: they send what [`Transaction::write`] gives, and bring back the replies.

use std::{collections::BTreeMap, time::Duration};

use tidecache_api::{
    command::{Action, Command},
    record,
    reply::{Fault, Reply},
    slot::Slot,
    transaction::{COMMIT_WITHIN, NOBODY, Phase, Step},
};
use tidecache_frontend::Exchange;

/// How long an attempt keeps its slots while it waits for a later transaction's, and for one that
/// is changing hands.
const WAIT_FOR_LATER: Duration = Duration::from_millis(500);
const WAIT_FOR_MOVE: Duration = Duration::from_millis(10);
const IN_DOUBT: &str = "a cohort was lost during the commit; each key has its new value or none";

/// How an attempt has ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Ending {
    /// The commands' replies, packed.
    Committed(Vec<u8>),
    /// A watched key had changed.
    Aborted,
    Failed(Fault, String),
    /// It has been undone, to make way for another. Try again with a new id and the same priority.
    Yielded,
}

/// What follows a round of steps.
#[derive(Debug, PartialEq, Eq)]
pub enum Next {
    Send,
    /// Send after a moment: a slot is busy.
    Wait,
    /// All the commands so far have run. Give it more, or end it.
    Ran,
    Ended(Ending),
}

#[derive(Default)]
struct Part {
    /// The commands that have yet to run on the slot.
    commands: Vec<u8>,
    replies: Vec<u8>,
    /// The slot is, or may be, locked.
    is_locked: bool,
}

/// One attempt.
pub struct Transaction {
    id: u64,
    priority: u64,
    parts: BTreeMap<Slot, Part>,
    /// The slot of each command whose reply has yet to be taken.
    order: Vec<Slot>,
    has_written: bool,
    /// How it is to end, once that has been decided.
    ending: Option<Ending>,
}

impl Transaction {
    /// The lower priority wins a conflict. No two transactions may have the same.
    pub fn new(id: u64, priority: u64) -> Self {
        Self {
            id,
            priority,
            parts: BTreeMap::new(),
            order: Vec::new(),
            has_written: false,
            ending: None,
        }
    }

    pub fn push(&mut self, command: &Command) {
        let part = self.parts.entry(command.slot()).or_default();
        record::push(&mut part.commands, command);
        self.has_written |= !command.action.is_read();
        self.order.push(command.slot());
    }

    /// The packed replies to the commands since the last call, in their order. Call it after
    /// [`Next::Ran`].
    pub fn take_replies(&mut self) -> Vec<u8> {
        let mut unread: BTreeMap<_, _> = self
            .parts
            .iter()
            .filter(|it| !it.1.replies.is_empty())
            .map(|(slot, part)| (slot, &part.replies[..]))
            .collect();
        let mut all = Vec::new();
        for slot in &self.order {
            match unread.get_mut(slot).map(record::take) {
                Some(Ok(body)) => record::push_with(&mut all, |out| out.extend_from_slice(body)),
                _ => record::push(
                    &mut all,
                    &Reply::Failed(Fault::Unavailable, "the cohort's reply is malformed"),
                ),
            }
        }
        for slot in self.order.drain(..) {
            self.parts.entry(slot).or_default().replies.clear();
        }
        all
    }

    /// Decides how it is to end, unless that has been decided. One that is too old does not commit.
    pub fn end(&mut self, ending: Ending, elapsed: Duration) {
        let is_late = matches!(ending, Ending::Committed(_)) && elapsed > COMMIT_WITHIN;
        self.ending.get_or_insert(if is_late { Ending::Yielded } else { ending });
    }

    pub fn is_ending(&self) -> bool {
        self.ending.is_some()
    }

    fn due(&self) -> impl Iterator<Item = (Slot, Phase<'_>)> {
        self.parts.iter().filter_map(|(&slot, part)| {
            let phase = match (&self.ending, part.is_locked) {
                (Some(Ending::Committed(_)), true) => Phase::Commit,
                (Some(_), true) => Phase::Undo,
                _ if self.ending.is_some() || part.commands.is_empty() => return None,
                (_, true) => Phase::Run(&part.commands),
                (_, false) => Phase::Lock { priority: self.priority, commands: &part.commands },
            };
            Some((slot, phase))
        })
    }

    /// Adds the steps that are due to an empty exchange. There may be none.
    pub fn write(&self, exchange: &mut Exchange) {
        for (slot, phase) in self.due() {
            exchange.push(&Command {
                key: &[],
                action: Action::Step(Step { id: self.id, slot, phase }),
            });
        }
    }

    /// Takes the packed replies to all those steps, `elapsed` after the attempt began.
    pub fn receive(&mut self, mut replies: &[u8], elapsed: Duration) -> Next {
        let slots = Vec::from_iter(self.due().map(|(slot, _)| slot));
        if let Some(ending) = self.ending.take() {
            let is_whole = slots.iter().all(|_| record::next(&mut replies) == Ok(Reply::Done));
            return Next::Ended(match ending {
                Ending::Committed(_) if !is_whole && self.has_written => {
                    Ending::Failed(Fault::Unavailable, IN_DOUBT.into())
                }
                // A lock may have been lost, and then the reads were not of one instant.
                Ending::Committed(_) if !is_whole => Ending::Yielded,
                ending => ending,
            });
        }
        let mut next = Next::Ran;
        for slot in slots {
            let part = self.parts.entry(slot).or_default();
            let reply = record::next(&mut replies).ok();
            part.is_locked |= !matches!(reply, Some(Reply::Busy(_)));
            let ending = match reply {
                Some(Reply::Many(replies)) => {
                    part.replies = replies.to_vec();
                    part.commands.clear();
                    continue;
                }
                Some(Reply::Busy(holder)) => {
                    let patience = if holder == NOBODY { WAIT_FOR_MOVE } else { WAIT_FOR_LATER };
                    if holder > self.priority && elapsed < patience {
                        next = Next::Wait;
                        continue;
                    }
                    Ending::Yielded
                }
                Some(Reply::Aborted) => Ending::Aborted,
                Some(Reply::Failed(fault, reason)) => {
                    Ending::Failed(fault, format!("the transaction was not committed: {reason}"))
                }
                _ => Ending::Failed(
                    Fault::Unavailable,
                    "the transaction was not committed: a cohort lost its lock".into(),
                ),
            };
            self.end(ending, elapsed);
        }
        if self.is_ending() { Next::Send } else { next }
    }
}
