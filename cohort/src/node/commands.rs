//! Runs commands against the store.

use std::collections::{BTreeMap, BTreeSet};

use tidecache_api::{
    command::{Action, Command, Condition, Put},
    hop::Header,
    limits::MAX_VALUE_BYTES,
    record::{self, Malformed},
    reply::{Fault, Packer, Reply, Sink},
    slot::{Slot, slot_of},
};
use tidecache_store::{Access, Place, SlotGuard};

use super::{Node, Now, Ticket, Transfer, actions, outbox::Change};

/// How many commands have their memory fetched together.
const LOOKAHEAD: usize = 16;

enum Ran {
    Whole,
    /// A read that is not over until the coordinator has filled its miss.
    UpToFill,
}

/// What the commands of one call share.
pub(super) struct Context<'a> {
    pub now: Now,
    is_leased: bool,
    /// Without one, a slot that has a replica is refused as held.
    ticket: Option<&'a mut Ticket>,
}

impl Node {
    /// Runs a prefix of the packed `commands`, and gives `replies` one for each. It stops after a
    /// refusal and before a command that might depend on a read-through, so no command overtakes an
    /// earlier one. It also stops once `replies` is full.
    ///
    /// `replies` is called under a shard's lock, except for a refusal. None of them may reach a
    /// client before `ticket` is confirmed. A caller that cannot wait for that gives no ticket.
    pub fn run(
        &self,
        header: Header,
        mut commands: &[u8],
        replies: &mut impl Sink,
        ticket: Option<&mut Ticket>,
        now: Now,
    ) -> Result<(), Malformed> {
        let context = &mut Context { now, is_leased: self.lease.covers(now.uptime), ticket };
        // The slots of keys that the coordinator has yet to fill.
        let mut filling = BTreeSet::new();
        while !commands.is_empty() {
            let mut group = arrayvec::ArrayVec::<(Command, Place), LOOKAHEAD>::new();
            while !commands.is_empty() && !group.is_full() {
                let command: Command = record::next(&mut commands)?;
                group.push((command, self.store.place(command.slot(), command.key)));
            }
            if group.len() > 1 {
                self.store.prefetch(group.iter().map(|(_, place)| *place));
            }
            for (command, place) in &group {
                if command.action != Action::Fetch && filling.contains(&place.slot()) {
                    return Ok(());
                }
                match self.run_one(header, command, *place, replies, context) {
                    Ok(Ran::Whole) => {}
                    Ok(Ran::UpToFill) => _ = filling.insert(place.slot()),
                    Err(refusal) => {
                        replies.push(&refusal);
                        return Ok(());
                    }
                }
                if replies.is_full() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn run_one(
        &self,
        header: Header,
        command: &Command,
        place: Place,
        replies: &mut impl Sink,
        context: &mut Context,
    ) -> Result<Ran, Reply<'static>> {
        if let Action::Walk(walk) = command.action {
            return self.walk(walk, replies, context).map(|()| Ran::Whole);
        }
        let may_reserve = header.reserve_ms > 0 && command.action == Action::Fetch;
        let mut slot =
            self.open(place.slot(), || !command.action.is_read(), may_reserve, context)?;
        if let Action::Atomic { commands, .. } = command.action {
            self.run_atomic(&mut slot, place.slot(), commands, replies, context);
            return Ok(Ran::Whole);
        }
        slot.count_request();
        self.hot_key.note(place.slot(), command.key);
        let mut key = slot.key_at(place, command.key, context.now.unix);
        actions::run(&mut key, &command.action, header, replies);
        if self.outbox.is_on() && !command.action.is_read() {
            self.log(place.slot(), &Change::Key(Transfer::of(command.key, &key)), context);
        }
        Ok(if may_reserve && key.item().is_some_and(|item| item.is_placeholder()) {
            Ran::UpToFill
        } else {
            Ran::Whole
        })
    }

    /// Locks a slot for a client's command, or says why that cannot run. A placeholder goes along
    /// with a migration, but not to a replica.
    #[inline]
    pub(super) fn open(
        &self,
        slot: Slot,
        writes: impl Fn() -> bool,
        may_reserve: bool,
        context: &mut Context,
    ) -> Result<SlotGuard<'_>, Reply<'static>> {
        let guard = self.store.lock(slot);
        let mut replica_admits = || {
            let ticket = context.ticket.as_deref_mut();
            ticket
                .is_some_and(|ticket| self.outbox.admit(slot, writes(), context.now.uptime, ticket))
        };
        match guard.access() {
            Access::Foreign | Access::Replica => Err(Reply::Moved(slot)),
            Access::Held => Err(Reply::Held),
            _ if !context.is_leased => Err(Reply::Held),
            Access::Tracked if (may_reserve || writes()) && guard.is_backlogged() => {
                Err(Reply::Held)
            }
            _ if self.outbox.is_on() && !replica_admits() => Err(Reply::Held),
            Access::Tracked | Access::Owned => Ok(guard),
        }
    }

    /// Queues a change for the slot's replica. Even a write that did nothing here counts: the
    /// replica may have an entry that the owner has evicted.
    #[inline(never)]
    pub(super) fn log(&self, slot: Slot, change: &Change, context: &mut Context) {
        if let Some(ticket) = &mut context.ticket {
            self.outbox.push(slot, context.now.uptime, ticket, |add| add(change));
        }
    }

    fn run_atomic(
        &self,
        guard: &mut SlotGuard,
        slot: Slot,
        mut packed: &[u8],
        replies: &mut impl Sink,
        context: &mut Context,
    ) {
        let commands = std::iter::from_fn(|| {
            (!packed.is_empty()).then(|| record::next::<Command>(&mut packed))
        });
        let in_slot = |command: Result<_, _>| {
            command.ok().filter(|command: &Command| slot_of(command.key) == slot)
        };
        let Some(commands) = commands.map(in_slot).collect::<Option<Vec<_>>>() else {
            return replies.push(&Reply::Failed(Fault::Invalid, "the transaction is malformed"));
        };
        let now = context.now;
        let writes = commands.iter().filter(|c| self.outbox.is_on() && !c.action.is_read());
        // For each key, whether its present value may still be there to be copied afterwards.
        let mut written = BTreeMap::new();
        for Command { key, action } in writes {
            *written.entry(*key).or_insert(true) &= !replaces(action);
        }
        let kept = written
            .iter()
            .filter(|(_, keeps)| **keeps)
            .map(|(key, _)| guard.key(key, now.unix).item().map_or(0, |item| item.value.len()));
        if kept.sum::<usize>() > MAX_VALUE_BYTES {
            let reason =
                "with two copies, the values that a transaction changes have a limit of 64 MiB";
            return replies.push(&Reply::Failed(Fault::NoRoom, reason));
        }
        let mut packed = Vec::new();
        let mut limited = Limited(Packer { out: &mut packed, full_at: MAX_VALUE_BYTES });
        for command in commands {
            guard.count_request();
            let mut key = guard.key(command.key, now.unix);
            actions::run(&mut key, &command.action, Header::default(), &mut limited);
        }
        if let Some(ticket) = context.ticket.as_mut().filter(|_| !written.is_empty()) {
            self.outbox.push(slot, now.uptime, ticket, |add| {
                for &key in written.keys() {
                    add(&Change::Key(Transfer::of(key, &guard.key(key, now.unix))));
                }
            });
        }
        replies.push(&Reply::Many(&packed));
    }
}

fn replaces(action: &Action) -> bool {
    matches!(
        action,
        Action::Delete(Condition::Always) | Action::Put(Put { condition: Condition::Always, .. })
    )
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
