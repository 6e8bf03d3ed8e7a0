//! Runs several commands on one slot, with nothing between them.

use std::collections::BTreeMap;

use tidecache_api::{
    command::{Action, Command, Condition, Put},
    hop::Header,
    limits::MAX_VALUE_BYTES,
    record,
    reply::{Fault, Packer, Reply, Sink},
    slot::{Slot, slot_of},
};
use tidecache_store::{SlotGuard, Tenant, Time};

use super::{Node, Transfer, actions, commands::Context, outbox::Change};

impl Node {
    /// Gives `replies` one reply for all the commands. Whatever can refuse or fail the whole is
    /// checked before the first of them runs.
    pub(super) fn run_atomic(
        &self,
        guard: &mut SlotGuard,
        slot: Slot,
        packed: &[u8],
        replies: &mut impl Sink,
        context: &mut Context,
    ) -> Result<(), Reply<'static>> {
        let now = context.now;
        let Some(commands) = unpack(packed, slot) else {
            replies.push(&Reply::Failed(Fault::Invalid, "the transaction is malformed"));
            return Ok(());
        };
        for command in commands.iter().filter(|_| context.tenant != Tenant::OWN) {
            context.check_join(&guard.key(command.key, now.unix), &command.action)?;
        }
        if !context.admit(&commands, replies) {
            return Ok(());
        }
        let written = if self.outbox.is_on() { written_keys(&commands) } else { BTreeMap::new() };
        if kept_bytes(&written, guard, now.unix) > MAX_VALUE_BYTES {
            let reason =
                "with two copies, the values that a transaction changes have a limit of 64 MiB";
            replies.push(&Reply::Failed(Fault::NoRoom, reason));
            return Ok(());
        }
        let mut many = Vec::new();
        let mut limited = Limited(Packer { out: &mut many, full_at: MAX_VALUE_BYTES });
        for command in commands {
            guard.count_request();
            let mut key = guard.key(command.key, now.unix);
            let may_join = self.outbox.is_on() && key.is_held_by_others();
            actions::run(&mut key, &command.action, Header::default(), &mut limited);
            if may_join && !written.contains_key(command.key) {
                self.log_join(slot, command.key, &key, context);
            }
        }
        if let Some(ticket) = context.ticket.as_mut().filter(|_| !written.is_empty()) {
            self.outbox.push(slot, now.uptime, ticket, |add| {
                for &key in written.keys() {
                    add(&Change::Key(Transfer::of(key, &guard.key(key, now.unix))), None);
                }
            });
        }
        replies.push(&Reply::Many(&many));
        Ok(())
    }
}

fn unpack(mut packed: &[u8], slot: Slot) -> Option<Vec<Command<'_>>> {
    let commands =
        std::iter::from_fn(|| (!packed.is_empty()).then(|| record::next::<Command>(&mut packed)));
    commands.map(|command| command.ok().filter(|command| slot_of(command.key) == slot)).collect()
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
