//! A cohort's part in a transaction over several slots. [`tidecache_api::transaction`] has the rules.

use tidecache_api::{
    reply::{Reply, Sink},
    slot::{Slot, SlotRange},
    tenant::KeySpace,
    transaction::{NOBODY, Phase, Step},
};
use tidecache_store::{SlotGuard, Time};

use super::{Node, Now, Ticket, commands::Context, journal::Journal, locks::Lock, outbox::Change};

impl Node {
    pub(super) fn run_step(
        &self,
        step: Step,
        slot: Slot,
        replies: &mut impl Sink,
        context: &mut Context,
    ) -> Result<(), Reply<'static>> {
        let space = context.tenant.space();
        let now = context.now;
        let runs_commands = matches!(step.phase, Phase::Lock { .. } | Phase::Run(_));
        let opened = self.open_despite_locks(slot, || runs_commands, false, context);
        let mut guard = match (opened, step.phase) {
            // The coordinator may hold other slots, so it must decide how long to wait for this one.
            (Err(_), Phase::Lock { .. }) => return answer(Reply::Busy(NOBODY), replies),
            (opened, _) => opened?,
        };
        let taken = match (step.phase, self.locks.holder(slot, space)) {
            (Phase::Lock { .. }, Some(holder)) => return answer(Reply::Busy(holder), replies),
            (Phase::Lock { priority, .. }, None) => {
                let journal = Journal::new(true);
                Some(Lock {
                    id: step.id,
                    priority,
                    since: now.uptime,
                    tenant: context.tenant,
                    journal,
                })
            }
            _ => self.locks.take(slot, space, step.id),
        };
        let Some(mut lock) = taken else { return answer(Reply::Miss, replies) };
        match step.phase {
            Phase::Lock { commands, .. } | Phase::Run(commands) => {
                let ran = self.run_packed(
                    &mut guard,
                    slot,
                    commands,
                    &mut lock.journal,
                    replies,
                    context,
                );
                self.log_journal(
                    &mut guard,
                    slot,
                    &mut lock.journal,
                    Some(space),
                    context.ticket.as_deref_mut(),
                    now,
                );
                // A refused step has run nothing, and is sent again.
                if ran.is_ok() || matches!(step.phase, Phase::Run(_)) {
                    self.locks.put(slot, lock);
                }
                return ran.map(drop);
            }
            Phase::Commit => {
                self.announce(&lock.journal, context);
                lock.journal.keys().take(1).for_each(|_| self.locks.note_commit(slot, now.uptime));
            }
            Phase::Undo => lock.journal.undo(&mut guard, now.unix),
        }
        self.settle(&mut guard, slot, lock, context.ticket.as_deref_mut(), now);
        answer(Reply::Done, replies)
    }

    /// Sends the replica the keys' last states, and that they are no longer in doubt.
    fn settle(
        &self,
        guard: &mut SlotGuard,
        slot: Slot,
        mut lock: Lock,
        ticket: Option<&mut Ticket>,
        now: Now,
    ) {
        let Some(ticket) =
            ticket.filter(|_| self.outbox.is_on() && lock.journal.keys().next().is_some())
        else {
            return;
        };
        self.log_journal(guard, slot, &mut lock.journal, None, Some(ticket), now);
        self.outbox.push(slot, now.uptime, ticket, |add| {
            add(&Change::Settled(slot, lock.tenant.space()), None)
        });
    }

    /// Gives up the transactions whose coordinators have gone quiet, and says whether there were
    /// any. Call it a few times a second.
    pub fn expire_locks(&self, now: Now) -> bool {
        let expired = self.locks.find(|_, lock| lock.has_expired(now.uptime));
        for &(slot, space, id) in &expired {
            let mut guard = self.store.lock(slot);
            if let Some(lock) = self.abandon(&mut guard, (slot, space, id), now.unix) {
                self.settle(&mut guard, slot, lock, Some(&mut Ticket::default()), now);
            }
        }
        !expired.is_empty()
    }

    /// Gives up the transactions in a range that it no longer owns.
    pub(super) fn drop_locks(&self, range: SlotRange) {
        for found in self.locks.find(|slot, _| (range.first..=range.last).contains(&slot)) {
            self.abandon(&mut self.store.lock(found.0), found, Time(0));
        }
    }

    fn abandon(
        &self,
        guard: &mut SlotGuard,
        (slot, space, id): (Slot, KeySpace, u64),
        now: Time,
    ) -> Option<Lock> {
        let mut lock = self.locks.take(slot, space, id)?;
        guard.enter(space);
        lock.journal.remove_all(guard, now);
        lock.journal.keys().for_each(|key| self.tell_of_change(space, key, 0));
        Some(lock)
    }
}

fn answer(reply: Reply, replies: &mut impl Sink) -> Result<(), Reply<'static>> {
    replies.push(&reply);
    Ok(())
}
