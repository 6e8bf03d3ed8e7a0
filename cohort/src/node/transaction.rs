//! Runs several commands on one slot, with nothing between them.

use std::{collections::BTreeMap, time::Duration};

use smallvec::SmallVec;
use tidecache_api::{
    command::{Action, Command, Condition, Put, Seen},
    hop::Header,
    limits::MAX_VALUE_BYTES,
    record,
    reply::{Fault, Packer, Reply, Sink},
    scratch,
    slot::{Slot, slot_of},
    tenant::{KeySpace, TenantId},
};
use tidecache_protocols::resp::compound::{self, Keyspace, Setting, Stopped};
use tidecache_store::{SlotGuard, Time};

use super::{
    Node, Now, Ticket, Transfer, actions,
    commands::{Context, state_of},
    journal::Journal,
    outbox::Change,
};

/// A script has its shard's lock, so this is well below the time after which a cohort is silent.
const SCRIPT_TIME: Duration = Duration::from_millis(200);
/// A reply no longer than this, such as a count, is never left out for its size.
const SHORT_REPLY_BYTES: usize = 64;
const OTHER_SLOT: &str = "Script attempted to access a key outside the slot of its declared keys";

/// One locked slot, as the commands of a transaction see it.
struct Locked<'a, 's, 'c> {
    node: &'a Node,
    guard: &'a mut SlotGuard<'s>,
    slot: Slot,
    journal: &'a mut Journal,
    context: &'a mut Context<'c>,
}

impl Node {
    /// Gives `replies` one reply for all the commands.
    pub(super) fn run_atomic(
        &self,
        guard: &mut SlotGuard,
        slot: Slot,
        packed: &[u8],
        replies: &mut impl Sink,
        context: &mut Context,
    ) -> Result<(), Reply<'static>> {
        let mut journal = Journal::new(false);
        if self.run_packed(guard, slot, packed, &mut journal, replies, context)? {
            self.announce(&journal, context);
        } else {
            journal.undo(guard, context.now.unix);
        }
        self.log_journal(
            guard,
            slot,
            &mut journal,
            None,
            context.ticket.as_deref_mut(),
            context.now,
        );
        Ok(())
    }

    /// Gives `replies` one reply for all the commands, and says whether they have all run. Only a
    /// compound command can be stopped halfway: all else is checked before the first runs.
    pub(super) fn run_packed(
        &self,
        guard: &mut SlotGuard,
        slot: Slot,
        packed: &[u8],
        journal: &mut Journal,
        replies: &mut impl Sink,
        context: &mut Context,
    ) -> Result<bool, Reply<'static>> {
        let now = context.now.unix;
        let mut commands = SmallVec::new();
        if !unpack(packed, slot, &mut commands) {
            replies.push(&Reply::Failed(Fault::Invalid, "the transaction is malformed"));
            return Ok(false);
        }
        for command in
            commands.iter().filter(|it| context.tenant.id() != TenantId::OWN && has_key(it))
        {
            context.check_join(&guard.key(command.key, now), &command.action)?;
        }
        if !context.admit(&commands, replies) {
            return Ok(false);
        }
        if commands.iter().any(|command| has_changed(command, guard, now)) {
            replies.push(&Reply::Aborted);
            return Ok(false);
        }
        if self.outbox.is_on() && kept_bytes(&written_keys(&commands), guard, now) > MAX_VALUE_BYTES
        {
            let reason =
                "with two copies, the values that a transaction changes have a limit of 64 MiB";
            replies.push(&Reply::Failed(Fault::NoRoom, reason));
            return Ok(false);
        }
        if commands.iter().any(|command| matches!(command.action, Action::Compound { .. })) {
            journal.allow_undo();
        }
        let mut locked = Locked { node: self, guard, slot, journal, context };
        Ok(scratch::with(|many| {
            let mut limited = Limited(Packer { out: many, full_at: MAX_VALUE_BYTES });
            let ran = commands.iter().try_for_each(|command| locked.run_any(command, &mut limited));
            match &ran {
                Ok(()) => replies.push(&Reply::Many(many)),
                Err(Stopped(reason)) => {
                    let reason = format!("{reason}; nothing was changed");
                    replies.push(&Reply::Failed(Fault::Invalid, &reason))
                }
            }
            ran.is_ok()
        }))
    }

    /// Sends a committed transaction's messages, and tells of its keys.
    pub(super) fn announce(&self, journal: &Journal, context: &Context) {
        journal
            .keys()
            .for_each(|key| self.tell_of_change(context.tenant.space(), key, context.scope.writer));
        for it in &journal.messages {
            self.publish(context.tenant.id(), &it.channel, &it.message, it.is_sharded);
        }
    }

    /// Queues the keys that the replica lacks, which reach it together. With `doubt_in`, it is told
    /// that their transaction has not ended.
    pub(super) fn log_journal(
        &self,
        guard: &mut SlotGuard,
        slot: Slot,
        journal: &mut Journal,
        doubt_in: Option<KeySpace>,
        ticket: Option<&mut Ticket>,
        now: Now,
    ) {
        let Some(ticket) = ticket.filter(|_| self.outbox.is_on()) else { return };
        let mut unsent = journal.take_unsent().peekable();
        if unsent.peek().is_some() {
            self.outbox.push(slot, now.uptime, ticket, |add| {
                for key in unsent.by_ref() {
                    doubt_in.inspect(|&space| add(&Change::InDoubt(space, key), None));
                    add(
                        &Change::Key(Transfer::for_replica(
                            key,
                            &guard.key(key, now.unix),
                            &mut None,
                        )),
                        None,
                    );
                }
            });
        }
        // This slot has no replica, and a large collection must not keep edits for one.
        unsent.for_each(|key| {
            guard.key(key, now.unix).large().iter().for_each(|it| it.lock().forget_replica())
        });
    }
}

impl Locked<'_, '_, '_> {
    fn run_any(&mut self, command: &Command, replies: &mut impl Sink) -> Result<(), Stopped> {
        let Action::Compound { request, source } = command.action else {
            return self.run_simple(command, replies);
        };
        let tenant = self.context.tenant;
        let board = &self.node.board;
        let setting = Setting {
            tenant: tenant.id(),
            database: tenant.database(),
            board,
            time_limit: SCRIPT_TIME,
        };
        scratch::with(|reply| {
            compound::run(request, source, setting, self, reply)?;
            replies.push(&Reply::Resp(reply));
            Ok(())
        })
    }

    fn run_simple(&mut self, command: &Command, replies: &mut impl Sink) -> Result<(), Stopped> {
        let Self { node, guard, slot, journal, context } = self;
        if journal.is_full() && !command.action.is_read() {
            return Err(Stopped(
                "a transaction has a limit of 64 MiB of old values and messages".to_owned(),
            ));
        }
        match command.action {
            Action::Watched(_) => replies.push(&Reply::Done),
            Action::Publish { message, is_sharded, .. } => {
                journal.note_message(command.key, message, is_sharded);
                replies.push(&Reply::Number(node.hub.audience(
                    context.tenant.id().number(),
                    command.key,
                    is_sharded,
                ) as i64));
            }
            _ => {
                guard.count_request();
                let mut key = guard.key(command.key, context.now.unix);
                let may_join = node.outbox.is_on() && key.is_held_by_others();
                let is_first_write = !command.action.is_read() && journal.note(command.key, &key);
                let before = (is_first_write && node.hub.has_prefixes()).then(|| state_of(&key));
                actions::run(&mut key, &command.action, Header::default(), replies);
                if before.is_some_and(|before| before == state_of(&key)) {
                    journal.note_unchanged(command.key);
                }
                if may_join && command.action.is_read() {
                    node.log_join(*slot, command.key, &key, context);
                }
            }
        }
        Ok(())
    }
}

impl Keyspace for Locked<'_, '_, '_> {
    fn run(&mut self, command: &Command, answer: &mut dyn FnMut(&Reply)) -> Result<(), Stopped> {
        if has_key(command) && slot_of(command.key) != self.slot {
            answer(&Reply::Failed(Fault::Invalid, OTHER_SLOT));
            return Ok(());
        }
        self.run_simple(command, &mut Answering(answer))
    }
}

struct Answering<'a>(&'a mut dyn FnMut(&Reply));

impl Sink for Answering<'_> {
    fn push(&mut self, reply: &Reply) {
        (self.0)(reply);
    }

    fn is_full(&self) -> bool {
        false
    }
}

fn has_key(command: &Command) -> bool {
    !matches!(command.action, Action::Compound { .. } | Action::Publish { .. })
}

/// Says whether every command is well formed, and has its key in the slot.
fn unpack<'a>(mut packed: &'a [u8], slot: Slot, commands: &mut SmallVec<[Command<'a>; 2]>) -> bool {
    while !packed.is_empty() {
        let Ok(command) = record::next(&mut packed) else { return false };
        commands.push(command);
    }
    commands.iter().all(|it| !has_key(it) || slot_of(it.key) == slot)
}

/// Whether the command watches a key that is no longer as it was.
fn has_changed(command: &Command, guard: &mut SlotGuard, now: Time) -> bool {
    let Action::Watched(seen) = command.action else { return false };
    let key = guard.key(command.key, now);
    let item = actions::value_of(&key).unwrap_or_default();
    seen != Seen { version: item.version, expires_at_ms: item.expires_at_ms }
}

/// For each key, whether its present value may still be there to be copied afterwards.
fn written_keys<'a>(commands: &[Command<'a>]) -> BTreeMap<&'a [u8], bool> {
    let mut written = BTreeMap::new();
    for Command { key, action } in commands.iter().filter(|command| !command.action.is_read()) {
        let replaces = matches!(
            action,
            Action::Delete(Condition::Always)
                | Action::Put(Put { condition: Condition::Always, .. })
        );
        *written.entry(*key).or_insert(true) &= !replaces;
    }
    written
}

fn kept_bytes(written: &BTreeMap<&[u8], bool>, guard: &mut SlotGuard, now: Time) -> usize {
    let kept = written.iter().filter(|(_, keeps)| **keeps);
    kept.map(|(key, _)| guard.key(key, now).item().map_or(0, |item| item.value.len())).sum()
}

/// A transaction cannot stop halfway, so values past the limit of one reply are left out of it.
struct Limited<'a>(Packer<'a>);

impl Sink for Limited<'_> {
    fn push(&mut self, reply: &Reply) {
        let value = match reply {
            Reply::Hit(item) => item.value,
            Reply::Found(found) => found.item.value,
            Reply::Resp(bytes) if bytes.len() > SHORT_REPLY_BYTES => bytes,
            _ => &[],
        };
        let fits = value.is_empty() || self.0.out.len() + value.len() <= self.0.full_at;
        self.0.push(if fits {
            reply
        } else {
            &Reply::Failed(Fault::NoRoom, "the values of one reply have a limit of 64 MiB")
        });
    }

    fn is_full(&self) -> bool {
        false
    }
}
